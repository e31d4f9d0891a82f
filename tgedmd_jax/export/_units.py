"""Units of length: that of a model's coordinates, and that of PLUMED's input."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from ._coordinates import Coordinate

_CLOSEST = 0.07  # In nm. No two atoms come closer.


class Unit(NamedTuple):
    name: str  # As PLUMED's UNITS spells it.
    nm: float


NM, _ANGSTROM = Unit("nm", 1.0), Unit("A", 0.1)
_NAMED = {
    "nm": NM,
    **dict.fromkeys(("a", "å", "angstrom", "angstroms", "ångström"), _ANGSTROM),
    "bohr": Unit("Bohr", 0.052917721067),
    "um": Unit("um", 1000.0),
}


def read_unit(name: str, value: Any) -> Unit:
    """A unit from its name or its length in nm, as PLUMED takes them. None stands for nm."""
    word = "nm" if value is None else str(value).strip().lower()
    if word in _NAMED:
        return _NAMED[word]
    try:
        size = float(word)
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise ValueError(
            f"`{name}` is {value!r:.100}. Pass nm, A, Bohr or um, or the unit's length in nm."
        )
    return next((each for each in _NAMED.values() if each.nm == size), Unit(repr(size), size))


def with_unit(coordinates: Sequence[Coordinate], table_unit: Any) -> list[Coordinate]:
    """The coordinates, with their lengths in the stated unit."""
    nm = read_unit("table_unit", table_unit).nm
    return [dataclasses.replace(each, unit=nm) if each.is_length else each for each in coordinates]


def warn_of_doubtful_unit(coordinates: Sequence[Coordinate], table_unit: Any) -> None:
    """Warn if the sampled distances contradict the stated unit, or if none is and they may be Å."""
    distances = [each for each in coordinates if each.kind == "distance"]
    if not distances:
        return
    least = min(distances, key=lambda each: each.low)
    sampled = f"The distance {least.name} was sampled from {least.low:.3g} to {least.high:.3g}"
    if table_unit is None and least.low * _ANGSTROM.nm > _CLOSEST:
        warnings.warn(
            f"{sampled}, which is taken to be in nm. If it is in Å, the variable will be a "
            'constant. Say which with `table_unit="nm"` or `table_unit="A"`.',
            stacklevel=2,
        )
    elif least.unit < 1 and least.low * least.unit < _CLOSEST:
        warnings.warn(
            f"{sampled}. In the unit {table_unit}, that is closer than atoms come. Check "
            "`table_unit`.",
            stacklevel=2,
        )


def check_labels(coordinates: Sequence[Coordinate], table_unit: Any, engine: Unit) -> None:
    """Labels are never converted, since it is not known which of them are lengths."""
    labels = [each.name for each in coordinates if each.kind == "label"]
    table = read_unit("table_unit", table_unit)
    has_lengths = any(each.is_length for each in coordinates)
    if not labels or table == engine or (table_unit is None and not has_lengths):
        return
    cause = (
        f"The table's lengths are in {table.name} and PLUMED's in {engine.name}, but labels such "
        f"as {labels[0]!r:.100} are not converted, since it is not known which are lengths."
    )
    if not has_lengths:
        raise ValueError(
            f"{cause} Give the atoms of each distance in `coordinates`. Or run PLUMED under UNITS "
            f'LENGTH={table.name}, and pass `length_unit="{table.name}"`.'
        )
    warnings.warn(f"{cause} Define any that is a length in {table.name}.", stacklevel=2)
