"""The time of each row of a table or an array."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._samples.clock import even_step, read_clock, require_one_spacing
from ..._util.units import EXPONENTS
from .._tables.table import Table, clock_columns, counts_steps
from .sources import Source

_UNIT = re.compile(r"t(?:ime)?[\s_/(（\[]+([fpnuµμm]?s|\\\S{1,8}s)\b.*", re.IGNORECASE)
_LATEST = 1e20

Times = list[Float[np.ndarray, " _"]]


class Clocks(NamedTuple):
    """The times of the kept rows, the distinct time steps of the files, and their unit."""

    times: Times | None
    spacings: tuple[float, ...] = ()
    unit: str | None = None


def read_clocks(sources: Sequence[Source], chosen: Sequence[list[int]], dt: float | None) -> Clocks:
    """Read the times of all files, in the unit of the first file or in that of `dt`.

    `chosen` has the columns of the coordinates in each file.
    """
    columns = [_clock_column(source, own) for source, own in zip(sources, chosen, strict=True)]
    if None not in (timed := list(map(_time_column, sources))):
        columns = timed  # Steps are the clock only where some file has nothing better.
    stamps, unit = _comparable_stamps(sources, columns, warn=dt is None)
    stamps, spacings, is_even = _undo_rounding(stamps) if stamps else (None, (), False)
    if dt is not None:
        require_one_spacing(spacings)
        if stamps and spacings:
            stamps = [own * (dt / spacings[0]) for own in stamps]
        else:
            stamps = [dt * np.arange(source.shape[0]) for source in sources]
    elif is_even and not clock_columns(sources[0].names):
        return Clocks(None)  # A counter without a name tells nothing that the rows do not.
    times = stamps and [own[source.rows] for own, source in zip(stamps, sources, strict=True)]
    return Clocks(times, spacings, unit)


@np.errstate(over="ignore", invalid="ignore")
def counts_rows(source: Source) -> bool:
    """Whether the first column rises in even steps, like an index or an unnamed time."""
    if len(source.shape) != 2 or source.shape[0] < 10:
        return False
    first = source.values[:1000, 0].astype(float)
    steps = first[1:] - first[:-1]
    if np.count_nonzero(steps > 0) < 0.9 * len(steps):
        return False
    # Rounding may halve or double a step, but leaves only a few sizes. Sorted samples have many.
    return len(np.unique(np.round(20 * steps[steps > 0] / np.nanmedian(steps)))) <= 4


def _clock_column(source: Source, coordinates: Sequence[int]) -> int | None:
    if isinstance(source.content, Table) and (clocks := clock_columns(source.names)):
        return clocks[0]
    return 0 if 0 not in coordinates and counts_rows(source) else None


def _time_column(source: Source) -> int | None:
    """The first column that is named as a time, and in which time passes."""
    named = (k for k in clock_columns(source.names) if not counts_steps(source.names[k]))
    return next((k for k in named if (source.values[1:, k] > source.values[:-1, k]).any()), None)


def _comparable_stamps(
    sources: Sequence[Source], columns: Sequence[int | None], *, warn: bool
) -> tuple[Times | None, str | None]:
    """Every file's times in one unit, and the name of that unit if a file states it.

    Both are None if the files' times cannot be compared.
    """
    stamps, units, fault = [], [], None
    for source, column in zip(sources, columns, strict=True):
        if column is None:
            fault = f"{source.name} records no times, though other files do."
            continue
        stamps.append(np.asarray(source.values[:, column], float))
        units.append(_unit(source.names[column]))
        if not (sound := np.abs(stamps[-1]) < _LATEST).all():
            place = dataclasses.replace(source, rows=slice(None)).name_rows([int(sound.argmin())])
            fault = f"The time in {place} is no number, or is far too large."
        elif (units[-1] == "steps") != (units[0] == "steps"):
            fault = f"One of {sources[0].name} and {source.name} counts steps, and the other time."
    if fault:
        if warn and any(clock_columns(source.names) for source in sources):
            warnings.warn(
                f"{fault} So all rows are taken to be equally far apart. If they are, pass `dt`; "
                "if not, do not use a lag time.",
                stacklevel=2,
            )
        return None, None
    unit = next(filter(None, units), None)
    for k, own in enumerate(units):
        if unit and own and own != unit:
            stamps[k] = stamps[k] * 10.0 ** (EXPONENTS[own] - EXPONENTS[unit])
    return stamps, unit


def _unit(name: str) -> str | None:
    if counts_steps(name):
        return "steps"
    match = _UNIT.fullmatch(name)
    # All other spellings are of µs, which GROMACS writes with Grace's escapes.
    return match and (match[1].lower() if match[1].lower() in EXPONENTS else "µs")


def _undo_rounding(stamps: Times) -> tuple[Times, tuple[float, ...], bool]:
    """The times before they were rounded, their distinct steps, and whether there is just one."""
    if step := even_step(stamps):
        return stamps, (step,), True
    try:
        # Row numbers stand in for the states: the table has dropped the repeated rows already.
        clock = read_clock(tuple(np.arange(len(own))[:, None] for own in stamps), tuple(stamps))
    except ValueError:  # Whatever needs a lag will refuse these times, and say why.
        return stamps, (), False
    joined = np.concatenate(stamps)[np.searchsorted(clock.runs, clock.runs)] + clock.times
    times = np.split(joined, np.cumsum([len(own) for own in stamps])[:-1])
    return times, clock.spacings if len(joined) > len(times) else (), bool(even_step(times))
