"""Jumps that no dynamics made: where runs were joined, or where replicas were exchanged.

The data show them in two ways. True transitions come at random times, so large steps that keep to a
fixed period are not dynamics. And a coordinate whose motion the frames follow closely cannot leap.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from .clock import read_clock
from .columns import offsets
from .fields import weight_column
from .labels import wrap_differences
from .samples import Samples
from .values import ValuesWarning

_FEWEST_STEPS, _MOST_STEPS, _MOST_NUMBERS = 100, 2**17, 2**21
_LARGEST_SHARES = (0.001, 0.02, 0.2)  # The shares of the steps that count as large, in turn.
_PERIODS = 12  # So many of the shortest periods are tried, and as many of the commonest gaps.
_CHANCE = 1e-6  # How likely a period may be by chance, over all the periods that there are.
_LEAST_EXCESS = 2  # Steps at a join must be large this many times as often as other steps.
# Two steps of a diffusion go √2 times as far as one, and of mere noise no further.
_DIFFUSIVE = 1.25
_LEAP, _OVER_NEIGHBOURS = 15, 5  # In median steps, which is 10σ; and in the largest step nearby.
_EVEN = 4  # Nine in ten steps of a diffusion are below 2.4 median steps. Hopping has a longer tail.
_SHORTEST_RUN = 4  # The noise is estimated from this many frames in a row.


class JumpWarning(ValuesWarning):
    """The trajectories have jumps that no dynamics made."""


class _Steps(NamedTuple):
    """Steps between neighbouring frames of a run, with the row at which each ends."""

    trajectories: Int[np.ndarray, "k"]
    rows: Int[np.ndarray, "k"]  # Within the trajectory.
    moves: Float[np.ndarray, "k c"]


def check_jumps(samples: Samples, rows: slice | None = None) -> None:
    """Warn of such jumps. If the samples are these `rows` of files, it counts the files' rows."""
    skip, stride = (rows.start, rows.step) if rows else (0, 1)
    if (steps := _read_steps(samples)) is None:
        return
    labelled = "the number of the run at each row to " + ("`joins`" if rows else "`with_joins`")
    if found := _period(steps):
        period, first = stride * found[0], skip + stride * found[1]
        joins = f"{period}" + f"+{first % period}" * bool(first % period)
        seen = f"Every {period} rows, the trajectories jump much further than in other steps"
        mend = f'pass `joins="{joins}"`' if rows else f'use `samples.with_joins("{joins}")`'
        if found[0] < _SHORTEST_RUN:
            mend = f"pass each continuous replica as a trajectory, or {labelled}"
    elif (leaps := np.flatnonzero(_leaps(steps.moves))).size:
        k, row = steps.trajectories[leaps[0]], skip + stride * steps.rows[leaps[0]]
        seen = (
            f"The trajectories move in small steps, but leap {len(leaps):,} time(s), first at row "
            f"{row} of trajectory {k} (both counted from 0)"
        )
        mend = f"pass {labelled}. If an angle wraps there, pass `periodic`"
    else:
        return
    warnings.warn(
        f"{seen}. Such jumps pass for transitions and for noise, and make the timescales and "
        f"estimated weights wrong. If runs were joined or replicas exchanged there, {mend}.",
        JumpWarning,
        stacklevel=3,
    )


def _read_steps(samples: Samples) -> _Steps | None:
    """A bounded number of steps of the commonest length, from the start of the trajectories."""
    most = max(_MOST_STEPS // len(samples.lengths), _FEWEST_STEPS)
    count = min(len(samples.lengths), _MOST_STEPS // _FEWEST_STEPS)
    stride = -(-min(len(samples), _MOST_STEPS) * samples.dim // _MOST_NUMBERS)

    def heads(column: tuple | None) -> tuple | None:
        return column and tuple(np.asarray(piece[:most]) for piece in column[:count])

    x = tuple(np.asarray(piece[:most, ::stride], float) for piece in samples.trajectories[:count])
    try:
        clock = read_clock(x, heads(samples.times))
    except ValueError:  # Whatever needs the clock reports this.
        return None
    first, second = clock.pairs(clock.spacings[int(np.argmax(clock.shares))])
    if weights := heads(weight_column(samples)):
        is_used = np.concatenate(weights) > 0
        first, second = (rows[is_used[first] & is_used[second]] for rows in (first, second))
    if len(first) < _FEWEST_STEPS:
        return None
    starts, states = np.array(offsets(x)), np.concatenate(x)
    moves = wrap_differences(states[second] - states[first], samples.periods[::stride])
    owners = np.searchsorted(starts, second, side="right") - 1
    return _Steps(owners, second - starts[owners], moves)


def _period(steps: _Steps) -> tuple[int, int] | None:
    """The number of rows between large steps, and the first row of one, if they keep to that."""
    squares = steps.moves**2
    sizes = squares @ (1 / squares.mean(axis=0).clip(1e-300))
    found, least = [], np.log(_CHANCE / steps.rows.max() ** 2)
    for share in _LARGEST_SHARES:
        is_large = sizes > np.quantile(sizes, 1 - share)
        rows = steps.rows[is_large]
        gaps, repeats = np.unique(np.r_[np.diff(rows), rows[2:] - rows[:-2]], return_counts=True)
        common = np.union1d(gaps[np.argsort(-repeats)[:_PERIODS]], np.arange(_PERIODS))
        for period in common[common > 1].tolist():
            phase = int(np.bincount(rows % period, minlength=period).argmax())
            tail = _log_chance(is_large, steps.rows % period == phase)
            found += [(tail, period, phase, is_large)] * bool(tail < least)
    if not found:
        return None
    _, period, phase, is_large = min(found, key=lambda each: each[0])
    # Exchanges go up and down in turn, and one of the two may be accepted far more often.
    others = steps.rows % period != phase
    for part in (k for k in range(2, period) if period % k == 0):
        if _log_chance(is_large[others], steps.rows[others] % part == phase % part) < np.log(
            _CHANCE
        ):
            return part, phase % part
    return period, phase


def _log_chance(is_large: Bool[np.ndarray, "k"], is_due: Bool[np.ndarray, "k"]) -> float:
    """About the log chance that so many of the large steps are due, if they are many (a G-test)."""
    table = np.bincount(2 * is_due + is_large, minlength=4).reshape(2, 2)
    if table[1, 1] * table[0].sum() <= _LEAST_EXCESS * table[0, 1] * table[1].sum():
        return 0.0
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return -scipy.special.rel_entr(table, expected).sum()


def _leaps(moves: Float[np.ndarray, "k c"]) -> Bool[np.ndarray, "k"]:
    """Steps that dwarf all others nearby, in a coordinate whose motion the frames follow."""
    sizes = np.abs(moves)
    usual = np.median(sizes, axis=0)
    is_followed = np.median(np.abs(moves[1:] + moves[:-1]), axis=0) > _DIFFUSIVE * usual
    is_followed &= np.quantile(sizes, 0.9, axis=0) < _EVEN * usual
    rows, columns = np.nonzero((sizes > _LEAP * usual) & is_followed & (usual > 0))
    nearby = sizes[(rows[:, None] + [-3, -2, -1, 1, 2, 3]) % len(sizes), columns[:, None]]
    is_leap = sizes[rows, columns] > _OVER_NEIGHBOURS * nearby.max(axis=1)
    return np.isin(np.arange(len(moves)), rows[is_leap])
