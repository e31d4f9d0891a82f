"""Consecutive increments of trajectories, and what they say about the spacing of the frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._samples.clock import Clock
from ..._samples.columns import gather_rows
from ..._samples.fields import weight_column
from ..._samples.labels import wrap_differences
from ..._samples.samples import Samples
from ..._validation.blocks import even_blocks
from ..._validation.errors import replicates, standard_error
from ..features import Rows

N_BLOCKS = 50
FEWEST_INCREMENTS = 2 * N_BLOCKS
_MOST_ROWS, _MOST_ENTRIES = 2**20, 2**22
_INERTIA = 0.06  # Of the curvature below. Beyond it the estimate is a tenth too small.
_MIXED_RATES = 0.06
_FASTEST, _GOOD_RATE = 0.7, 0.2  # Relaxation rates, in units of one over the spacing.


class Increments(NamedTuple):
    """States, and how far they have moved one, two and three frames later."""

    x: Rows
    moves: Float[np.ndarray, "3 b d"]

    @property
    def blocks(self) -> np.ndarray:
        """The contiguous block of each row."""
        return even_blocks(len(self.x), N_BLOCKS)


def read_increments(samples: Samples, clock: Clock, spacing: float) -> Increments:
    """A bounded number of them. None spans a gap, a masked row or the end of a trajectory."""
    first, second = clock.pairs(spacing)
    after = np.full(len(samples) + 1, -1)
    after[first] = second
    rows = np.stack([first, second, after[second], after[after[second]]])
    rows = rows[:, rows[-1] >= 0]
    if (weights := weight_column(samples)) is not None:
        rows = rows[:, (np.concatenate(weights) > 0)[rows].all(axis=0)]
    most = max(2**12, min(_MOST_ROWS, _MOST_ENTRIES // samples.dim))
    if rows.shape[1] > most:
        rows = rows[:, np.sort(np.random.default_rng(0).choice(rows.shape[1], most, replace=False))]
    states = np.stack([gather_rows(samples.trajectories, frame) for frame in rows])
    steps = wrap_differences(np.diff(states, axis=0), samples.periods)
    return Increments(states[0].copy(), steps.cumsum(axis=0))


class _Growth(NamedTuple):
    """How each coordinate's mean squared displacement grows, by D₁, D₂ and D₃ in three frames.

    One relaxation rate λ gives D_k ∝ exp(−kλ), and so no curvature (D₂² − D₁D₃)/D₁². Several rates
    make the curvature negative. Only inertia makes it positive.
    """

    rates: Float[np.ndarray, "d"]  # At the start of a move, per frame: a rough extrapolation.
    ballistic: Bool[np.ndarray, "d"]
    too_far: Bool[np.ndarray, "d"]


def _growth(increments: Increments) -> _Growth:
    starts = np.searchsorted(increments.blocks, np.arange(N_BLOCKS))
    sums = np.diff(np.add.reduceat(increments.moves**2, starts, axis=1), axis=0, prepend=0)
    first, second, third = replicates(sums.swapaxes(0, 1)).swapaxes(0, 1)
    moving = (first > 0).all(axis=0)
    first = np.where(moving, first, 1)
    found = np.stack([second / first, (second**2 - first * third) / first**2], axis=1)
    (decay, curvature), errors = found[1:].mean(axis=0), standard_error(found)
    margin = np.sqrt(2 * np.log(20 * len(decay))) * errors
    ballistic = moving & (curvature > np.maximum(_INERTIA, _INERTIA / 2 + margin[1]))
    # Where the motion relaxes by a third in one frame, any sign of several rates is believed.
    mixed = -curvature > np.maximum(_MIXED_RATES, (_MIXED_RATES / 2 + margin[1]) * (decay > 2 / 3))
    fast = decay + margin[0] / 2 < np.exp(-_FASTEST)
    decay = decay.clip(0.01, 0.99)
    rates = np.log(decay) ** 2 / -np.log((decay - curvature / decay).clip(decay, 0.99))
    rates = np.where(decay > 0.1, rates, np.inf).clip(_FASTEST, 10)
    return _Growth(rates, ballistic, moving & ~ballistic & (mixed | fast))


def spacing_diagnostics(
    samples: Samples,
    clock: Clock,
    spacing: float,
    unit: float,
    increments: Increments,
    too_far: Bool[np.ndarray, "d"],
) -> Iterator[str]:
    """`too_far` marks coordinates for which something else shows that the frames are too few."""
    growth, apart = _growth(increments), f"{spacing * unit:.4g}"
    too_far = growth.too_far | (too_far & ~growth.ballistic)
    if too_far.any():
        rate = growth.rates[too_far].max()
        yield (
            f"Frames {apart} apart are too far apart to tell the noise of "
            f"{_named(samples, too_far)}: the drift changes much between them, so timescales that "
            "depend on that noise may be far off. Write frames with a spacing of "
            f"{spacing * unit * _GOOD_RATE / rate:.2g} or less, or calibrate with `lag`."
        )
    if growth.ballistic.any():
        yield (
            f"Frames {apart} apart are so close that the motion of "
            f"{_named(samples, growth.ballistic)} is ballistic: the noise comes out too small, and "
            f"the timescales too long. {_wider_spacing(samples, clock, spacing, unit)}"
        )


def _wider_spacing(samples: Samples, clock: Clock, spacing: float, unit: float) -> str:
    """The first of some growing spacings at which inertia no longer shows."""
    stride = 2
    while len((wider := read_increments(samples, clock, stride * spacing)).x) >= FEWEST_INCREMENTS:
        growth = _growth(wider)
        if not growth.ballistic.any():
            advice = f"a spacing of {stride * spacing * unit:.3g} (one frame in {stride})"
            if growth.too_far.any():
                return (
                    f"Inertia is gone at {advice}, but there the motion relaxes between frames. So "
                    "no spacing suits: calibrate with `lag`."
                )
            return f"Use {advice}."
        stride += max(1, stride // 2)
    return f"Pass longer runs, with a spacing of {stride * spacing * unit:.3g} or more."


def _named(samples: Samples, chosen: np.ndarray) -> str:
    names = [samples.names[k] for k in np.flatnonzero(chosen)]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
