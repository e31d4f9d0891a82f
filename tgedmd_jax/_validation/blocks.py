"""Cutting correlated samples into blocks that are nearly independent, and resampling those.

Estimated weights carry their uncertainty as replicates. A replicate counts some blocks more often,
and estimates the weights again. So the replicates hold the error of the rows and that of the
weights together, which matters because the two partly cancel.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

FEWEST_BLOCKS, _MOST_BLOCKS = 5, 50
CELLS = 4096  # Sums are kept for at most this many short runs of rows, however many rows there are.
_BLOCK_LENGTH = 5  # In independent samples. Blocks then miss at most a tenth of the variance.
N_REPLICATES = 32  # Of estimated weights. The squared changes that they make sum to a variance.


def even_blocks(m: int, count: int) -> Int[np.ndarray, "m"]:
    """The block of each of m rows, for `count` contiguous blocks of equal length."""
    return np.arange(m) * count // m


def cell_starts(lengths: Sequence[int]) -> Int[np.ndarray, "cells"]:
    """The first row of each cell. No cell spans two trajectories, unless both are shorter."""
    m = sum(lengths)
    starts = np.arange(0, m, -(-m // CELLS))
    return _snapped(starts, np.cumsum([0, *lengths[:-1]]), m / len(starts) / 2, m)


def _snapped(starts: np.ndarray, marks: np.ndarray, reach: float, end: int) -> np.ndarray:
    """Move each start to the nearest mark, if that is within reach."""
    after = np.minimum(np.searchsorted(marks, starts), len(marks) - 1)
    before = np.maximum(after - 1, 0)
    closer = np.abs(marks[after] - starts) < np.abs(marks[before] - starts)
    nearest = marks[np.where(closer, after, before)]
    moved = np.unique(np.where(np.abs(nearest - starts) <= reach, nearest, starts))
    return moved[moved < end]


def independent_count(series: Float[np.ndarray, "cells k"]) -> float:
    """The fewest independent values in any centred column, by Geyer's initial monotone sequence."""
    cells = len(series)
    power = np.abs(np.fft.rfft(series, 2 * cells, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: cells - cells % 2]
    pairs = np.minimum.accumulate(covariance[0::2] + covariance[1::2]).clip(0)
    inefficiency = 2 * pairs.sum(axis=0) / np.maximum(covariance[0], np.finfo(float).tiny) - 1
    return cells / max(1.0, inefficiency.max())


def block_count(independent: float) -> int:
    """Into how many blocks to cut so many independent values."""
    return int(np.clip(independent / _BLOCK_LENGTH, FEWEST_BLOCKS, _MOST_BLOCKS))


def block_starts(
    starts: Int[np.ndarray, "cells"],
    lengths: Sequence[int],
    weights: Float[np.ndarray, "cells"],
    independent: float,
) -> Int[np.ndarray, "blocks"]:
    """The first cell of each block. A block ends with a trajectory where one ends nearby."""
    count = block_count(independent)
    # Cells of no weight count for nothing, so a masked burn-in takes up no block.
    used = np.flatnonzero(weights > 0)
    even = used[np.arange(count) * len(used) // count]
    even[0] = 0
    trajectories = np.searchsorted(starts, np.cumsum([0, *lengths[:-1]]))
    return _snapped(even, trajectories, len(used) / count / 2, len(starts))


def deal_rows(runs: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """A replicate for each row, given its run. Short runs stay whole, and are dealt out in turn."""
    since = np.arange(len(runs)) - np.searchsorted(runs, runs)
    begins = since % -(-len(runs) // (2 * N_REPLICATES)) == 0
    return (np.cumsum(begins) - 1) % N_REPLICATES


def block_multipliers(
    blocks: Int[np.ndarray, "n"], rng: np.random.Generator
) -> Float[np.ndarray, "blocks replicates"]:
    """How much more often each replicate counts each block, if the number of rows is fixed.

    A replicate counts one block more often, or less often, and all the blocks make up for that.
    """
    sizes = np.bincount(blocks)
    signs = rng.permutation(np.diag(rng.choice([-1.0, 1.0], N_REPLICATES)))[: len(sizes)]
    return (signs - sizes @ signs / len(blocks)) * np.sqrt(len(sizes) / max(1, len(sizes) - 1))
