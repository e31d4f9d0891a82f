"""Rows that a restarted run, or joining its parts, has put into a table twice."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int


def distinct_rows(
    path: Path,
    values: Float[np.ndarray, "m k"],
    clock: int,
    lines: Int[np.ndarray, " m"],
    restarts: Sequence[int],
) -> Int[np.ndarray, " n"] | slice:
    """The rows to keep. `restarts` are those that follow a header."""
    time = values[:, clock]
    if (time[1:] > time[:-1]).all():
        return slice(None)
    rows = _latest_copies(path, time, lines, restarts)
    if len(copies := _exact_copies(values, time, rows)):
        warnings.warn(
            f"{path}, line {lines[copies[0]]}: the row repeats an earlier one, with its time. "
            f"{len(copies)} row(s) that were written twice are dropped.",
            stacklevel=3,
        )
        rows = np.setdiff1d(rows, copies, assume_unique=True)
    # Without a header nothing tells a restart from several walkers, so no other row is dropped.
    for k in np.flatnonzero(np.diff(time[rows]) < 0)[:1]:
        warnings.warn(
            f"{path}, line {lines[rows[k + 1]]}: time goes backwards with no new header. All "
            "rows are kept. If these are separate runs, put each in a file of its own.",
            stacklevel=3,
        )
    return rows


def _latest_copies(
    path: Path, time: Float[np.ndarray, " m"], lines: Int[np.ndarray, " m"], restarts: Sequence[int]
) -> Int[np.ndarray, " n"]:
    """The rows that no later restart has gone back over."""
    resumed = np.full(len(time), np.nan)
    resumed[[row - 1 for row in restarts]] = time[list(restarts)]
    dropped = time >= np.fmin.accumulate(resumed[::-1])[::-1]
    if dropped.any():
        first = int(dropped.argmax())
        start = next(row for row in restarts if row > first and time[row] <= time[first])
        warnings.warn(
            f"{path}, line {lines[start]}: a restart goes back to time {time[start]:g}. The later "
            f"copies are kept, and in all {dropped.sum()} earlier row(s) are dropped. If these are "
            "separate runs, put each in a file of its own.",
            stacklevel=4,
        )
    return np.flatnonzero(~dropped)


def _exact_copies(
    values: Float[np.ndarray, "m k"], time: Float[np.ndarray, " m"], rows: Int[np.ndarray, " n"]
) -> Int[np.ndarray, " c"]:
    """The rows with the time and the values of an earlier one."""
    ordered = rows[np.argsort(time[rows], kind="stable")]
    same_time = np.flatnonzero(time[ordered[1:]] == time[ordered[:-1]])
    earlier, later = ordered[same_time], ordered[same_time + 1]
    first, second = values[earlier], values[later]
    equal = ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=1)
    # Where times are too coarse to tell rows apart, or runs share a start, a few agree by chance.
    return np.sort(later[equal]) if 2 * equal.sum() >= len(equal) else later[:0]
