"""Times and the table of timescales as HTML. An unresolved time is shown only by its bound."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .markup import Markup, html_table, join, tag
from .units import EXPONENTS, readable_unit

_UNIT_NAMES = {None: "model time", "file's unit": "the files' unit of time"}
_UNIT_NAMES["unit of --dt"] = "the unit of --dt"


def unit_name(unit: str | None) -> str:
    """The unit as it reads after "in". None is the time unit of the noise."""
    return _UNIT_NAMES.get(unit, unit or "")


def rounded(value: float, digits: int = 3) -> str:
    """A number to a few digits, as in "8,010", "0.0213" or "4.2e-09"."""
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:g}"


def percent(share: float) -> str:
    """A share in percent. One that is not quite whole is not rounded up to 100%."""
    if 0.9995 <= share < 1:
        return "> 99.9%"
    return f"{100 * share:.1f}%" if 0.01 <= share < 1 else f"{rounded(100 * share, 2)}%"


def time_phrase(time: float, unit: str | None, in_sentence: bool = False) -> str:
    """A time, as in "7.1 ns". Outside a sentence, a caption must name any unit but SI."""
    factor, name = readable_unit(time, unit)
    text = rounded(factor * time)
    if name in EXPONENTS or (in_sentence and name == "rows"):
        return f"{text} {'row' if (text, name) == ('1', 'rows') else name}"
    return f"{text} (in {unit_name(unit)})" if in_sentence else text


def interval_phrase(time: float, lower: float, upper: float, unit: str | None) -> str:
    """The interval of a time, in the unit of that time, as in "0.71 to 1.2 ns"."""
    factor, name = readable_unit(time, unit)
    return f"{rounded(factor * lower)} to {rounded(factor * upper)}" + f" {name}" * (
        name in EXPONENTS
    )


def bound_phrase(lower: float, unit: str | None, in_sentence: bool = False) -> str:
    """A positive lower bound, which is rounded down so that it stays one."""
    step = 10.0 ** (math.floor(math.log10(lower)) - 2)
    return f"at least {time_phrase(math.floor(lower / step + 1e-6) * step, unit, in_sentence)}"


def with_unit(caption: str, unit: str | None) -> str:
    return caption if unit in EXPONENTS else f"{caption}, in {unit_name(unit)}"


def with_range(value: str, interval: str | None) -> Markup:
    return join([value, interval and tag("span", interval, class_="range")])


def time_cell(time: float, lower: float, upper: float, unit: str | None) -> Markup:
    """A time above its interval. NaN ends mean no interval, and an infinite one not resolved."""
    if math.isinf(upper) or not 0 < time < math.inf:
        bound = bound_phrase(lower, unit) if 0 < lower < math.inf else None
        return with_range(tag("span", "not resolved", class_="open"), bound)
    ends = None if math.isnan(lower + upper) else interval_phrase(time, lower, upper, unit)
    return with_range(time_phrase(time, unit), ends)


def timescale_table(
    caption: str,
    times: Float[np.ndarray, "3 n"],
    unit: str | None,
    more: Mapping[str, Sequence[object]],
) -> Markup:
    """The table of the timescales, their lower and their upper ends, with `more` columns."""
    cells = [time_cell(time, lower, upper, unit) for time, lower, upper in times.T]
    names = [f"t{i + 1}" for i in range(len(cells))]
    rows = zip(names, cells, *more.values(), strict=True)
    return html_table(with_unit(caption, unit), ["", "timescale", *more], rows)
