"""The analyses of a run. None of them may cost the fit."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool

from .._autofit.estimate import Estimate
from .._execution.devices import Devices
from .._execution.pool import pool_samples
from .._fit.model import Model
from .._samples.samples import Samples
from ..analysis import (
    Calibration,
    ChapmanKolmogorov,
    ImpliedTimescales,
    Intervals,
    States,
    calibrate_time,
    chapman_kolmogorov,
    implied_timescales,
    pcca,
    timescale_intervals,
)
from ..molecules import describe_features
from .inputs import Inputs
from .messages import explained, warn
from .modelling import Fitted

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Findings:
    model: Model
    n_eigen: int
    estimate: Estimate | None
    intervals: Intervals | None
    states: States | None
    calibration: Calibration | None
    time_unit: str  # Of the time-lagged or the calibrated timescales.
    features: list[dict[str, Any]] | None  # Of a molecule.
    stride: int
    implied: ImpliedTimescales | None
    test: ChapmanKolmogorov | None

    @property
    def resolved(self) -> Bool[np.ndarray, "n-1"]:
        """Only an estimate can tell that a timescale is not."""
        if self.estimate is None:
            return np.ones(self.n_eigen - 1, bool)
        return np.asarray(self.estimate.resolved)


def optional(what: str, work: Callable[[], T]) -> T | None:
    """A failure becomes a warning. That of a disk does not, since the results need it too."""
    try:
        return work()
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        cause = explained(error) or f"This was not expected; please report it: {error!r:.300}"
        warn(f"There {what}. {cause}")
        return None


def analyse(
    options: argparse.Namespace, fitted: Fitted, inputs: Inputs, pool: Samples, devices: Devices
) -> Findings:
    model, estimate = fitted.model, fitted.estimate
    n = min(options.n_eigen, model.ranks[-1])
    intervals = estimate or optional("are no intervals", lambda: _intervals(model, pool, n))
    if intervals is not None and len(pool) < model.n_samples:
        warn(f"The intervals rest on {len(pool):,} of the samples, so they may be too wide.")
    states = optional("are no states", lambda: pcca(estimate or model, pool, options.states))
    calibration = implied = test = None
    if inputs.is_lagged:
        result = estimate or model
        implied = optional(
            "are no implied timescales", lambda: implied_timescales(result, pool, n_eigen=n)
        )
        test = states and optional(
            "is no Chapman-Kolmogorov test", lambda: chapman_kolmogorov(result, pool, states)
        )
        if test and not test.passed:
            warn(
                "The Chapman-Kolmogorov test failed: the model does not predict how long the "
                "states last. Try a longer --lag, or other coordinates."
            )
    elif options.lag:
        samples = pool_samples(inputs.samples, devices, consecutive=True)
        calibration = optional(
            "is no calibration of time", lambda: _calibration(options, fitted, samples, n)
        )
    features = describe_features(inputs.samples)
    return Findings(
        model,
        n,
        estimate,
        intervals,
        states,
        calibration,
        inputs.time_unit,
        features,
        options.stride,
        implied,
        test,
    )


def _intervals(model: Model, pool: Samples, n: int) -> Intervals:
    """About the model's timescales, even if the pool has only some of its samples."""
    found = timescale_intervals(model, pool, n)
    if len(pool) == model.n_samples:
        return found
    timescales = model.timescales[: n - 1]
    lower, upper = (timescales * end / found.timescales for end in (found.lower, found.upper))
    return dataclasses.replace(found, timescales=timescales, lower=lower, upper=upper)


def _calibration(
    options: argparse.Namespace, fitted: Fitted, samples: Samples, n: int
) -> Calibration:
    """Without `--dt` or a clock in the files, the unit of time is a row of a file."""
    dt = options.dt or (1 if samples.times is None else None)
    lag, dt = options.lag // options.stride, dt and dt * options.stride
    return calibrate_time(fitted.estimate or fitted.model, samples, lag, dt=dt, n=n)
