"""The printed tables of a run. An unresolved timescale is shown only by its lower bound."""

import textwrap
from typing import Any

import numpy as np

from .._fit.estimate import leading_coordinates
from .._fit.model import implied_times
from .._util.text import table
from .._util.units import in_unit, time_text
from ..analysis import States
from ..analysis._findings import Findings
from ..analysis._resolution import unless_open
from ..analysis._states.text import matrix_text, states_text

_MOST_WITH_RATES = 8


def report(found: Findings) -> str:
    states = found.states and _states(found, found.states)
    parts = [_timescales(found), found.calibration, found.implied, states, found.test]
    return "\n\n".join(str(part) for part in parts if part is not None)


def _timescales(found: Findings) -> str:
    model, intervals, estimate = found.model, found.intervals, found.estimate
    times = np.asarray(implied_times(model))[: found.n_eigen - 1]
    columns: dict[str, Any] = {"timescale": unless_open(times, found.resolved, unit=model.unit)}
    title = "Timescales" + in_unit(model.unit)
    if intervals is not None:
        for name, ends in (("lower", intervals.lower), ("upper", intervals.upper)):
            columns[name] = unless_open(np.asarray(ends), True, unit=model.unit)
        title += " with 95% intervals"
    if found.implied is not None:
        (time,) = found.implied.lag_times[found.implied.lags == model.lag]
        title += f", at a lag of {time_text(time, model.unit)}"
    if estimate is not None and estimate.crossings is not None:
        columns["crossings"] = list(map(str, estimate.crossings))
    if model.report is not None:
        columns["held out"] = np.asarray(model.report.held_out_timescales)
    if found.calibration is not None:
        factor = found.calibration.factor
        known = ~np.isnan(np.asarray(found.calibration.timescales))
        bounds = factor * np.asarray(intervals.lower if intervals else times) * ~found.resolved
        cells = unless_open(factor * times, known, bounds)
        columns[f"calibrated ({found.time_unit})"] = cells
    if not model.reversible:
        frequencies = np.abs(np.imag(np.asarray(model.eigenvalues))[1 : found.n_eigen])
        columns["frequency"] = unless_open(frequencies, found.resolved)
    if estimate is not None and model.dim > 1:
        shares = np.asarray(estimate.importance)
        columns["carried by"] = [leading_coordinates(row, estimate.names) for row in shares]
    rows = [(f"t{i}", *row) for i, row in enumerate(zip(*columns.values(), strict=False), 1)]
    return table(title, [("", *columns), *rows])


def _states(found: Findings, states: States) -> str:
    n, factor = states.n_states, float(found.calibration.factor if found.calibration else 1)
    text = states_text(states, factor, found.time_unit if found.calibration else None)
    resolved = np.ones((n, n), bool) if states.resolved is None else np.asarray(states.resolved)
    if n <= _MOST_WITH_RATES and resolved.any():
        rates = unless_open(np.ravel(np.asarray(states.rates)) / factor, resolved.ravel())
        text += "\n\n" + matrix_text("Rates", rates)

    notes = []
    if found.calibration is not None:
        notes.append(f"Times and rates are calibrated. The unit of time is: {found.time_unit}.")
    elif found.model.unit is not None:
        notes.append(
            f"Rates are in 1/{found.time_unit}."
            if " " not in found.time_unit
            else "Rates are in the inverse of the lifetimes' unit."
        )
    elif found.features is not None:
        notes.append(
            "Times and rates are not calibrated: they are in the model's time, which is real "
            "time only up to a factor. --lagged gives real times for unbiased runs."
        )
    if not resolved.all():
        notes.append(
            "Where the rates between states are not resolved, their populations may only reflect "
            "where the runs began."
        )
    lines = textwrap.wrap(" ".join(notes), 96, break_on_hyphens=False)
    return "\n".join([text, *lines])
