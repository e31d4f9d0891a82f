"""Finding outliers: a few frames far from the rest, which are no heavy tail or rare state."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from .._util.checks import CHUNK_ENTRIES
from .columns import concatenate, cut, gather_rows, offsets
from .fields import weight_column
from .samples import Samples

_SHARE, _MOST = 0.02, 2000  # More frames than either are not a few.
_TAIL = 40  # So many values below a gap tell how heavy the tail is.
_GAP = 0.5  # The least gap, over the range of the rest.
_SURPRISE = 12.0  # A power-law tail has such a gap about once in 30,000 times.
_STAY = 3  # A visit of so many frames is a stay, as in a state.
_LEAP, _COARSE_LEAP = 5.0, 12.0  # The gap before a stay, in typical steps.


def find_strays(
    samples: Samples, columns: Sequence[int], ordered: Float[np.ndarray, "columns n"]
) -> Iterator[tuple[int, Int[np.ndarray, " k"]]]:
    """Each of these coordinates that has stray frames, with their rows.

    `ordered` has each coordinate's sorted values in a subsample.
    """
    count, most = ordered.shape[1], min(_MOST, max(1, int(_SHARE * len(samples))))
    depth = int(np.ceil(1.5 * (most + _TAIL) * count / len(samples))) + 3
    if not columns or 3 * depth > count:
        return
    rows, places, values = _outside(samples, columns, ordered[:, depth], ordered[:, -1 - depth])
    edges = np.searchsorted(places, np.arange(len(columns) + 1))
    for k, column in enumerate(columns):
        own = slice(edges[k], edges[k + 1])
        offset = values[own] - ordered[k, count // 2]
        found = []
        for side in (offset, -offset):
            order = np.argsort(-side)[: np.count_nonzero(side > 0)]
            # The other side may have strays too, so its extent is taken from well inside.
            behind = -side[side < 0].max() if (side < 0).any() else 0.0
            found.append(_beyond_gap(samples, column, rows[own][order], side[order], behind, most))
        if len(strays := np.sort(np.concatenate(found))):
            yield column, strays


def _outside(
    samples: Samples, columns: Sequence[int], low: np.ndarray, high: np.ndarray
) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The row, place in `columns` and value of the entries beyond these bounds, by column."""
    pieces, weights = samples.trajectories, weight_column(samples)
    starts, step = offsets(pieces), max(1, CHUNK_ENTRIES // samples.dim)
    parts = []
    for start in range(0, len(samples), step):
        chunk = range(start, min(start + step, len(samples)))
        x = np.asarray(concatenate(cut(pieces, starts, chunk)))[:, columns]
        outside = (x < low) | (x > high)
        if weights is not None:
            outside &= np.asarray(concatenate(cut(weights, starts, chunk)))[:, None] > 0
        rows, places = np.nonzero(outside)
        parts.append((start + rows, places, x[rows, places].astype(float)))
    rows, places, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(places, kind="stable")
    return rows[order], places[order], values[order]


def _beyond_gap(
    samples: Samples,
    column: int,
    rows: Int[np.ndarray, " k"],
    distances: Float[np.ndarray, " k"],
    behind: float,
    most: int,
) -> Int[np.ndarray, " n"]:
    """The rows beyond the innermost gap that neither a heavy tail nor a transition explains.

    `distances` are those from the median, in descending order. `behind` is how far the samples
    reach on the other side of the median.
    """
    gaps = distances[:-1] - distances[1:]
    wide = gaps > _GAP * (distances[1:] + behind)
    for size in 1 + np.flatnonzero(wide[: max(0, min(most, len(wide) - _TAIL))])[::-1]:
        far = np.sort(rows[:size])
        visits, leaps = _count_visits(samples, far)
        # In a power-law tail, k times the k-th gap between logarithms is exponential (Hill, 1975).
        logs = np.log(distances[size - 1 : size + _TAIL + 1])
        usual = np.mean(logs[1:-1] - logs[-1])
        # Frames count as independent as far as those of the tail below do.
        tail_visits, _ = _count_visits(samples, np.sort(rows[size : size + _TAIL]))
        k = max(visits, size * tail_visits / _TAIL)
        if leaps == 0 or k * (logs[0] - logs[1]) < (_SURPRISE + 3 * np.log(k)) * usual:
            continue
        if size < _STAY * visits or gaps[size - 1] > _longest_leap(samples, column):
            return far
    return rows[:0]


def _count_visits(samples: Samples, rows: Int[np.ndarray, " k"]) -> tuple[int, int]:
    """The runs of consecutive rows, and how many of their ends lie within a trajectory."""
    breaks = np.diff(rows) > 1
    ends = np.r_[rows[np.r_[True, breaks]], rows[np.r_[breaks, True]] + 1]
    return len(ends) // 2, int(np.count_nonzero(~np.isin(ends, offsets(samples.trajectories))))


def _longest_leap(samples: Samples, column: int) -> float:
    """The widest gap that a true transition may cross without leaving a frame in it."""
    starts = np.arange(0, len(samples) - 2, max(3, len(samples) // 2000))
    x = gather_rows(samples.trajectories, (starts[:, None] + np.arange(3)).ravel())
    x = x[:, column].reshape(-1, 3)
    one, two = 1.48 * np.median(np.abs(x[:, 1:] - x[:, :1]), axis=0)
    # Where two steps go no further than one, the frames are too far apart to show a path.
    return one * (_LEAP if two > 1.1 * one else _COARSE_LEAP)
