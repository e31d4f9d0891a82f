"""The top of the report: the answer in words, and what may be wrong with it."""

import numpy as np

from ...._fit.estimate import leading_coordinates
from ...._util.markup import Markup, bullets, join, tag
from ...._util.state_markup import StateFacts, state_name
from ...._util.timescale_markup import (
    bound_phrase,
    interval_phrase,
    percent,
    time_phrase,
    unit_name,
)
from .facts import Summary, shown_timescales, shown_unit, state_facts

_MOST_NAMED = 6
_WIDE = 4  # The ratio between the ends of an interval that is pointed out.


def answer(summary: Summary) -> Markup:
    states = state_facts(summary)
    return join([tag("p", *_processes(summary), class_="lead"), states and _states(states)])


def carriers(summary: Summary) -> list[str] | None:
    """The leading coordinates of each process, if they are known and there are several."""
    if summary["importance"] is None or len(summary["coordinates"]) < 2:
        return None
    shares = np.nan_to_num(np.array(summary["importance"], float))
    return [leading_coordinates(row, summary["coordinates"]) for row in shares]


def _processes(summary: Summary) -> list[object]:
    unit, times = shown_unit(summary), shown_timescales(summary).T
    if not len(times):
        return ["The model has no timescale."]

    def span(time: float) -> str:
        return time_phrase(time, unit, in_sentence=True)

    time, lower, upper = times[0]
    if np.isinf(upper):
        bound = f": its timescale is {bound_phrase(lower, unit, True)}" if lower > 0 else ""
        parts = ["The slowest process is ", tag("strong", "not resolved"), f"{bound}."]
    else:
        parts = ["The slowest process has a timescale of ", tag("strong", span(time))]
        ends = interval_phrase(time, lower, upper, unit)
        parts.append("." if np.isnan(upper) else f", with a 95% interval of {ends}.")
    if named := carriers(summary):
        parts.append(f" The coordinates that carry it: {named[0]}.")
    if len(times) > 1 and np.isinf(times[1, 2]):
        parts.append(" The second slowest is not resolved.")
    elif len(times) > 1:
        parts.append(f" The second slowest takes {span(times[1, 0])}.")
    return parts


def _states(facts: StateFacts) -> Markup:
    lines: list[object] = []
    for i, description in enumerate(facts.descriptions[:_MOST_NAMED]):
        time, lower, upper = facts.lifetimes[:, i]
        if np.isfinite(time) and not np.isinf(upper):
            stay = f"lasts {time_phrase(time, unit=facts.unit, in_sentence=True)}"
        elif lower > 0:
            stay = f"lasts {bound_phrase(lower, facts.unit, in_sentence=True)}"
        else:
            stay = "its lifetime is not resolved"
        text = f" It holds {percent(facts.populations[0, i])} and {stay}."
        name = tag("strong", state_name(i, "State "))
        lines.append(join([name, f": {description}." if description else ".", text]))
    n = len(facts.descriptions)
    more = f" These are the {_MOST_NAMED} largest." * (n > _MOST_NAMED)
    items = tag("ul", *(tag("li", line) for line in lines), class_="states")
    return join([tag("p", f"The samples are divided into {n} metastable states.{more}"), items])


def doubts(summary: Summary) -> Markup:
    """The run's advice and warnings, each once, and the limits that its numbers have."""
    warned = [text for text in summary["warnings"] if text not in summary["advice"]]
    advice = [text for text in summary["advice"] if not any(text in each for each in warned)]
    texts = list(dict.fromkeys([*advice, *warned]))
    for i in np.flatnonzero(np.isinf(shown_timescales(summary)[2])) + 1:
        if not any(f"t{i} " in text and "not resolved" in text for text in texts):
            texts.append(f"t{i} is not resolved, so no estimate of it is shown.")
    texts += _imprecise(summary)
    states = state_facts(summary)
    if states and np.isnan(states.rates).any():
        texts.append(
            "Some rates between the states are not resolved, so the populations may only reflect "
            "where the runs began."
        )
    found = bullets(texts) if texts else tag("p", "The run gave no warning.")
    limits = tag("p", " ".join(_limits(summary)), class_="note")
    heading = tag("h2", "What may be wrong")
    return tag("section", heading, found, limits, id="doubts", class_="warned" if texts else None)


def _imprecise(summary: Summary) -> list[str]:
    texts, crossings = [], summary["crossings"]
    for i, (_, lower, upper) in enumerate(shown_timescales(summary).T):
        if 0 < _WIDE * lower < upper < np.inf:
            cause = f" The runs cross it {crossings[i]:,} times." if crossings else ""
            texts.append(
                f"t{i + 1} is known only roughly: the ends of its interval differ by a factor of "
                f"{upper / lower:,.0f}.{cause} More samples would narrow the interval."
            )
    return texts


def _limits(summary: Summary) -> list[str]:
    limits = []
    if summary["calibration"]:
        limits.append("Times are calibrated by one factor, whose error is not in the intervals.")
    elif shown_unit(summary) is None:
        real = ", which for a molecule is real time only up to a factor" * bool(summary["features"])
        limits.append(f"Times are in {unit_name(None)}: the time unit of the noise{real}.")
    if summary["intervals"] is None:
        limits.append("The timescales have no intervals.")
    elif summary["resolved"] is None:
        limits.append(
            "The basis was not chosen automatically, so the intervals cover sampling error alone. "
            "A poor basis can make timescales far too short."
        )
    limits.append(
        "No fit can see a state that the runs never visited, or a process that the coordinates "
        "do not describe."
    )
    return limits
