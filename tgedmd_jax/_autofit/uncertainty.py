"""What the verdicts of all three estimators share."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._fit.estimate import Estimate, with_bounds
from .._fit.model import Model, implied_times
from .._samples.samples import Samples
from .._util.units import time_text
from .._util.warning import FitWarning
from ..analysis import timescale_intervals
from .settings import LEVEL


def make_estimate(
    model: Model,
    ends: Sequence[Float[np.ndarray, "n"]],
    bounds: Float[np.ndarray, "n"],
    reasons: Sequence[str | None],
    importance: Float[np.ndarray, "n d"],
    **fields: Any,
) -> Estimate:
    """The estimate, from each timescale's value, lower end and upper end in `ends`.

    A timescale that has one of the `reasons` is not resolved. Its interval is open above, and
    begins at the highest of its own bound and the lower ends after it, but not above its value.
    """
    (values, lower, upper), resolved = ends, np.array([each is None for each in reasons])
    highest = np.maximum.accumulate(np.where(resolved, lower, bounds)[::-1])[::-1]
    lower = np.where(resolved, lower, np.minimum(highest, values).clip(0))
    upper, advice = np.where(resolved, upper, np.inf), []
    for i in np.flatnonzero(~resolved).tolist():
        bound = f", and at least {time_text(lower[i], model.unit, 3)}" if lower[i] > 0 else ""
        advice.append(f"t{i + 1} is not resolved{bound}: {reasons[i]}")
    timescales = np.asarray(implied_times(model))[: len(lower)]
    arrays = (np.asarray(each, timescales.dtype) for each in (timescales, lower, upper, importance))
    times, low, high, shares = map(jax.device_put, arrays)
    resolved = jax.device_put(np.isfinite(upper))
    fields.update(importance=shares, resolved=resolved, advice=tuple(advice))
    model = with_bounds(model, lower, upper)
    return Estimate(times, low, high, LEVEL, model=model, unit=model.unit, **fields)


def sampling_error(model: Model, samples: Samples, n: int) -> tuple[np.ndarray, int, list[str]]:
    """Half of each interval in log t, the number of blocks, and any warnings."""
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        try:
            intervals = timescale_intervals(model, samples, n + 1, level=LEVEL)
        except ValueError:  # A process does not decay on these samples.
            return np.full(n, np.inf), 0, []
    spreads = np.log(np.asarray(intervals.upper, float) / np.asarray(intervals.timescales, float))
    return spreads, intervals.n_blocks, [str(each.message) for each in caught]
