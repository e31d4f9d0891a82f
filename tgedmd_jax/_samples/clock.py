"""The times of the frames, and the pairs of frames that are one lag time apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._util.checks import number_between, whole_number
from .columns import Column, gather_rows, offsets
from .rounded_times import unrounded_steps

_SAME = 0.02  # Steps that differ by a smaller share than this are the same spacing.
_RARE = 0.01  # A spacing with a smaller share of the steps has no say.
_MOST_STEP_SIZES = 16
_SEARCHED = 2**16  # The rows that are paired at a time, which bounds the memory of the search.


class Pairs(NamedTuple):
    """Rows that are one lag apart, counted through all trajectories. Both ascend."""

    first: Int[np.ndarray, "n"]
    second: Int[np.ndarray, "n"]

    def take(self, chosen: Any) -> "Pairs":
        return Pairs(self.first[chosen], self.second[chosen])


class Clock(NamedTuple):
    """When each row was written. A run is a stretch of a trajectory in which time moves on.

    Attributes:
        rows: all rows but those that repeat the one before.
        runs, times: the run of each of those, and its time since that run began.
        spacings: the distinct times between frames, ascending.
        shares: the share of the steps that each spacing has.
    """

    rows: Int[np.ndarray, "k"]
    runs: Int[np.ndarray, "k"]
    times: Float[np.ndarray, "k"]
    spacings: tuple[float, ...]
    shares: tuple[float, ...]

    @property
    def duration(self) -> float:
        """The total length of all runs, in time."""
        return float(np.diff(self.times).clip(0).sum())

    def pairs(self, interval: float) -> Pairs:
        """All pairs of rows of one run that are this far apart in time."""
        slack = min(_SAME * interval, self.spacings[0] / 4)
        # With the runs laid end to end, and kept apart, one search serves them all.
        line = self.times + self.runs * (self.times.max() + 2 * interval)
        ends, count = np.empty((2, len(line)), self.rows.dtype), 0
        for start in range(0, len(line), _SEARCHED):
            own, rows = (each[start : start + _SEARCHED] for each in (line, self.rows))
            earliest = own + interval - slack
            low, high = np.searchsorted(line, earliest[[0, -1]])
            found = (low + np.searchsorted(line[low:high], earliest)).clip(max=len(line) - 1)
            paired = np.flatnonzero(np.abs(line[found] - own - interval) <= slack)
            ends[:, count : count + len(paired)] = rows[paired], self.rows[found[paired]]
            count += len(paired)
        return Pairs(*ends[:, :count])

    def unit(self, dt: Any) -> float:
        """The factor that converts these times to the unit in which the time step is `dt`."""
        if dt is None:
            return 1.0
        dt = number_between("dt", dt, 0)
        require_one_spacing(self.spacings, 0)
        return dt / max(self.spacings)


def require_one_spacing(spacings: Sequence[float], slack: float = _SAME) -> None:
    """Refuse `dt` if the spacings of the rows differ by more than the share `slack`."""
    if spacings and max(spacings) > (1 + slack) * min(spacings):
        raise ValueError(
            f"`dt` sets one time step, but the rows are {_listed(spacings)} apart. Leave it out, "
            "to use their own times."
        )


def read_clock(x: Column, times: Column | None) -> Clock:
    """The clock of trajectories `x`. Without `times`, their rows are one unit apart."""
    lengths = [len(piece) for piece in x]
    index = np.int32 if sum(lengths) < 2**30 else np.int64
    rows = np.arange(sum(lengths), dtype=index)
    trajectory = np.repeat(np.arange(len(x), dtype=index), lengths)
    times = times if max(lengths) > 1 else None
    if step := 1.0 if times is None else even_step(times):
        since = rows - np.array(offsets(x), float)[trajectory]
        return Clock(rows, trajectory, step * since, (step,), (1.0,))

    assert times is not None
    stamps = np.concatenate(times, dtype=float)
    rows = np.delete(rows, _repeated_rows(x, stamps, trajectory))
    stamps, trajectory = stamps[rows], trajectory[rows]
    inside = (np.diff(trajectory) == 0) & (np.diff(stamps) >= 0)
    steps, doubts = unrounded_steps(stamps, inside)
    inside &= steps > 0
    if 2 * inside.sum() < (np.diff(trajectory) == 0).sum() or not inside.any():
        raise ValueError(
            "`times` do not rise from one row to the next. Pass the rows in the order of time, or "
            "leave out `times` and pass `dt`."
        )
    steps[inside], spacings, shares = _spacings(steps, doubts, inside)
    runs, elapsed = (np.r_[0, np.cumsum(part)] for part in (~inside, steps * inside))
    begins = np.flatnonzero(np.r_[True, ~inside])
    return Clock(rows, runs.astype(index), elapsed - elapsed[begins][runs], spacings, shares)


def even_step(times: Sequence[Float[Any, "_"]]) -> float | None:
    """The step between rows, if it is the same throughout all trajectories."""
    steps = np.concatenate([np.diff(np.asarray(own, float)) for own in times])
    is_even = len(steps) and np.ptp(steps) < 1e-6 * steps[0]
    return float(f"{steps.mean():.12g}") if is_even else None


def _repeated_rows(x: Column, stamps: np.ndarray, trajectory: np.ndarray) -> Int[np.ndarray, "k"]:
    """Rows with the time and the state of the row before, as a restart writes them."""
    rows = 1 + np.flatnonzero((np.diff(stamps) == 0) & (np.diff(trajectory) == 0))
    if len(rows) == 0:  # The states are not looked at then, so they may be traced.
        return rows
    return rows[(gather_rows(x, rows) == gather_rows(x, rows - 1)).all(axis=1)]


def _spacings(
    steps: Float[np.ndarray, "k"], doubts: Float[np.ndarray, "k"], inside: Bool[np.ndarray, "k"]
) -> tuple[Float[np.ndarray, "n"], tuple[float, ...], tuple[float, ...]]:
    """The steps within runs, the distinct regular spacings, and each spacing's share of the steps.

    Steps that are nearly equal are made equal. The commonest step is a regular spacing, and so is
    any step that is mostly repeated in a row. The other steps are gaps.
    """
    steps, left, found = steps.copy(), inside.copy(), []
    while left.any() and len(found) < _MOST_STEP_SIZES:
        middle = np.quantile(steps[left], 0.5, method="lower")
        alike = left & (np.abs(steps - middle) <= _SAME * middle + doubts)
        steps[alike] = size = float(f"{steps[alike].mean():.12g}")
        beside = np.r_[True, alike | ~inside, True]
        found.append((size, alike.sum() / inside.sum(), (beside[:-2] & beside[2:])[alike].mean()))
        left &= ~alike
    most = max(share for _, share, _ in found)
    kept = sorted(
        (size, float(share))
        for size, share, steady in found
        if share == most or (share >= _RARE and steady > 0.5)
    )
    sizes, shares = zip(*kept, strict=True)
    if sum(shares) < 0.25:
        low, high = np.quantile(steps[inside], [0.05, 0.95])
        raise ValueError(
            f"`times` have no regular spacing: most rows are from {low:.3g} to {high:.3g} apart. "
            "Pass frames that were written at fixed intervals."
        )
    return steps[inside], sizes, shares


def lagged_pairs(clock: Clock, lag: Any, weights: Column | None) -> tuple[Pairs, float]:
    """The pairs `lag` frames apart in which both rows have weight, and the time between them.

    A frame is the widest spacing, so that every trajectory counts, in whichever order they come.
    """
    lag, frame = whole_number("lag", lag, 1), clock.spacings[-1]
    longest = round(clock.times.max() / frame) + 1
    if lag >= longest:
        raise ValueError(
            f"`lag` is {lag} frames, but the longest trajectory has {longest}. Pass a shorter lag, "
            "in frames."
        )
    if not _fits_all(clock, lag):
        better = next((k for k in range(lag, lag + 100) if _fits_all(clock, k)), None)
        raise ValueError(
            f"The frames are {_listed(clock.spacings)} apart, and `lag` = {lag} of the widest is "
            f"no whole number of the others. Pass {f'a lag of {better}, or ' if better else ''}"
            "trajectories of one spacing."
        )
    pairs = clock.pairs(lag * frame)
    if weights is not None:
        used = np.concatenate(weights) > 0
        pairs = pairs.take(used[pairs.first] & used[pairs.second])
    if len(pairs.first) == 0:
        raise ValueError(f"No pair of frames `lag` = {lag} apart has any weight. Shorten the lag.")
    return pairs, lag * frame


def _fits_all(clock: Clock, lag: int) -> bool:
    counts = lag * clock.spacings[-1] / np.array(clock.spacings)
    return bool((np.abs(counts - counts.round()) <= np.minimum(_SAME * counts, 0.25)).all())


def _listed(spacings: Sequence[float]) -> str:
    return " and ".join(dict.fromkeys(f"{spacing:.4g}" for spacing in sorted(spacings)))
