"""A finished network's energy at any points, and the samples that matter most to it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._basis.network import Network
from .._samples.batches import map_rows
from .._samples.ito import Batch, Dynamics, value_and_jacobian
from .._samples.samples import Samples, noise_width, sample_columns, shared_dynamics
from .._tensor.compilation import compiled


@compiled()
def values_and_energies(shared: tuple[Network, Dynamics], batch: Batch) -> Any:
    """Each output f, and ½∇f·a∇f, at each row."""
    network, dynamics = shared

    def at(row: Batch) -> tuple[jax.Array, jax.Array]:
        values, jacobian = value_and_jacobian(network, row.x)
        return values, dynamics.at(row, None)[1].through(jacobian).variances() / 2

    return jax.vmap(at)(batch)


def _rarity(values: Float[np.ndarray, "m"], reach: int) -> Float[np.ndarray, "m"]:
    """The range of values that each one's neighbours in sorted order span."""
    order, spans = np.argsort(values), np.empty(len(values))
    levels = np.pad(values[order], reach, mode="edge")
    spans[order] = levels[2 * reach :] - levels[: -2 * reach]
    return spans


def draw_by_energy(
    network: Network, samples: Samples, count: int
) -> tuple[Int[np.ndarray, "count"], Float[np.ndarray, "count"]]:
    """About `count` rows, half of them from the barriers, and weights that undo that.

    An evenly thinned run keeps as small a part of the few samples on a barrier as of any others.
    The network's steps may be too sharp, or have a landing. So a row's chance goes by its rank, in
    energy and in how rare its value is.
    """
    shared, weights = (network, shared_dynamics(samples)), np.asarray(samples.weights, float)
    width = noise_width(samples) + network.width
    values, energies = map_rows(values_and_energies, shared, sample_columns(samples), width)
    budget, is_used = count / 4 / energies.shape[1], weights > 0
    certain = budget / (1 + np.log(4 * len(weights) / budget))
    chances = np.full(len(weights), count / 2 / is_used.sum())
    for f, energy in zip(values.T, energies.T, strict=True):
        for score in (weights * energy, _rarity(f, 1 + int(certain / 2))):
            chances[np.argsort(-score)] += certain / np.arange(1, len(weights) + 1)
    chances = is_used * chances.clip(0, 1)
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    return rows, weights[rows] / chances[rows]
