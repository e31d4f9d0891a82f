"""A train that is built in one go from left to right, keeping what is slow at each mode."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._basis.traced import Points, TracedBasis, TracedMode, mode_jet
from .._execution.stream import Pass
from .._generator.contraction import extension
from .._generator.dirichlet import dirichlet_metric, energy_matrices, half_flux, mode_energy
from .._generator.galerkin import Moments
from .._generator.problem import Problem
from .._samples.fields import shared_dynamics
from .._samples.ito import Batch, Dynamics
from .._tensor.arrays import Array, pad_to, threads_for, working_dtype
from .._tensor.blocks import small_products
from .._tensor.compilation import compiled
from .._tensor.factors import outer_rows
from .._tensor.spectral import sign_probe
from .._tensor.symmetric import inner, pair_positions, pair_products, upper_triangles
from .._validation.forms import Forms, slowest_functions
from .base import Solver, Subspace


class Greedy(Solver):
    """Multiply the functions so far by the next mode, and keep the slowest of the products.

    It is for modes of local functions in order, such as `SoftBins`, on a few slow variables. The
    squared differences between the coefficients of neighbouring functions are penalised, as in
    P-splines (Eilers and Marx, 1996). Where the functions so far mark a rare state, the penalty
    grows as one over its population, so that no product closes in on a handful of samples.

    Attributes:
        n_eigen: how many functions the last core keeps, counting the constant.
        rank: how many the other cores keep.
        penalties: for each mode, the stiffness that is charged for a unit step between two
            neighbouring functions.
    """

    n_eigen: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    penalties: tuple[float, ...] = eqx.field(static=True)

    def _subspace(self, problem: Problem) -> Subspace:
        return self._subspace_and_moments(problem.symmetric())[0]

    def _subspace_and_moments(self, problem: Problem) -> tuple[Subspace, Moments]:
        assert problem.reversible
        rank, last = self.rank, None
        cores, padded, caches, carried = [], [], None, np.zeros((1, 1))
        for k, (n, strength) in enumerate(zip(problem.basis.sizes, self.penalties, strict=True)):
            r, is_last = len(carried), k + 1 == len(self.penalties)
            forms, probe, rarity, caches = _product_forms(
                problem, padded, rank, caches, not is_last
            )
            forms = forms.leading(r * n)
            steps = np.diff(np.eye(n), axis=0)
            penalty = np.kron(strength * rarity[:r, :r] / r, steps.T @ steps)
            penalty += np.kron(carried, np.eye(n) / n)
            with threads_for(r * n):
                kept = slowest_functions(forms, penalty, self.n_eigen if is_last else rank)
            carried = kept.T @ penalty @ kept
            cores.append(kept.reshape(r, n, -1).astype(working_dtype()))
            padded.append(pad_to(cores[-1], (rank, n, max(rank, kept.shape[1]))))
            last = Moments(forms.mass, -forms.energy, probe[: r * n]).of(kept)
        assert last is not None
        return Subspace(cores), Moments(*(each.astype(working_dtype()) for each in last))


class _Left(NamedTuple):
    """The functions of the modes so far on a batch, and their derivatives or increments."""

    points: Points
    value: Float[jax.Array, "b r"]
    channels: Float[jax.Array, "b c r"]


@compiled("rank")
def _start(points: Points, rank: int) -> _Left:
    value = jnp.zeros((len(points.y), rank)).at[:, 0].set(1)
    return _Left(points, value, jnp.zeros((*points.covariance.shape[:2], rank)))


@compiled()
def _advance(left: _Left, mode: TracedMode, core: Float[jax.Array, "r n s"]) -> _Left:
    points, value, channels = left
    jet = mode_jet(mode, points)
    return _Left(points, *extension(core, value, channels, jet, mode.columns, points))


def _pair_sums(
    left: Float[jax.Array, "b _"], right: Float[jax.Array, "b _"], r: int, n: int
) -> Float[jax.Array, "r n r n"]:
    """Σ A ⊗ B over the samples, from the distinct entries of the symmetric A and B."""
    return inner(left, right)[pair_positions(r)[:, None, :, None], pair_positions(n)[:, None]]


def _energy(
    left: _Left, jet: Float[jax.Array, "b rows n"], columns: Int[Array, "rows-1"]
) -> Float[jax.Array, "r*n r*n"]:
    """The Dirichlet form of the products fψ. The product rule spares forming their gradients."""
    (points, value, channels), psi = left, jet[:, 0]
    if points.later is not None:  # An increment is one number, so nothing would be spared.
        root = jnp.sqrt(dirichlet_metric(points))
        changes = outer_rows(channels[:, 0] * root, psi + jet[:, 1])
        changes += outer_rows(value * root, jet[:, 1])
        return changes.T @ changes
    weights, r, n = points.weights[:, None], value.shape[1], psi.shape[1]
    rough = upper_triangles(energy_matrices(points.covariance, channels)) * weights
    steep = upper_triangles(mode_energy(points, jet, columns))
    energy = _pair_sums(rough, pair_products(psi), r, n)
    energy += _pair_sums(pair_products(value) * weights, steep, r, n)
    # In the remaining terms one derivative falls on an f, and the other on a ψ.
    fluxes = half_flux(points.covariance, channels)[:, columns] * weights[:, None]
    crossed = small_products(fluxes.mT, jet[:, 1:]).reshape(len(psi), -1)
    crossed = inner(crossed, outer_rows(value, psi)).reshape(r, n, r, n).swapaxes(1, 3)
    return (energy + crossed + crossed.transpose(2, 3, 0, 1)).reshape(r * n, -1)


@compiled()
def _sums(left: _Left, mode: TracedMode) -> tuple[tuple[jax.Array, ...], _Left]:
    (points, value, _), jet = left, mode_jet(mode, left.points)
    psi, weights, r, n = jet[:, 0], points.weights[:, None], value.shape[1], jet.shape[2]
    mass = _pair_sums(pair_products(value) * weights, pair_products(psi), r, n).reshape(r * n, -1)
    probe = inner(value * weights * sign_probe(points.y)[:, None], psi).ravel()
    rarity = inner(value * weights * (value**2).sum(axis=1, keepdims=True), value)
    return (mass, _energy(left, jet, mode.columns), probe, rarity), left


def _prepare(
    shared: tuple[TracedBasis, Dynamics, Any, Any], batch: Batch, left: Any
) -> tuple[_Left, TracedMode]:
    basis, dynamics, cores, blank = shared
    steps = list(zip(basis.modes, cores, strict=False))
    if left is None:
        left = _start(basis.points(dynamics, batch), len(blank))
    else:  # The last pass has left all but its own core.
        steps = steps[-1:]
    for mode, core in steps:
        left = _advance(left, mode, core)
    return left, basis.modes[len(cores)]


def _product_forms(
    problem: Problem, cores: list[Any], rank: int, caches: Any, keep: bool
) -> tuple[Forms, Float[np.ndarray, "q"], Float[np.ndarray, "rank rank"], Any]:
    """The forms of the functions f so far times the next mode, their `Moments.probe`, and the
    mean of |f|²·ffᵀ.
    """
    basis = problem.basis
    channels = 1 + (len(basis.used) if problem.lag_time is None else 1)
    shared = (basis, shared_dynamics(problem.samples), cores, np.zeros(rank, working_dtype()))
    label = f"products {len(cores) + 1} of {len(basis.modes)}"
    width = problem.points_width + 2 * channels * rank * max(basis.sizes)
    cache_width = keep * (problem.points_width + channels * rank)
    job = Pass(
        label, _sums, shared, width, dynamics=True, cache_width=cache_width, prepare=_prepare
    )
    sums, caches = problem.reduce(job, caches)
    mass, energy, probe, rarity = (np.asarray(each, float) for each in sums)
    forms = Forms(mass, (energy + energy.T) / 2)
    return forms, probe, rarity, caches
