"""The nearest two atoms of each pair of groups of atoms, in many frames."""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._cells import lengths_of

_LINKS = 2**15  # Pairs of atoms times frames that are measured at once, to stay in the cache.


class Nearest(NamedTuple):
    """The shortest link of some pairs of groups, and its ends' places in both groups joined."""

    rows: Int[np.ndarray, " n"]
    link: Float[np.ndarray, "n 3 m"]
    start: Int[np.ndarray, "n m"]
    end: Int[np.ndarray, "n m"]


class GroupPairs:
    """Pairs of groups of atoms, sorted by the groups' sizes so that NumPy takes many at once."""

    def __init__(self, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        by_sizes = collections.defaultdict(list)
        for row, (first, second) in enumerate(pairs):
            by_sizes[len(first), len(second)].append(row)
        self._batches = []
        for rows in by_sizes.values():
            first, second = (np.array([pairs[row][side] for row in rows]) for side in (0, 1))
            ends = np.stack(np.broadcast_arrays(first[:, :, None], second[:, None]), axis=-1)
            self._batches.append((np.array(rows), ends))

    def nearest(
        self, links: Callable[[Int[np.ndarray, "n 2"]], Float[np.ndarray, "n 3 m"]], m: int
    ) -> Iterator[Nearest]:
        """Each pair once, in batches. `links` gives the vectors between atoms in the m frames."""
        for rows, ends in self._batches:
            _, a, b, _ = ends.shape
            size = max(1, _LINKS // (a * b * m))
            for at in range(0, len(rows), size):
                every = links(ends[at : at + size].reshape(-1, 2))
                best = lengths_of(every).reshape(-1, a * b, m).argmin(axis=1)
                link = np.take_along_axis(every.reshape(-1, a * b, 3, m), best[:, None, None], 1)
                yield Nearest(rows[at : at + size], link[:, 0], best // b, a + best % b)
