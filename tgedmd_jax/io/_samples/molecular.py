"""Torsions and distances from molecular dynamics files, and structures back into files."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._samples.samples import Samples, source_frames
from ...molecules import feature_samples, write_structures
from ...molecules._clocks import usual_spacing
from ...molecules._formats import ENDINGS
from ...molecules._topology import DISTANCES, TORSIONS
from .options import NOISE, Options
from .sources import Source, is_array_file

_TABLES_TOO = (".xyz", ".xyz.gz", ".crd")  # People also give these endings to plain columns.


def is_molecular(options: Options, files: Sequence[str]) -> bool:
    flags = options.given("top", "torsions", "distances", "temperature")
    if flags and (arrays := [name for name in files if is_array_file(name)]):
        raise ValueError(f"{flags[0]} is for molecular trajectories, not {arrays[0]}. Drop it.")
    endings = tuple(set(ENDINGS) - set(_TABLES_TOO if options.given(*NOISE) else ()))
    return bool(flags) or any(os.path.normpath(name).lower().endswith(endings) for name in files)


def read_molecular(options: Options, files: Sequence[str]) -> tuple[Samples, float | None]:
    """The samples without weights, and the time between frames if the files record it."""
    if flags := options.given(*NOISE, "drift", "periodic"):
        raise ValueError(
            f"{flags[0]} does not apply to torsions and distances, which know their periods and "
            "get their diffusion from the atoms. Drop it, and pass `temperature` and `friction`."
        )
    samples = feature_samples(
        files,
        torsions=_selection("torsions", options.torsions, TORSIONS, 4),
        distances=_selection("distances", options.distances, DISTANCES, 2),
        columns=options.columns,
        topology=options.top,
        temperature=options.temperature,
        friction=options.friction,
        skip=options.skip,
        stride=options.stride,
        dt=options.dt,
        lagged=options.lagged,
    )
    spacings = (usual_spacing(np.asarray(times) / options.stride) for times in samples.times or ())
    return samples, next(filter(None, spacings), None)


def _selection(name: str, value: Any, known: Iterable[str], width: int) -> Any:
    """The argument as `feature_samples` takes it: with a file's rows in place of its path."""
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


def write_state_structures(
    states: Any, samples: Samples, files: Sequence[str], top: Any, folder: str | Path
) -> list[Path]:
    """A PDB file for each state, if these samples were read from molecular `files`."""
    if source_frames(samples) is None:
        return []
    return write_structures(states, samples, files, folder, topology=top)
