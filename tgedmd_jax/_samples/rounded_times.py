"""Recovering the even times that a file has rounded, without closing its real gaps.

`true_times` is for molecular trajectories, whose precision is known to be that of float32.
`unrounded_steps` is for any other times, and infers the precision from the steps.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

_LAST_DIGIT = 1e-5  # Of the times that GROMACS prints, in ps.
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


def true_times(stored: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"] | None:
    """The times before they were rounded to float32, or None if they never advance.

    At 1 µs, float32 resolves only 0.0625 ps, so steps of 0.1 ps are stored as 0.0625 or 0.125.
    """
    times = np.array(stored, float)
    if not np.isfinite(times).all() or (len(times) > 1 and np.ptp(times) == 0):
        return None
    stored = times.copy()
    errors = np.spacing(np.abs(times).astype(np.float32)) + _LAST_DIGIT
    # Where the step changes by more than rounding explains, one stretch ends and another begins.
    bends = 1 + np.flatnonzero(np.abs(np.diff(stored, 2)) > 2 * np.maximum(errors[:-2], errors[2:]))
    knots = np.r_[0, bends, len(times) - 1]
    long = np.diff(knots) > 1
    stretches = list(zip(knots[:-1][long], knots[1:][long], strict=True))[::-1]
    grid = None  # The last time of the stretch before, and its step.
    while stretches:
        first, last = stretches.pop()
        part, count = stored[first : last + 1], np.arange(last + 1 - first)
        error, step = float(errors[[first, last]].max()), (part[-1] - part[0]) / count[-1]
        deviation = np.abs(part - part[0] - step * count)
        if deviation.max() > 1.25 * error:
            knot = first + int(deviation.argmax())
            stretches += [(a, b) for a, b in ((knot, last), (first, knot)) if b - a > 1]
            continue
        step = _roundest(step, error / count[-1])
        start = float(np.mean(part - step * count))
        on_grid = math.inf if grid is None else start - math.remainder(start - grid[0], grid[1])
        start = on_grid if abs(on_grid - start) <= error / 2 else _roundest(start, error / 2)
        times[first : last + 1] = start + step * count
        grid = (times[last], step) if step else grid
    return times


def usual_spacing(times: Float[np.ndarray, " m"]) -> float | None:
    """The median of the steps forward, or None if there are none."""
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    median = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    return _roundest(median, 4 * float(np.spacing(np.abs(times).max())))


def uneven_steps(times: Float[np.ndarray, " m"], spacing: float) -> str | None:
    """The range of the steps, for a message, or None if all steps equal `spacing`."""
    steps = np.diff(times)
    is_even = np.allclose(steps, spacing, rtol=1e-3, atol=0)
    return None if is_even else f"from {steps.min():g} to {steps.max():g} ps"


def _roundest(value: float, error: float) -> float:
    """The number with the fewest decimals that lies within `error` of `value`."""
    candidates = (round(float(value), decimals) for decimals in range(16))
    return next((number for number in candidates if abs(number - value) <= error), float(value))
