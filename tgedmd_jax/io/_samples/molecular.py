"""Torsions, distances and contacts from molecular dynamics files."""

import inspect
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._samples.rounded_times import usual_spacing
from ..._samples.samples import Samples
from ...molecules._formats import ENDINGS
from ...molecules._samples import read_share
from ...molecules._topology import DISTANCES, TORSIONS
from .options import DECLARED, NOISE, Options
from .sources import Source, is_array_file

_TABLES_TOO = (".xyz", ".xyz.gz", ".crd")  # People also give these endings to plain columns.


def is_molecular(options: Options, files: Sequence[str]) -> bool:
    flags = options.given(*(name for name in DECLARED if DECLARED[name]["group"] == "molecules"))
    if flags and (arrays := [name for name in files if is_array_file(name)]):
        raise ValueError(f"{flags[0]} is for molecular trajectories, not {arrays[0]}. Drop it.")
    endings = tuple(set(ENDINGS) - set(_TABLES_TOO if options.given(*NOISE) else ()))
    return bool(flags) or any(os.path.normpath(name).lower().endswith(endings) for name in files)


def read_molecular(
    options: Options, files: Sequence[str], share: slice
) -> tuple[Samples, float | None]:
    """The samples of a share of the files, without weights, and any time between their frames."""
    if flags := options.given(*NOISE, "drift", "periodic"):
        raise ValueError(
            f"{flags[0]} does not apply to torsions and distances, whose periods are known and "
            "whose diffusion comes from the atoms. Drop it; `temperature` and `friction` set that "
            "diffusion."
        )
    # An option is passed on as soon as `read_share` has an argument of its name.
    names = DECLARED.keys() & inspect.signature(read_share).parameters.keys()
    keywords = {name: getattr(options, name) for name in names}
    keywords["torsions"] = _selection("torsions", options.torsions, TORSIONS, 4)
    keywords["distances"] = _selection("distances", options.distances, DISTANCES, 2)
    samples = read_share(share, files, **keywords)
    spacings = (usual_spacing(np.asarray(times) / options.stride) for times in samples.times or ())
    return samples, next(filter(None, spacings), None)


def _selection(name: str, value: Any, known: Iterable[str], width: int) -> Any:
    """The value of `torsions` or `distances`, with a file's atom indices in place of its path."""
    if not isinstance(value, str) or value in known:
        return value
    if not os.path.exists(value):
        if value.lower() in known:
            return value
        raise ValueError(f"`{name}` {value}: pass {', '.join(known)}, or a file of atom indices.")
    rows = np.atleast_2d(Source.read(value).select())
    if rows.shape[1:] != (width,) or (rows % 1).any():
        count = "four" if width == 4 else "two"
        raise ValueError(f"`{name}` {value}: write {count} atom indices in each row, from 0.")
    return rows.clip(-1e15, 1e15).astype(int)
