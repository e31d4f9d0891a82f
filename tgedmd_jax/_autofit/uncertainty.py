"""What the verdicts of all three estimators share."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._fit.estimate import Estimate, with_bounds
from .._fit.model import Model, implied_times
from .._samples.samples import Samples
from .._util.warning import FitWarning
from ..analysis import timescale_intervals
from .settings import LEVEL


def make_estimate(
    model: Model,
    lower: Float[np.ndarray, "n"],
    upper: Float[np.ndarray, "n"],
    importance: Float[np.ndarray, "n d"],
    **fields: Any,
) -> Estimate:
    """A timescale is resolved if its interval has an upper end."""
    timescales = np.asarray(implied_times(model))[: len(lower)]
    times, low, high, shares = (
        jax.device_put(np.asarray(each, timescales.dtype))
        for each in (timescales, lower, upper, importance)
    )
    resolved = jax.device_put(np.isfinite(upper))
    return Estimate(
        times,
        low,
        high,
        LEVEL,
        model=with_bounds(model, lower, upper),
        resolved=resolved,
        importance=shares,
        unit=model.unit,
        **fields,
    )


def sampling_error(model: Model, samples: Samples, n: int) -> tuple[np.ndarray, int, list[str]]:
    """Half of each interval in log t, the number of blocks, and any warnings."""
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        try:
            intervals = timescale_intervals(model, samples, n + 1, level=LEVEL)
        except ValueError:  # A process does not decay on these samples.
            return np.full(n, np.inf), 0, []
    spreads = np.log(np.asarray(intervals.upper, float) / np.asarray(intervals.timescales, float))
    return spreads, intervals.n_blocks, [str(each.message) for each in caught]


def carried_up(
    bounds: Float[np.ndarray, "n"], timescales: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """Each timescale gets the highest lower bound of those after it, but none above its value."""
    return np.minimum(np.maximum.accumulate(bounds[::-1])[::-1], timescales).clip(0)
