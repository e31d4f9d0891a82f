"""Checks of the numbers that describe a system or a run."""

import math
import operator
from typing import Any


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, not {value!r}.") from None
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}, not {number}.")
    return number


def positive(name: str, value: Any) -> float:
    """`value` as a finite number above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be one plain number, not {value!r}.") from None
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {number}.")
    return number
