"""How often trajectories pass between the two sides of a slow function."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .clock import Clock

_MOST_SPLITS = 2**20  # Among more values, the split is sought at evenly spaced ranks.
_CORE = 0.2  # A side's core begins this share of the way from its mean to the other side's.


class Crossings(NamedTuple):
    """Passages from one core to the other, and the share of the frames on the upper side."""

    total: int
    upper_share: float


def count_crossings(values: Float[np.ndarray, "m"], clock: Clock) -> Crossings:
    """Count the transitions between the low and the high values of a function within the runs.

    A transition that turns back before it reaches the other core is not counted. The two sides are
    the split of the values that explains most of their variance (Otsu's method).
    """
    values, runs = values[clock.rows], clock.runs
    levels = np.sort(values)
    starts = np.arange(0, len(levels), -(-len(levels) // _MOST_SPLITS))
    sums = np.add.reduceat(levels - levels.mean(dtype=float), starts).cumsum()[:-1]
    counts = starts[1:]
    split = int(counts[np.argmax(sums**2 / (counts * (len(levels) - counts)))])
    low, high = levels[:split].mean(), levels[split:].mean()
    margin = _CORE * (high - low)
    sides = (values > high - margin).astype(np.int8) - (values < low + margin)
    sides, runs = sides[sides != 0], runs[sides != 0]
    steps = np.diff(sides)[np.diff(runs) == 0]
    return Crossings(int(np.count_nonzero(steps)), 1 - split / len(levels))
