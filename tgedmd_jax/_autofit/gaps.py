"""Where a slow function steps with too few samples to measure it, and what might lie there."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._basis.network import Network
from .cells import squared_distances
from .energies import values_and_energies
from .scoring import jumps, step_levels
from .working_set import WorkingSet

_MOST_ROWS, _PAIRS, _POINTS = 3000, 16, 64
_NAMED, _SLICES = 3, 5


class Gap(NamedTuple):
    """`rate` is what one sample between the two `shores` would add to the process's rate."""

    rate: float
    shores: Float[np.ndarray, "2 d"]

    def describe(self, names: Sequence[str], importance: Float[np.ndarray, "d"]) -> str:
        """The shores in the coordinates that carry the process."""
        order = np.argsort(-importance)[:_NAMED]
        order = np.sort(order[importance[order] >= importance.max() / 10])
        first, second = (
            ", ".join(f"{names[j]} = {shore[j]:.3g}" for j in order) for shore in self.shores
        )
        return f"between ({first}) and ({second})"


def headroom(values: np.ndarray, energies: np.ndarray, weights: np.ndarray) -> float:
    """By how much log t would grow if a function's profile were fitted freely to these samples.

    The slices of its step are resistors in series. An eigenfunction spends equal energy on slices
    with equal shares in its variance. One that is too blunt spends little on the middle ones.
    """
    slices = step_levels(values, weights, np.arange(1, _SLICES) / _SLICES).searchsorted(values)
    spent = np.bincount(slices, weights * energies, _SLICES).clip(1e-300)
    return float(np.log(spent.mean()) + np.log((1 / spent).mean()))


def find_gap(
    space: WorkingSet, network: Network, values: Float[np.ndarray, "M"], index: int
) -> Gap:
    """Across the largest jump of the network's output `index`, which has these values.

    The imaginary sample lies anywhere on a line between near samples of the two sides. It has the
    lesser of their weights, since a barrier is above both. Of several such lines, the one on which
    it would count most is taken.
    """
    used = np.flatnonzero(space.weights)
    levels, shares = jumps(values[used], space.weights[used])
    is_above = values[used] > levels[np.argmax(shares)]
    first, second = (
        rows[:: -(-len(rows) // _MOST_ROWS)] for rows in (used[is_above], used[~is_above])
    )
    t, stretch = space.phases()
    t = np.hstack([np.where(space.is_periodic, np.cos(t), t), space.is_periodic * np.sin(t)])
    noise = np.sqrt(space.weights @ space.variances) * stretch
    t /= np.tile(noise.clip(1e-3 * noise.max()), 2)
    squares = squared_distances(t[first], t[second])
    nearest = np.resize(np.argsort(squares.min(axis=1)), _PAIRS)
    first, second = first[nearest], second[squares[nearest].argmin(axis=1)]

    steps, periods = space.x[second] - space.x[first], np.array([p or 1.0 for p in space.periods])
    steps -= space.is_periodic * periods * np.round(steps / periods)
    points = space.x[first, None] + np.linspace(0, 1, _POINTS)[:, None] * steps[:, None]
    batch = jax.tree.map(lambda array: np.asarray(array)[first.repeat(_POINTS)], space.batch)
    batch = batch._replace(x=points.reshape(-1, space.dim).astype(batch.x.dtype))
    energies = np.asarray(values_and_energies((network, space.dynamics), batch)[1], float)[:, index]
    # A step narrower than the points' spacing has at least the energy of an even rise.
    even = (
        (values[first] - values[second]) / squares[nearest].min(axis=1).clip(1e-300) ** 0.5
    ) ** 2 / 2
    rates = np.fmax(energies.reshape(_PAIRS, _POINTS).mean(axis=1), even)
    rates *= np.minimum(space.weights[first], space.weights[second])
    return Gap(float(rates.max()), space.x[[first[0], second[0]]])
