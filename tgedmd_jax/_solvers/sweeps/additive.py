"""Sums of functions of one mode each, as a supplement to what the sweeps found.

A collective process may be spread so evenly that no single mode earns its place in a sweep.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis.traced import Points, mode_jet
from ..._generator.dirichlet import dirichlet_form
from ..._generator.problem import Problem
from ..._tensor.compilation import compiled
from ..._tensor.symmetric import mirror_upper
from ..._tensor.train import round_train
from ..._tensor.whitening import DEPENDENT
from ..._validation.forms import Forms, eigenbasis, sample_forms
from ..._validation.score import slowness
from .chain import Chain
from .dependence import smooth_functions
from .kernels import TRAINING, by_fold, fold_sums

Cores = list[Float[np.ndarray, "r n s"]]


@compiled()
def _sums(jets: list[jax.Array], columns: Any, smooth: Any, points: Points) -> Any:
    jets = [jet @ functions for jet, functions in zip(jets, smooth, strict=True)]
    weights = points.weights[:, None]
    value = jnp.hstack([jnp.ones_like(weights), *(jet[:, 0] for jet in jets)])
    slopes = [jet[:, 1:] for jet in jets]
    if points.later is None:
        blank = jnp.zeros((*points.y.shape, jets[0].shape[2]))
        slopes = [blank.at[:, read].set(own) for own, read in zip(slopes, columns, strict=True)]
    gradient = jnp.concatenate([jnp.zeros_like(slopes[0][:, :, :1]), *slopes], axis=2)
    energy = jax.vmap(dirichlet_form)(*jax.tree.map(by_fold, (points, gradient)))
    return fold_sums(value * weights, value), mirror_upper(energy)


def _kernel(shared: Any, _: None, rows: tuple[Points]) -> Any:
    modes, smooth = shared
    jets = [mode_jet(mode, rows[0]) for mode in modes]
    return _sums(jets, [mode.columns for mode in modes], smooth, rows[0]), None


def _additive_cores(chain: Chain) -> Cores:
    """The slowest sums over the dependent modes, as a train whose first channel carries 1."""
    space, group = chain.space, chain.dependent
    modes, smooth = [space.problem.basis.modes[k] for k in group], smooth_functions(space)
    sums = space.total(_kernel, (modes, [smooth[k] for k in group]))
    functions = eigenbasis(Forms(*sums).part(TRAINING).total(), DEPENDENT)[1]
    functions = functions[:, 1 : chain.n_eigen + 1]
    terms = dict(zip(group, np.split(functions[1:], len(group)), strict=True))
    cores, identity = [], np.eye(1 + functions.shape[1])
    for k, (mode, transform) in enumerate(zip(chain.modes, space.transforms, strict=True)):
        cores.append(identity[:, None, :] * (transform @ mode.constant)[:, None])
        if k in terms:
            cores[-1][0, :, 1:] = smooth[k] @ terms[k]
    return [np.tensordot(np.append(1, functions[0]), cores[0], 1)[None], *cores[1:]]


def _direct_sum(first: Cores, second: Cores) -> Cores:
    """The train that holds the functions of both."""
    cores = []
    for one, other in zip(first, second, strict=True):
        (r, n, s), (rows, _, columns) = one.shape, other.shape
        core = np.zeros((r + rows, n, s + columns))
        core[:r, :, :s], core[r:, :, s:] = one, other
        cores.append(core)
    return [cores[0].sum(axis=0, keepdims=True), *cores[1:]]


def add_sums_of_modes(
    cores: Cores, chain: Chain, parts: Sequence[Problem], least_gain: float
) -> Cores:
    """As many functions as before, mixed with sums if the second of `parts` confirms a gain."""
    (training, held_out), transforms = parts, chain.space.transforms
    both = _direct_sum(cores, _additive_cores(chain))
    functions = eigenbasis(sample_forms(training, both, "with sums"), DEPENDENT)[1]
    both[-1] = both[-1] @ functions[:, : chain.n_eigen]
    # The ranks are cut in the modes' orthonormal functions.
    both = [np.linalg.pinv(each) @ core for each, core in zip(transforms, both, strict=True)]
    mixed = list(map(np.matmul, transforms, round_train(both, chain.max_rank)))
    before, after = (
        slowness(sample_forms(held_out, each, label), chain.shift)
        for each, label in ((cores, "without sums"), (mixed, "sums held out"))
    )
    return mixed if after - before > least_gain else cores
