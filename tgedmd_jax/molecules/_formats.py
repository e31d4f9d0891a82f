"""Every frame of a trajectory file, in chunks, with the cells and times that it really records.

MDTraj's `iterload` is not used: it drops frames of `.gro`, cannot open some formats, and makes up
the times 0, 1, 2, … where a file has none. Its readers of single formats are, where they are right.
"""

import contextlib
import ctypes
import gzip
import itertools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ._cells import cell_vectors
from ._hdf5 import HDF5, count_frames, hdf5_chunks
from ._mdtraj import import_mdtraj

_NETCDF = (".nc", ".ncdf", ".netcdf")
_RESTARTS = (".rst7", ".restrt", ".inpcrd", ".ncrst")
_MODELS = tuple(f".{name}{gz}" for name in ("pdb", "cif", "mmcif", "pdbx") for gz in ("", ".gz"))
# What `read` returns in each format, in order: positions, times, cell vectors, lengths and angles.
_FIELDS = {
    **dict.fromkeys((".xtc", ".trr"), "xt.v"),
    **dict.fromkeys((".dcd", ".lammpstrj"), "xla"),
    **dict.fromkeys((*_NETCDF, *_RESTARTS, ".dtr"), "xtla"),
    **dict.fromkeys((".crd", ".mdcrd"), "xl"),
    **dict.fromkeys((".xyz", ".xyz.gz"), "x"),
}
ENDINGS = (*_FIELDS, *_MODELS, *HDF5, ".gro", ".gsd")
_COUNTED = (".xtc", ".trr", ".dcd", *_NETCDF, ".dtr")
_MOST_BYTES_AN_ATOM = 100  # In any other format.
# As GROMACS writes it in titles. A bare integer is a count of frames that MDTraj made up.
_TIME = re.compile(rb"\bt= *(-?\d+(?:\.\d*(?:e[-+]?\d+)?|e[-+]?\d+))")


class Chunk(NamedTuple):
    """Frames of all atoms, in nm and ps."""

    positions: Float[np.ndarray, "frames atoms 3"]
    cells: Float[np.ndarray, "frames 3 3"] | None
    times: Float[np.ndarray, " frames"] | None


def read_chunks(path: str, topology: Any, size: int) -> Iterator[Chunk]:
    """All frames, at most `size` at a time."""
    ending = _ending(path)
    if is_read_whole(path):
        return split_chunk(_read_models(path, ending, topology), size)
    if ending in HDF5:
        return itertools.starmap(Chunk, hdf5_chunks(path, size))
    if ending in _FIELDS:
        return _read_fields(path, ending, topology.n_atoms, size)
    return _in_chunks((_gro_frames if ending == ".gro" else _gsd_frames)(path), size)


def is_read_whole(path: str) -> bool:
    return _ending(path) in ("", *_MODELS)


def least_frames(path: str, n_atoms: int) -> int:
    """A quick count of the frames, which is exact if the format allows and otherwise too low."""
    with contextlib.suppress(Exception):  # Reading says what is wrong with a broken file.
        if (ending := _ending(path)) in HDF5:
            return count_frames(path)
        if ending in _COUNTED:
            with _open(path, ending, n_atoms) as file:
                return len(file)
    return os.path.getsize(path) // (_MOST_BYTES_AN_ATOM * (n_atoms + 3))


def trajectory_chunk(trajectory: Any) -> Chunk:
    """The frames of an MDTraj trajectory. Integer times are made up by MDTraj, and are dropped."""
    cells = cell_vectors(trajectory.unitcell_lengths, trajectory.unitcell_angles)
    times = trajectory.time if trajectory.time.dtype.kind == "f" else None
    return Chunk(trajectory.xyz, cells, times)


def split_chunk(chunk: Chunk, size: int) -> Iterator[Chunk]:
    for start in range(0, len(chunk.positions), size):
        yield take_frames(chunk, slice(start, start + size))


def take_frames(chunk: Chunk, rows: Any) -> Chunk:
    return Chunk(chunk.positions[rows], *(None if a is None else a[rows] for a in chunk[1:]))


def _ending(path: str) -> str:
    name = os.path.normpath(path).lower()
    return next((ending for ending in ENDINGS if name.endswith(ending)), "")


def _open(path: str, ending: str, n_atoms: int) -> Any:
    reader = import_mdtraj().formats.registry.FormatRegistry.fileobjects[ending]
    options = {"n_atoms": n_atoms} if ending in (".crd", ".mdcrd") else {}
    with _stdout_silenced() if ending == ".dcd" else warnings.catch_warnings(action="ignore"):
        return reader(path, mode="r", **options)


def _read_fields(path: str, ending: str, n_atoms: int, size: int) -> Iterator[Chunk]:
    is_scaled = ending == ".lammpstrj" and _has_scaled_positions(path)
    with _open(path, ending, n_atoms) as file:
        to_nm = 0.1 if file.distance_unit.startswith("angstrom") else 1.0
        # With `atom_indices`, a TRR frame that has no positions gets those of the frame before.
        options = {"atom_indices": slice(None)} if ending == ".trr" else {}
        while True:
            read = file.read() if ending in _RESTARTS else file.read(n_frames=size, **options)
            found = dict(zip(_FIELDS[ending], read if isinstance(read, tuple) else [read]))  # noqa: B905
            if len(found["x"]) == 0:
                return
            # NetCDF masks what was never written.
            found = {
                k: np.ma.filled(v, np.nan)
                for k, v in found.items()
                if k in "xtvla" and v is not None
            }
            cells = found["v"] if "v" in found else cell_vectors(found.get("l"), found.get("a"))
            positions = found["x"] @ cells if is_scaled else found["x"]
            chunk = Chunk(
                positions * to_nm, None if cells is None else cells * to_nm, found.get("t")
            )
            yield _with_positions(chunk) if ending == ".trr" else chunk
            if ending in _RESTARTS:
                return


def _with_positions(chunk: Chunk) -> Chunk:
    """Drop the frames of a TRR file that hold only velocities or forces."""
    positions, times = chunk.positions, np.asarray(chunk.times)
    is_new = (positions[1:] != positions[:-1]).any(axis=(1, 2)) | (times[1:] == times[:-1])
    return take_frames(chunk, np.r_[positions[0].any(), is_new])


def _has_scaled_positions(path: str) -> bool:
    """Whether a LAMMPS dump holds fractions of the box, which MDTraj would take for Å."""
    with open(path, "rb") as file:
        columns = b"".join(itertools.islice(file, 8, 9)).split()
    return b"x" not in columns and (
        b"xs" in columns or (b"xsu" in columns and b"xu" not in columns)
    )


def _in_chunks(frames: Iterator[tuple[Any, Any, float | None]], size: int) -> Iterator[Chunk]:
    while some := list(itertools.islice(frames, size)):
        positions, cells, times = zip(*some, strict=True)
        yield Chunk(
            np.array(positions), np.array(cells), None if None in times else np.array(times)
        )


def _gro_frames(path: str) -> Iterator[tuple[np.ndarray, np.ndarray, float | None]]:
    """Read a .gro file. MDTraj would hold it all in memory, and read the time 1.5e+06 as 1.5."""
    with open(path, "rb") as file:
        for title in file:
            count = file.readline()
            if not (title + count).strip():
                continue
            *lines, box = itertools.islice(file, int(count) + 1)
            if len(lines) < int(count):
                raise ValueError("its last frame is not whole")
            # The format's precision is free, and shows in the distance between decimal points.
            point = lines[0].index(b".", 20)
            width = lines[0].index(b".", point + 1) - point
            text = np.array([line[20 : 20 + 3 * width] for line in lines], f"S{3 * width}")
            cell = np.zeros(9)
            cell[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(box.split())]] = list(map(float, box.split()))
            positions = text.view(f"S{width}").astype(np.float32).reshape(-1, 3)
            yield positions, cell.reshape(3, 3), _title_time(title)


def _title_time(title: bytes) -> float | None:
    found = _TIME.findall(title)
    return float(found[-1]) if found else None


def _gsd_frames(path: str) -> Iterator[tuple[np.ndarray, np.ndarray, None]]:
    """Read a .gsd file. MDTraj would transpose a tilted box, and take steps for times."""
    import gsd.hoomd

    with gsd.hoomd.open(path, "r") as file:
        for frame in file:
            lx, ly, lz, xy, xz, yz = frame.configuration.box
            cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
            yield frame.particles.position, cell, None


def _read_models(path: str, ending: str, topology: Any) -> Chunk:
    """Read a file in a format that MDTraj can only load whole, such as PDB."""
    md = import_mdtraj()
    load: Callable[..., Any] = (
        md.formats.registry.FormatRegistry.loaders[ending] if ending else md.load
    )
    trajectory = load(path, no_boxchk=True) if ending else load(path, top=topology)
    chunk = trajectory_chunk(trajectory)._replace(times=None)
    if ending not in (".pdb", ".pdb.gz"):
        return chunk
    # GROMACS gives each model a time and a cell. MDTraj keeps only the last cell.
    with (gzip.open if ending.endswith("gz") else open)(path, "rb") as file:
        lines = [line for line in file if line.startswith((b"CRYST1", b"TITLE"))]
    times = [
        _title_time(line) for line in lines if line.startswith(b"TITLE") and _TIME.search(line)
    ]
    edges = list(itertools.pairwise((6, 15, 24, 33, 40, 47, 54)))
    cells = np.array([[float(s[a:b]) for a, b in edges] for s in lines if s.startswith(b"CRYST1")])
    if len(cells) == len(trajectory):
        chunk = chunk._replace(cells=cell_vectors(cells[:, :3] / 10, cells[:, 3:]))
    return chunk._replace(times=np.array(times)) if len(times) == len(trajectory) else chunk


@contextlib.contextmanager
def _stdout_silenced() -> Iterator[None]:
    """Hide what MDTraj's DCD reader prints each time that it opens a file."""
    if os.name != "posix" or sys.stdout is None:
        yield
        return
    flush = ctypes.CDLL(None).fflush
    sys.stdout.flush()
    flush(None)
    saved = os.dup(1)
    try:
        with open(os.devnull, "w") as null:
            os.dup2(null.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(saved, 1)
        os.close(saved)
