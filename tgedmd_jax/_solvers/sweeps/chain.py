"""The train during a sweep: two stacks of cores, and the functions on the bond between them.

A mode that no slow function depends on is in neither stack. It counts as the constant, so it costs
no rank, gathers no noise, and does not come between the modes that do matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._tensor.arrays import epsilon, threads_for
from ..._tensor.whitening import DEPENDENT, damped_whitening, normalised_floor
from ..._util.checks import DegenerateError
from ..._validation.forms import Forms, eigenbasis, ritz
from .dependence import dependent_modes
from .kernels import TRAINING
from .local import LocalProblem
from .workspace import Environments, Workspace

GUARDS = 2  # Further functions, so that one about to join the slowest is already being improved.
_GUARD_IMPORTANCE = 0.1
_GUARDED_RANK = 8
_LARGEST_GROUP = 8


class _Mode(NamedTuple):
    """A mode in its own eigenfunctions."""

    rates: Float[np.ndarray, "n"]
    constant: Float[np.ndarray, "n"]  # The smoothest stand-in for 1.


class _Site(NamedTuple):
    """A core, with its last index towards the bond. Its functions diagonalise both forms."""

    mode: int
    core: Float[np.ndarray, "r n s"]
    rates: Float[np.ndarray, "s"]
    envs: Environments
    fetch_forms: Callable[[], Forms]


def _orthonormalise_modes(space: Workspace) -> list[_Mode]:
    """In two rounds: one would square a mode's condition number."""
    for k, ((mass, _), _) in enumerate(space.mode_forms()):
        if not mass.diagonal().any():
            raise DegenerateError(
                f"`modes[{k}]` is zero at every sample. Move or widen it to cover the data."
            )
        norms = np.sqrt(mass.diagonal().clip(epsilon() ** 2 * mass.diagonal().max()))
        space.transforms[k] = damped_whitening(mass / np.outer(norms, norms)) / norms[:, None]
    modes = []
    for k, (forms, means) in enumerate(space.mode_forms()):
        rates, functions = eigenbasis(forms, DEPENDENT)  # It drops singular values below √(ε/10).
        space.transforms[k] = space.transforms[k] @ functions
        constant = means @ functions / (1 + 10 * rates / max(rates[:2].max(), 1e-300))
        modes.append(_Mode(rates, constant / np.linalg.norm(constant)))
    return modes


class Chain:
    """Functions of which the slowest `n_eigen` are wanted, and any others guard them."""

    def __init__(self, space: Workspace, n_eigen: int, max_rank: int) -> None:
        self.space, self.n_eigen, self.max_rank = space, n_eigen, max_rank
        self.importance = np.ones(n_eigen)
        self.modes = _orthonormalise_modes(space)
        self.dependent = dependent_modes(space)
        one = np.ones((1, 1, 1))
        end = _Site(-1, one, np.zeros(1), space.constant, lambda: Forms(one, 0 * one))
        self.left, self.right = [end], [end]
        self.bond: Float[np.ndarray, "r s k"] = one
        rates = np.sort(np.concatenate([mode.rates[1:] for mode in self.modes]))
        self.shift = float(rates[rates > 0][0]) if (rates > 0).any() else 1.0

    def start(self) -> None:
        """From the constant function to a first guess on a few modes, which end up on the left.

        A small group of modes that depend on each other is swept on its own first. Else the start
        is the modes that hold the slowest functions of one mode alone.
        """
        group = self.dependent if len(self.dependent) <= _LARGEST_GROUP else []
        size = min(max(self.n_eigen + GUARDS, len(group) + 1), self.max_rank)
        self.importance = np.where(np.arange(size) < self.n_eigen, 1.0, _GUARD_IMPORTANCE)
        owners = [(rate, k) for k, mode in enumerate(self.modes) for rate in mode.rates[1:]]
        for k in group or sorted({k for _, k in sorted(owners)[: size - 1]}) or [0]:
            self.visit(k)
        for order in (group[::-1], group) if group else ():
            self.reflect()
            for k in order:
                self.visit(k)

    @property
    def has_guards(self) -> bool:
        return len(self.importance) > self.n_eigen

    def in_use(self, k: int) -> bool:
        """Whether the next mode on the right, k, has a core."""
        return self.right[-1].mode == k

    def drop_guards(self) -> None:
        """With every mode on the left: go on with the wanted functions alone."""
        self.bond = self._wanted_functions()[:, None]
        self.importance = self.importance[: self.n_eigen]

    def _wanted_functions(self) -> Float[np.ndarray, "r k"]:
        forms, bond = self.left[-1].fetch_forms(), self.bond[:, 0]
        rates, vectors = ritz(forms.part(TRAINING).total().of(bond), self.shift)
        return (bond @ vectors * np.sqrt(np.abs(rates + self.shift)))[:, : self.n_eigen]

    def reflect(self) -> None:
        """Swap left and right, so that the bond always moves to the right."""
        self.left, self.right, self.bond = self.right, self.left, self.bond.transpose(1, 0, 2)

    def visit(self, k: int) -> bool:
        """Move the bond past mode k, and say whether the functions improved."""
        mode, in_use = self.modes[k], self.in_use(k)
        if in_use:
            current = np.einsum("aci,buc->aubi", self.bond, self.right.pop().core)
        else:
            current = np.einsum("abi,u->aubi", self.bond, mode.constant)
        left, right, shape = self.left[-1], self.right[-1], current.shape[:3]
        current = current.reshape(-1, current.shape[3])
        forms = self.space.local_forms(k, left.envs, right.envs, shape)
        rates = left.rates[:, None, None] + mode.rates[:, None] + right.rates
        with threads_for(len(current)):
            if current.shape[1] > 1:
                slowest = ritz(forms.total().of(current), self.shift)[0][1]
                self.shift = max(slowest, 10 * epsilon() * rates.max(), 1e-300)
            local = LocalProblem(forms, rates, current, self.importance, self.shift)
            better = local.improve(in_use)
            functions, by_fold = better or (current, current)
            alone = len(self.left) + len(self.right) == 2
            if better is None and not in_use and not alone:
                return False
            if in_use and not alone and not local.needs_mode(by_fold, mode.constant):
                self.bond = np.einsum("aubi,u->abi", current.reshape(*shape, -1), mode.constant)
                return True
            # A visit costs the fourth power of the rank, and guards would take all that there is.
            most = max(_GUARDED_RANK, len(self.importance) + 2) if self.has_guards else np.inf
            core, rest = local.split(functions, by_fold, int(min(most, self.max_rank)))
        forms = self.space.extend(k, core, left.envs)[1]().part(TRAINING).total()
        norms = np.sqrt(forms.mass.diagonal().clip(1e-300))
        rates, gauge = eigenbasis(forms.of(np.diag(1 / norms)), normalised_floor(len(norms)))
        gauge = gauge / norms[:, None]
        self.push(k, core @ gauge, rates)
        self.bond = np.tensordot(gauge.T @ forms.mass, rest, 1)
        return better is not None

    def push(self, k: int, core: np.ndarray, rates: np.ndarray) -> None:
        self.left.append(_Site(k, core, rates, *self.space.extend(k, core, self.left[-1].envs)))

    def result(self) -> tuple[list[np.ndarray], Forms]:
        """With every mode on the left: the cores of the wanted functions, and their forms."""
        forms = self.left[-1].fetch_forms()
        wanted = self._wanted_functions()
        in_use = {site.mode: site.core for site in self.left[1:]}
        in_use[self.left[-1].mode] = self.left[-1].core @ wanted
        cores, rank = [], 1
        for k, (mode, transform) in enumerate(zip(self.modes, self.space.transforms, strict=True)):
            passing = np.eye(rank)[:, None, :] * mode.constant[:, None]
            cores.append(transform @ in_use.get(k, passing))
            rank = cores[-1].shape[2]
        return cores, forms.of(wanted)
