"""Which columns of the files are the coordinates, and which of them are periodic."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._samples.labels import coordinate_periods
from ..._samples.samples import Samples
from ..._util.checks import CHUNK_ENTRIES
from .._tables.table import Table, clock_columns
from .bookkeeping import column_roles
from .clocks import counts_rows
from .dynamics import columns_in_use
from .options import Options, as_words, positive_number
from .sources import Source

_EDGE = 0.02  # The share of a turn within which values count as reaching its ends.


def choose_columns(options: Options, sources: Sequence[Source]) -> list[list[int]]:
    """The coordinates' columns in each file."""
    chosen = [_coordinates(options, source) for source in sources]
    if not options.columns:
        _warn_of_doubtful(sources[0], chosen[0])
        return _matched(sources, chosen)
    _check_same_names(sources, chosen)
    return chosen


def _coordinates(options: Options, source: Source) -> list[int]:
    if len(source.shape) not in (1, 2):
        raise ValueError(
            f"{source.name} has shape {source.shape}. Save a trajectory as (m, d), with a row for "
            "each sample, in a file of its own."
        )
    if options.columns:
        columns = source.indices(*options.columns)
        if len(set(columns)) < len(columns):
            raise ValueError("`columns` names a column twice. Name each once.")
        return columns
    if source.shape[-1] > max(100, 20 * source.shape[0]) and len(source.shape) == 2:
        raise ValueError(
            f"{source.name} has shape {source.shape}, so it looks transposed. Save it with a row "
            "for each sample."
        )
    others = columns_in_use(options, source) | set(clock_columns(source.names))
    others |= set(source.content.derived if isinstance(source.content, Table) else ())
    if options.umbrellas and counts_rows(source):
        others.add(0)  # WHAM's series have no names, and start with the time.
    roles = column_roles(source)
    # The `bias` and the `rbias` of one action are one potential, so either accounts for both.
    used = {source.names[k].rsplit(".", 1)[0] for k in others if roles.get(k) == "bias"}
    has_bias = not options.umbrellas and any(
        role == "bias" and source.names[k].rsplit(".", 1)[0] not in used
        for k, role in roles.items()
    )
    others |= {k for k, role in roles.items() if role != "doubtful"}
    columns = [k for k in range(len(source.names)) if k not in others]
    if not columns or has_bias or (len(columns) > 1 and columns[0] == 0 and counts_rows(source)):
        raise ValueError(
            f"It is not clear which columns of {source.name} are coordinates. Pass `columns` with "
            f"some of: {' '.join(source.names[:40])}."
        )
    return columns


def _warn_of_doubtful(source: Source, columns: Sequence[int]) -> None:
    roles = column_roles(source)
    if names := [source.names[k] for k in columns if k in roles]:
        warnings.warn(
            f"The column(s) {', '.join(names[:20])} of {source.name} are taken for coordinates, "
            "but Colvars gives such names to velocities and to the energies of biases. Pass "
            "`columns` to say which are coordinates.",
            stacklevel=2,
        )


def _matched(sources: Sequence[Source], chosen: Sequence[list[int]]) -> list[list[int]]:
    """Each file's columns in the order of the first file's, by name."""
    names = [[s.names[k] for k in columns] for s, columns in zip(sources, chosen, strict=True)]
    for source, own in zip(sources, names, strict=True):
        if sorted(map(str.casefold, own)) != sorted(map(str.casefold, names[0])):
            raise ValueError(
                f"{source.name} has the columns {own[:20]}, but {sources[0].name} has "
                f"{names[0][:20]}. Pass `columns` with those that all files have."
            )
    return [
        columns if own == names[0] else source.indices(*names[0])
        for source, columns, own in zip(sources, chosen, names, strict=True)
    ]


def _check_same_names(sources: Sequence[Source], chosen: Sequence[list[int]]) -> None:
    """Check that `columns` picks the same quantities from every file."""
    wanted, has_warned = [sources[0].names[k] for k in chosen[0]], False
    for source, columns in zip(sources, chosen, strict=True):
        own = [source.names[k] for k in columns]
        lost = [
            name
            for name, other in zip(wanted, own, strict=False)
            if name.casefold() != other.casefold() and not (name.isdigit() or other.isdigit())
        ]
        if not lost and len(own) == len(wanted):
            continue
        text = f"`columns` picks {wanted[:20]} from {sources[0].name}, but {own[:20]} from "
        if len(own) != len(wanted) or not set(lost).isdisjoint(source.names):
            raise ValueError(f"{text}{source.name}. Give each column by its full name.")
        if not has_warned:
            warnings.warn(f"{text}{source.name}. Are these the same quantities?", stacklevel=2)
            has_warned = True


def read_periods(
    periodic: Any, sources: Sequence[Source], chosen: Sequence[list[int]]
) -> list[float]:
    """Each coordinate's period, or 0, from what the files state and what `periodic` adds."""
    periods = [0.0] * len(chosen[0])
    for source, columns in zip(sources, chosen, strict=True):
        stated = source.content.periods if isinstance(source.content, Table) else {}
        for k, column in enumerate(columns):
            period = stated.get(source.names[column], periods[k])
            if periods[k] and not math.isclose(period, periods[k], rel_tol=1e-4):
                raise ValueError(
                    f"{source.name} gives {source.names[column]!r} the period {period:g}, and an "
                    f"earlier file {periods[k]:g}. Correct its `#! SET` lines."
                )
            periods[k] = period
    turn = max(s.content.turn if isinstance(s.content, Table) else math.tau for s in sources)
    if periodic is True:
        return [period or turn for period in periods]
    if (named := _named_periods(periodic)) is None:
        return [period or 0.0 for period in coordinate_periods(periodic, len(periods))]
    for name, period in named:
        columns = set(sources[0].indices(name))
        places = [k for k, column in enumerate(chosen[0]) if column in columns]
        if not places:
            raise ValueError(f"`periodic` names {name!r}, which is no coordinate. See `columns`.")
        for k in places:
            if period is True:
                periods[k] = periods[k] or turn
            else:
                periods[k] = positive_number(f"In `periodic`, the period of {name!r}", period)
    return periods


@np.errstate(over="ignore")
def check_periods(samples: Samples) -> None:
    """Warn of angles that have no period, or the period of another unit."""
    x = np.asarray(samples[:: 1 + len(samples) * samples.dim // CHUNK_ENTRIES].x, float)
    low, high = x.min(axis=0), x.max(axis=0)
    periods = np.array([period or 0.0 for period in samples.periods])

    def warn(found: np.ndarray, fault: str, turn: float) -> None:
        if names := [samples.names[k] for k in np.flatnonzero(found)]:
            warnings.warn(
                f"The coordinate(s) {', '.join(map(repr, names[:20]))} {fault}. If these are "
                f"angles in {'degrees' if turn == 360 else 'radians'}, pass `periodic` with each, "
                f"as COLUMN{'=360' * (turn == 360)}.",
                stacklevel=3,
            )

    for turn in (math.tau, 360.0):
        # Values that reach both ends of a turn, and never pass them, have been wrapped.
        spans = (high - low > (1 - _EDGE) * turn) & (high - low < 1.001 * turn)
        aligned = np.minimum(np.abs(low), np.abs(low + turn / 2)) < _EDGE * turn
        fault = f"fill a range of just {turn:.4g}, but are not treated as periodic"
        warn((periods == 0) & spans & aligned, fault, turn)
        if turn == math.tau:
            warn((periods == 360) & spans & aligned, "fill just 2π of their period of 360", turn)
    in_degrees = np.maximum(-low, high) > 3 * math.tau
    warn(np.isclose(periods, math.tau) & in_degrees, "reach far beyond their period of 2π", 360.0)


def _named_periods(periodic: Any) -> list[tuple[str, Any]] | None:
    """Each column that `periodic` names, with its period or with True for the default period.

    The result is None if `periodic` has one of the forms that `Samples` takes.
    """
    if isinstance(periodic, Mapping):
        return [(str(name), period) for name, period in periodic.items()]
    words = as_words(periodic)
    if not (words or periodic is None or np.size(periodic) == 0):
        return None
    pairs = [word.rsplit("=", 1) if "=" in word else (word, "") for word in words]
    return [(name, period or True) for name, period in pairs]
