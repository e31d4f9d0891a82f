"""Telling times that were rounded, to float32 or to a few decimals, from real gaps."""

import numpy as np
from jaxtyping import Bool, Float

_SPLITS = 4  # A stretch that is uneven is cut at its sharpest bend, this many times over.
_FEWEST_ODD_STEPS = 12  # So many missing rows are seldom spread as evenly as rounding errors.


def unrounded_steps(
    times: Float[np.ndarray, "m"], inside: Bool[np.ndarray, "m-1"]
) -> tuple[Float[np.ndarray, "m-1"], Float[np.ndarray, "m-1"]]:
    """The steps between rows with rounding undone, and how far each may still be off.

    Even times that are rounded to multiples of q have steps that differ by q, and stay within a
    band of width q around a straight line. Only steps that are `inside` a run are looked at.
    """
    steps, doubts = np.diff(times), np.zeros(len(inside))
    if not inside.any():
        return steps, doubts
    rows = np.flatnonzero(inside)
    begins = np.r_[True, np.diff(rows) > 1]
    # Rounding at most doubles a step that is not zero. Anything more is a gap, or a new spacing.
    moving = np.flatnonzero(steps[rows] > 0)
    doublings = np.diff(np.log2(steps[rows[moving]]))
    begins[moving[1:][doublings > 1.02]] = begins[1 + moving[:-1][doublings < -1.02]] = True
    usual = float(np.median(steps[rows]))

    for _ in range(_SPLITS + 1):
        starts, stretch = np.flatnonzero(begins), np.cumsum(begins) - 1
        counts, own = np.diff(starts, append=len(rows)), steps[rows]
        low, high = np.minimum.reduceat(own, starts), np.maximum.reduceat(own, starts)
        slope, residuals = _line_fits(own, starts, stretch)
        top, bottom = (side.reduceat(residuals, starts) for side in (np.maximum, np.minimum))
        straight = top - bottom <= 1.25 * (high - low) + 1e-6 * high

        n_long = np.add.reduceat(own > ((low + high) / 2)[stretch], starts, dtype=int)
        latest = np.maximum.reduceat(np.abs(times[rows + 1]), starts)
        n_odd = np.minimum(n_long, counts - n_long)
        rounded = straight & _is_rounding(high - low, low.clip(max=usual), n_odd, latest)
        done = rounded[stretch]
        steps[rows[done]] = slope[stretch[done]]
        doubts[rows[done]] = (2 * (high - low) / counts)[stretch[done]]

        bend = np.cumsum(own - (np.add.reduceat(own, starts) / counts)[stretch])
        sharpest = np.abs(bend) == np.maximum.reduceat(np.abs(bend), starts)[stretch]
        begins[1:] |= sharpest[:-1]
        left = ~straight[stretch]
        rows, begins = rows[left], begins[left]
        if len(rows) == 0:
            break
    return steps, doubts


def _line_fits(
    steps: np.ndarray, starts: np.ndarray, stretch: np.ndarray
) -> tuple[Float[np.ndarray, "stretches"], Float[np.ndarray, "steps"]]:
    """The least-squares slope of each stretch's times, and each time's distance from that line."""
    k = np.arange(len(steps)) - starts[stretch] + 1.0
    weights = k * (np.diff(starts, append=len(steps))[stretch] + 1 - k)
    slope = np.add.reduceat(weights * steps, starts) / np.add.reduceat(weights, starts)
    return slope, np.cumsum(steps - slope[stretch])


def _is_rounding(
    quantum: np.ndarray, step: np.ndarray, n_odd: np.ndarray, latest: np.ndarray
) -> Bool[np.ndarray, "stretches"]:
    """Whether rounding explains steps that differ by `quantum` better than missing rows do."""
    digits = np.log10(np.where(quantum > 0, quantum, 1))
    decimal = (np.abs(digits - digits.round()) < 1e-3) & (n_odd >= _FEWEST_ODD_STEPS)
    single = quantum <= 1.01 * np.spacing(latest.astype(np.float32))
    return (quantum <= 0.6 * step) | decimal | single
