"""Frames in chunks, from an MDTraj trajectory or from a file."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._topology import as_topology, import_mdtraj

# For other formats MDTraj makes up the times 0, 1, 2, …
_FORMATS_WITH_TIME = (".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".h5", ".dtr")
# MDTraj's readers hold every atom of a chunk before they pick some.
_ATOMS_PER_READ = 2**22


class Frames(NamedTuple):
    """`numbers` counts frames from 0 in their source."""

    positions: Float[np.ndarray, "frames atoms 3"]
    boxes: Float[np.ndarray, "frames 3 3"] | None
    numbers: Int[np.ndarray, " frames"]


def frame_spacing(path: str | os.PathLike[str], topology: Any = None) -> float | None:
    """The time in ps between the first frames of a file, or `None` if it records none.

    DCD files, for one, give `None`. `topology` is needed where the file does not list its atoms.
    """
    topology = as_topology(path if topology is None else topology)
    check_matches(path, topology)
    if not os.fspath(path).endswith(_FORMATS_WITH_TIME):
        return None
    first = next(_load(path, topology, chunk=16, atom_indices=[0]))
    steps = np.diff(first.time.astype(np.float64))
    return float(np.median(steps)) if len(steps) and np.median(steps) > 0 else None


def check_matches(source: Any, topology: Any) -> None:
    """Refuse a source with another number of atoms. Reading only some atoms would not notice."""
    is_file = isinstance(source, str | os.PathLike)
    first = next(_load(source, topology, chunk=1), None) if is_file else source
    if first is None:
        raise ValueError(f"{source} has no frames. Was the run cut short?")
    if first.n_atoms != topology.n_atoms:
        raise _mismatch(source if is_file else "A trajectory", topology)


def read_frames(
    source: Any, topology: Any, atoms: Int[np.ndarray, " n"], skip: int, stride: int, size: int
) -> Iterator[Frames]:
    """The frames `skip::stride` of some atoms, given in ascending order, at most `size` a time."""
    start = 0
    # Skipping and striding are done here: in `iterload` they depend on the format.
    for positions, boxes in _chunks(source, topology, atoms, size * stride):
        numbers = np.arange(start, start + len(positions))
        start += len(positions)
        kept = (numbers >= skip) & ((numbers - skip) % stride == 0)
        if kept.any():
            yield Frames(positions[kept], None if boxes is None else boxes[kept], numbers[kept])


def _chunks(
    source: Any, topology: Any, atoms: Int[np.ndarray, " n"], size: int
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    if isinstance(source, str | os.PathLike):
        size = max(1, min(size, _ATOMS_PER_READ // topology.n_atoms))
        for chunk in _load(source, topology, chunk=size, atom_indices=atoms):
            yield chunk.xyz, chunk.unitcell_vectors
        return
    boxes = source.unitcell_vectors
    for start in range(0, len(source), size):
        part = slice(start, start + size)
        yield source.xyz[part, atoms], None if boxes is None else boxes[part]


def _load(path: Any, topology: Any, **options: Any) -> Iterator[Any]:
    if not os.path.exists(path):
        raise ValueError(f"{path} does not exist. Check the path.")
    chunks = import_mdtraj().iterload(os.fspath(path), top=topology, **options)
    try:
        yield from chunks
    # MDTraj's readers fail with whatever exception the broken frame happens to cause.
    except Exception as error:
        if "xyz must be shape" in str(error):
            raise _mismatch(path, topology) from error
        raise ValueError(
            f"{path} cannot be read as a trajectory ({error}). If a killed job cut it, "
            "write its whole frames to a new file."
        ) from error


def _mismatch(name: Any, topology: Any) -> ValueError:
    return ValueError(
        f"{name} does not match the topology: it does not have its {topology.n_atoms} atoms. Give "
        "the topology of exactly the atoms that were saved (often without water or hydrogens)."
    )
