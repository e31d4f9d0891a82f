"""Formatting of times, in the unit that makes them easiest to read."""

import math

EXPONENTS = {"fs": -15, "ps": -12, "ns": -9, "µs": -6, "ms": -3, "s": 0}


def readable_unit(time: float, unit: str | None) -> tuple[float, str | None]:
    """A factor and a unit in which this time is from 1 to 1,000. Only SI units are changed."""
    if unit not in EXPONENTS or not 0 < time < math.inf:
        return 1.0, unit
    seconds = math.log10(time) + EXPONENTS[unit] + 1e-9
    best = max(
        (name for name in EXPONENTS if EXPONENTS[name] <= seconds),
        key=EXPONENTS.__getitem__,
        default="fs",
    )
    return 10.0 ** (EXPONENTS[unit] - EXPONENTS[best]), best


def time_text(time: float, unit: str | None, digits: int = 4) -> str:
    """Format a time with its unit, such as "9.79 ns" for 9,790 ps, or "12 rows"."""
    factor, name = readable_unit(time, unit)
    number = f"{float(f'{factor * time:.{digits}g}'):g}"
    name = "row" if name == "rows" and number == "1" else name
    return f"{number} {name}" if name and math.isfinite(time) else number


def time_cell(time: float, unit: str | None) -> str:
    """Format a time for a table. A unit that is not SI goes in the title instead: see `in_unit`."""
    return time_text(time, unit) if unit in EXPONENTS and time else f"{time:.4g}"


def in_unit(unit: str | None) -> str:
    return "" if unit is None or unit in EXPONENTS else f" in {unit}"
