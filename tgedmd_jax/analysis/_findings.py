"""The analyses of a run. None of them may cost the fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool

from .._execution.progress import log_stage
from .._fit.estimate import Estimate, split_estimate
from .._fit.intervals import Intervals
from .._fit.model import Model, implied_times
from .._samples.samples import Samples
from .._util.warning import emit_warnings
from ._calibration import Calibration
from ._checks.chapman_kolmogorov import ChapmanKolmogorov, chapman_kolmogorov
from ._checks.implied import ImpliedTimescales, implied_timescales
from ._intervals import timescale_intervals
from ._states.pcca import find_states
from ._states.states import States
from ._table import tabulate

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Findings:
    model: Model
    n_eigen: int
    estimate: Estimate | None
    intervals: Intervals | None
    states: States | None
    implied: ImpliedTimescales | None
    test: ChapmanKolmogorov | None
    calibration: Calibration | None = None
    time_unit: str = "rows"  # Of the time-lagged or the calibrated timescales.
    features: list[dict[str, Any]] | None = None  # Of a molecule.
    stride: int = 1  # How many rows of a file a sample stands for.

    @property
    def resolved(self) -> Bool[np.ndarray, "n-1"]:
        unresolved = [i for i, _ in self.model.unresolved]
        return ~np.isin(np.arange(1, self.n_eigen), unresolved)


def optional(what: str, work: Callable[[], T]) -> T | None:
    """A failure becomes a warning. That of a disk does not, since the results need it too."""
    try:
        return work()
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        if isinstance(error, np.linalg.LinAlgError):
            cause = "The functions are too nearly dependent on these samples. Truncate more."
        elif isinstance(error, ImportError | OSError | TypeError | ValueError):
            cause = str(error)
        else:
            cause = f"This was not expected; please report it: {error!r:.300}"
        emit_warnings([f"There {what}. {cause}"])
        return None


def analyse(
    result: Model | Estimate, pool: Samples, n_eigen: int, n_states: int | None
) -> Findings:
    """Intervals and states, and for a time-lagged model its two checks."""
    model, estimate = split_estimate(result)
    n, implied, test = min(n_eigen, model.ranks[-1]), None, None
    intervals = estimate or optional("are no intervals", lambda: _intervals(model, pool, n))
    if intervals is not None and len(pool) < model.n_samples:
        emit_warnings(
            [f"The intervals rest on {len(pool):,} of the samples, so they may be too wide."]
        )
    log_stage("metastable states")
    table = functools.cache(lambda: tabulate(result, pool))

    def tested(states: States) -> ChapmanKolmogorov:
        return chapman_kolmogorov(*table(), dataclasses.replace(states, _model=table().model))

    states = optional("are no states", lambda: find_states(model, pool, table(), n_states))
    if model.lag is not None:
        log_stage("implied timescales and the Chapman-Kolmogorov test")
        implied = optional(
            "are no implied timescales", lambda: implied_timescales(*table(), n_eigen=n)
        )
        test = states and optional("is no Chapman-Kolmogorov test", lambda: tested(states))
    if test and not test.passed:
        message = (
            "The Chapman-Kolmogorov test failed: the model does not predict how long the states "
            "last. Try a longer `lag`, or other coordinates."
        )
        emit_warnings([message])
    return Findings(model, n, estimate, intervals, states, implied, test)


def _intervals(model: Model, pool: Samples, n: int) -> Intervals:
    """About the model's timescales, even if the pool has only some of its samples."""
    found = timescale_intervals(dataclasses.replace(model, unresolved=()), pool, n)
    for i, bound in filter(lambda each: each[0] < n, model.unresolved):
        lower, upper = found.lower.at[i - 1].set(bound), found.upper.at[i - 1].set(np.inf)
        found = dataclasses.replace(found, lower=lower, upper=upper)
    if len(pool) == model.n_samples:
        return found
    timescales = implied_times(model)[: n - 1]
    lower, upper = (timescales * end / found.timescales for end in (found.lower, found.upper))
    return dataclasses.replace(found, timescales=timescales, lower=lower, upper=upper)
