"""Sums of functions of one angle each, as a supplement to what the sweeps found.

A collective process may be spread so evenly that no single angle earns its place in a sweep. A sum
over all angles catches it, and by the variational principle can only lengthen the timescales.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._data.bound import BoundBasis, Points
from .._data.contraction import jets_of
from .._data.ito import Batch, Dynamics
from .._data.stream import Pass
from .._fitting.folds import fold_rows, union
from .._fitting.galerkin import project
from .._fitting.problem import Problem
from .._fitting.solvers.base import Subspace
from .._fitting.solvers.sweeps.kernels import HELD_OUT, N_FOLDS, TRAINING
from .._fitting.validation import Forms, ritz
from .._tensor.arrays import working_dtype
from .._tensor.compilation import compiled

_DEPENDENT = 1e-3  # The mass below which a combination of unit functions counts as zero.

Cores = list[Float[np.ndarray, "r n s"]]


@compiled()
def _sums(jets: list[jax.Array], points: Points) -> tuple[jax.Array, jax.Array]:
    psi, slopes = jnp.stack(jets, axis=2).transpose(1, 0, 2, 3)
    (b, p, n), a = psi.shape, points.covariance
    a = a if a.ndim == 3 else a[:, :, None] * jnp.eye(p, dtype=a.dtype)[None]
    psi, weights = psi.reshape(b, -1), points.weights[:, None]
    fluxes = (a * weights[..., None] / 2)[..., None] * slopes[:, None]
    energy = jnp.einsum("biu,bijv->iujv", slopes, fluxes).reshape(p * n, p * n)
    return (psi * weights).T @ psi, energy


def _kernel(shared: tuple[BoundBasis, Dynamics], batch: Batch, _: None) -> Any:
    points = shared[0].points(shared[1], batch)
    return _sums(jets_of(shared[0], points), points), None


def _slowest(forms: Forms, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rates and orthonormal eigenfunctions, where the functions have about unit norm."""
    masses, directions = np.linalg.eigh(forms.mass)
    white = directions[:, masses > _DEPENDENT] / np.sqrt(masses[masses > _DEPENDENT])
    rates, vectors = np.linalg.eigh(forms.of(white).energy)
    return rates[:count], white @ vectors[:, :count]


def _additive_cores(problem: Problem, count: int) -> Cores:
    """The slowest `count` sums after the constant, as a train. Its first channel carries 1."""
    p, n = len(problem.basis.sizes), problem.basis.sizes[0]
    shared = (problem.basis, problem.samples._dynamics)
    job = Pass("sums", _kernel, shared, problem.points_width + p * p * n, dynamics=True)
    forms = Forms(*(np.asarray(each, float) for each in problem.reduce(job)[0]))
    terms = _slowest(forms, count + 1)[1][:, 1:].reshape(p, n, -1)
    cores = np.zeros((p, 1 + terms.shape[2], n, 1 + terms.shape[2]))
    cores[:, :, 0, :] = np.eye(cores.shape[1])
    cores[:, 0, :, 1:] = terms
    return [cores[0][:1], *cores[1:-1], cores[-1][:, :, 1:]]


def _side_by_side(first: Sequence[Any], second: Cores) -> Cores:
    """The train that holds the functions of both."""
    cores = []
    for one, other in zip(first, second, strict=True):
        (r, n, s), (rows, _, columns) = one.shape, other.shape
        core = np.zeros((r + rows, n, s + columns), working_dtype())
        core[:r, :, :s], core[r:, :, s:] = one, other
        cores.append(core)
    return [cores[0].sum(axis=0, keepdims=True), *cores[1:]]


def supplemented(problem: Problem, swept: Subspace) -> Subspace:
    """As many functions as before, chosen on the folds that the sweeps trained on.

    Mode k must read coordinate k, with orthonormal functions of which the first is 1.
    """
    folds, count = fold_rows(problem, N_FOLDS), swept.cores[-1].shape[2]
    training, held_out = (union(problem, folds[part]) for part in (TRAINING, HELD_OUT))
    cores = _side_by_side(swept.cores, _additive_cores(training, count))
    seen, unseen = (
        Forms(np.asarray(moments.mass, float), -np.asarray(moments.stiffness, float))
        for moments in (project(training, cores, "with sums"), project(held_out, cores, "check"))
    )
    rates, functions = _slowest(seen, count)
    confirmed = ritz(unseen.of(functions), rates[-1])[0]
    assert swept.report is not None
    report = dataclasses.replace(
        swept.report,
        training_timescales=jnp.asarray(1 / rates[1:]),
        held_out_timescales=jnp.asarray(1 / confirmed[1:]),
    )
    last = (cores[-1] @ functions).astype(working_dtype())
    return swept._replace(cores=[*cores[:-1], last], report=report)
