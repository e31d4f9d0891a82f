"""The places where one run ends and another begins, within a trajectory."""

import numbers
import re
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .clock import read_clock
from .columns import Column, column_like, offsets


def periodic_labels(joins: Any, rows: Int[np.ndarray, "m"]) -> Int[np.ndarray, "m"] | None:
    """The run of each of these rows if `joins` is N or "N+K", and else None."""
    is_plain = isinstance(joins, str | numbers.Real) and not isinstance(joins, bool)
    if not (is_plain and (match := re.fullmatch(r"([-+.\d]+?)(?:\+(\d+))?", str(joins)))):
        return None
    if not match[1].isdigit() or int(match[1]) < 2:
        raise ValueError(f"`joins` is {joins}. Pass the number of rows of each run, 2 or more.")
    return (rows - int(match[2] or 0)) // int(match[1])


def restarted_times(x: Column, times: Column | None, joins: Any) -> Column:
    """Times that begin again at each join, which ends a run for everything that pairs frames."""
    labels: Any = [periodic_labels(joins, np.arange(len(piece))) for piece in x]
    if labels[0] is None:
        if isinstance(joins, str | bool):
            raise ValueError(
                f"`joins` is {joins!r}. Pass the number of rows of each run, or an array with the "
                "run's number at each row."
            )
        labels = column_like("joins", joins, x, ())
    clock, labels = read_clock(x, times), np.concatenate(labels)
    is_first = np.r_[True, (np.diff(labels[clock.rows]) != 0) | (np.diff(clock.runs) != 0)]
    if 2 * is_first.sum() > len(is_first) + len(x):
        raise ValueError(
            "`joins` begins a new run at most rows, so few pairs of frames are left. Pass a number "
            "that stays the same along each run, or write frames more often."
        )
    since: Float[np.ndarray, "k"] = clock.times - clock.times[is_first][np.cumsum(is_first) - 1]
    # A row that repeats the one before it keeps that row's time.
    stamps = since[np.searchsorted(clock.rows, np.arange(len(labels)), side="right") - 1]
    return tuple(np.split(stamps, offsets(x)[1:-1]))
