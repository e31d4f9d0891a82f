"""Catching functions that go flat at the samples and step between them.

Held-out samples alone can miss that: with few samples, none may lie on the step. Moving all
samples by about their spacing hardly changes the rate of a smooth function, but does a step's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._execution.stream import Pass
from .._generator.contraction import derivatives
from .._generator.dirichlet import energy_density
from .._generator.galerkin import contraction_width
from .._generator.problem import Problem
from .._samples.fields import shared_dynamics
from .._samples.ito import Batch
from .._tensor.arrays import working_dtype
from .._tensor.compilation import compiled
from .objective import Reference

_MOVES = 6  # Each is made forwards and backwards.


@compiled()
def _sums(shared: Any, batch: Batch, _: None) -> Any:
    """Over `count` moves: the functions' squares and energies; the variables and their squares."""
    basis, dynamics, cores, moves, count = shared
    points = basis.points(dynamics, batch)

    def add(k: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        value, gradient = derivatives(basis, cores, points._replace(y=points.y + moves[k][None]))
        rows = (value**2, energy_density(points.covariance, gradient), points.y, points.y**2)
        return [total + points.weights @ each for total, each in zip(totals, rows, strict=True)]

    zeros = [jnp.zeros(n) for n in 2 * [cores[-1].shape[2]] + 2 * [moves.shape[1]]]
    return jax.lax.fori_loop(0, count, add, zeros), None


def roughness(problem: Problem, reference: Reference) -> float:
    """By how much the logarithms of the slow rates rise, on average, when the samples are moved."""
    if problem.lag_time is not None:  # A pair of frames sees a step wherever it lies between them.
        return 0.0
    problem, shares = problem.symmetric(), np.abs(np.asarray(reference.recombine[:, 1:])) ** 2
    stream, width = problem.host_stream("`learn`"), contraction_width(problem, reference.cores)
    fixed = (reference.basis, shared_dynamics(stream.samples), reference.cores)

    @np.errstate(all="ignore")
    def log_rate(moves: np.ndarray, count: int) -> tuple[float, np.ndarray]:
        shared = (*fixed, moves.astype(working_dtype()), count)
        sums = stream.reduce(Pass("moved", _sums, shared, width, dynamics=True))[0]
        mass, energy, mean, square = (np.asarray(each, float) for each in sums)
        return float(np.log((energy @ shares) / (mass @ shares)).mean()), square - mean**2

    moves = np.random.default_rng(0).normal(size=(_MOVES, len(problem.basis.used)))
    moves = np.vstack([moves, -moves]) / np.sqrt((moves**2).mean(axis=0))
    still, variances = log_rate(0 * moves, 1)
    spacing = np.sqrt(variances.clip(0)) * stream.effective_size ** (-1 / 3)
    rise = log_rate(spacing * moves, len(moves))[0] - still
    return max(0.0, rise) if np.isfinite(rise) else 0.0  # A mode may be undefined off the samples.
