"""What the functions of each fold's model do on the fold that it has not seen."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.traced import Points
from .._execution.resident import joined
from .._execution.stream import Pass
from .._fit.model import Model, combined_cores, slowest
from .._generator.contraction import Cores, derivatives
from .._generator.dirichlet import energy_density
from .._generator.galerkin import Moments, batch_moments
from .._generator.problem import Problem
from .._samples.fields import shared_dynamics
from .._samples.ito import Batch
from .._solvers.base import Subspace, choose_subspace
from .._tensor.arrays import pad_to, working_dtype
from .._tensor.blocks import padded_cores
from .._tensor.compilation import compiled
from .._tensor.symmetric import mirror_upper
from .._validation.forms import Forms
from .found import Fixed, problem_of
from .splits import Splits, few_batches


class HeldOut(NamedTuple):
    """Of the k slowest eigenfunctions of each fold's model, the first of which is constant.

    Attributes:
        forms: on each fold, of the functions that have not seen it.
        overlaps: the mean products of all the folds' functions.
        counts: how many held-out samples the stiffness of each function rests on.
    """

    forms: Forms
    overlaps: Float[np.ndarray, "folds*k folds*k"]
    counts: Float[np.ndarray, "k"]


@compiled()
def _sums(value: jax.Array, channels: jax.Array, points: Points, scales: jax.Array) -> Any:
    """The moments and the sum of the squared parts of the stiffness; and the values times √w."""
    parts = points.weights[:, None] * energy_density(points.covariance, channels) * scales[None]
    sums = *batch_moments(value, channels, points), (parts**2).sum(axis=0)
    return sums, value * jnp.sqrt(points.weights)[:, None]


def _kernel(shared: Any, batch: Batch, _: None) -> Any:
    basis, dynamics, cores, scales = shared
    points = basis.points(dynamics, batch)
    return _sums(*derivatives(basis, cores, points), points, scales)


def _summed(
    problem: Problem, cores: Cores, scales: Float[np.ndarray, "k"]
) -> tuple[Moments, Float[np.ndarray, "k"], list[jax.Array]]:
    """The results of `_sums` for the k functions Ψ·cores, whose stiffness has these scales."""
    k, cores = len(scales), padded_cores(cores)
    padded = pad_to(scales, cores[-1].shape[2:]).astype(working_dtype())
    shared = (problem.basis, shared_dynamics(problem.samples), cores, padded)
    kernel = problem.basis.program(_kernel)
    job = Pass("candidate", kernel, shared, 0, dynamics=True, cache_width=len(padded))
    (*forms, probe, squares), values = problem.reduce(job)
    mass, stiffness = (np.asarray(mirror_upper(each[:k, :k])) for each in forms)
    return Moments(mass, stiffness, probe[:k]), squares[:k].astype(float), list(values.values())


class Candidate(Fixed):
    """Its sums on the training samples come from the program that then serves `held_out`."""

    def _subspace_and_moments(self, problem: Problem) -> tuple[Subspace, Moments]:
        subspace = choose_subspace(self, problem)
        return subspace, _summed(problem, subspace.cores, np.zeros(self.cores[-1].shape[2]))[0]


@compiled("k")
def _overlaps(values: Any, k: int) -> jax.Array:
    rows = jnp.hstack([joined(batches)[:, :k] for batches in values])
    return rows.T @ rows


def held_out(models: Sequence[Model], splits: Sequence[Splits], k: int) -> HeldOut:
    """Each model has the samples in its own variables."""
    rates = np.abs(np.asarray(models[0].eigenvalues, float)[:k])
    scales = np.r_[0, 1 / rates[1:].clip(1e-30)]  # They keep the squares within float32's range.
    chosen, common = few_batches(splits[0].rows), np.zeros_like(splits[0].rows.weights)
    common[chosen] = splits[0].rows.weights[chosen]

    forms, squares, values = [], 0, []
    for fold, (model, own) in enumerate(zip(models, splits, strict=True)):
        cores, share = combined_cores(model, np.asarray(slowest(model, k))), own.share(fold)
        moments, square, _ = _summed(problem_of(model.basis, own.held_out(fold)), cores, scales)
        forms.append(share * np.array([moments.mass, -moments.stiffness], float))
        squares += share**2 * square
        few = problem_of(model.basis, own.rows.with_weights(common))
        values.append(_summed(few, cores, scales)[2])
    found = Forms(*np.stack(forms, axis=1))
    counts = (scales * found.total().energy.diagonal()) ** 2 / np.clip(squares, 1e-300, None)
    return HeldOut(found, np.asarray(_overlaps(values, k), float), counts)
