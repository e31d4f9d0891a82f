"""The numbers of the report, read from a summary and put in the unit that is shown."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...._util.state_markup import StateFacts

Summary = dict[str, Any]  # The content of `summary.json`, with None for NaN and infinity.


def shown_unit(summary: Summary) -> str | None:
    """The calibrated unit if there is one, else the model's. None is model time."""
    unit = (summary["calibration"] or summary)["unit"]
    return None if unit == "model time" else unit


def model_timescales(summary: Summary) -> Float[np.ndarray, "3 n"]:
    """The timescales, their lower ends and their upper ends, which are infinite if unresolved."""
    times = _with_ends(summary["timescales"], summary["intervals"], is_time=True)
    if summary["resolved"] is not None:
        times[2, ~np.array(summary["resolved"], bool)] = np.inf
    times[2, ~(times[0] > 0)] = np.inf
    return times


def shown_timescales(summary: Summary) -> Float[np.ndarray, "3 n"]:
    """The same in `shown_unit`. One that the calibration contradicts has not even a bound."""
    times = model_timescales(summary)
    if calibration := summary["calibration"]:
        times *= calibration["factor"]
        contradicted = np.isnan(np.array(calibration["timescales"], float)) & ~np.isinf(times[2])
        times[1:, contradicted] = [[0], [np.inf]]
    return times


def state_facts(summary: Summary) -> StateFacts | None:
    if not (states := summary["states"]):
        return None
    timed = states["calibrated"] or states

    def read(source: Summary, name: str, is_time: bool = False) -> np.ndarray:
        return _with_ends(source[name], (source["intervals"] or {}).get(name), is_time)

    return StateFacts(
        populations=read(states, "populations"),
        free_energies=read(states, "free_energies"),
        lifetimes=read(timed, "lifetimes", is_time=True),
        passage_times=read(timed, "passage_times", is_time=True),
        rates=np.array(timed["rates"], float),
        descriptions=states["descriptions"],
        pathways=[(each["states"], each["share"]) for each in states["pathways"] or ()],
        unit=shown_unit(summary),
    )


def _with_ends(values: Any, ends: Summary | None, is_time: bool) -> Float[np.ndarray, "3 ..."]:
    stacked = np.full((3, *np.shape(values)), np.nan)
    stacked[0] = np.array(values, float)
    if ends:
        stacked[1:] = np.array([ends["lower"], ends["upper"]], float)
        if is_time:
            stacked[2][np.isnan(stacked[2])] = np.inf
    return stacked
