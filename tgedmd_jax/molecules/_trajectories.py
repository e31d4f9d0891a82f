"""The frames of an MDTraj trajectory or of a file: each once, and with its true time."""

import functools
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._samples.rounded_times import true_times, uneven_steps, usual_spacing
from ._formats import (
    ENDINGS,
    Chunk,
    is_read_whole,
    least_frames,
    read_chunks,
    split_chunk,
    take_frames,
    trajectory_chunk,
)
from ._loading import as_topology, lists_bonds, own_path
from ._mdtraj import import_mdtraj

_CHUNK_FRAMES = 1024
_CHUNK_ATOMS = 2**22  # MDTraj's readers hold every atom of a chunk.
_FIRST_FRAMES = 8  # From which bonds are found.
_FEW_REPEATS = 0.01  # A share of the frames, as at the joins of a run's parts.


class Source(NamedTuple):
    """A trajectory and its name in messages. `content` is a path or an MDTraj trajectory."""

    name: str
    content: Any

    def least_frames(self, n_atoms: int) -> int:
        is_file = isinstance(self.content, str)
        return least_frames(self.content, n_atoms) if is_file else len(self.content)

    def require_match(self, topology: Any) -> None:
        """Refuse a file with the wrong number of atoms early, if one frame can be read alone."""
        if not (isinstance(self.content, str) and is_read_whole(self.content)):
            next(self.chunks(topology, 1), None)

    def chunks(self, topology: Any, most: int | None = None) -> Iterator[Chunk]:
        """Every frame of all atoms, as stored."""
        size = max(1, min(most or _CHUNK_FRAMES, _CHUNK_ATOMS // topology.n_atoms))
        for chunk in self._unchecked_chunks(topology, size):
            if chunk.positions.shape[1] != topology.n_atoms:
                raise self._mismatch(topology)
            if len(chunk.positions):
                yield chunk

    def _unchecked_chunks(self, topology: Any, size: int) -> Iterator[Chunk]:
        if not isinstance(self.content, str):
            yield from split_chunk(trajectory_chunk(self.content), size)
            return
        try:
            yield from read_chunks(self.content, topology, size)
        except ImportError as error:
            if not self.name.lower().endswith(".gsd"):
                raise
            raise ImportError(f"{self.name} needs `gsd`. Run `pip install gsd`.") from error
        # MDTraj's readers fail with whatever exception the broken frame happens to cause.
        except Exception as error:
            if any(words in str(error) for words in ("xyz must be shape", "mdcrd parse")):
                raise self._mismatch(topology) from error
            raise ValueError(
                f"{self.name} cannot be read as a trajectory ({error}). If a killed job cut it, "
                "write its whole frames to a new file."
            ) from error

    def _mismatch(self, topology: Any) -> ValueError:
        return ValueError(
            f"{self.name} does not match the topology: it does not have its {topology.n_atoms} "
            "atoms. Give the topology of exactly the atoms that were saved (often without water or "
            "hydrogens)."
        )


def as_sources(trajectories: Any) -> list[Source]:
    kinds = (import_mdtraj().Trajectory, str, os.PathLike)
    many = isinstance(trajectories, Iterable) and not isinstance(trajectories, kinds)
    sources = []
    for position, item in enumerate(trajectories if many else [trajectories]):
        if not isinstance(item, kinds):
            raise TypeError(
                f"`trajectories` must hold MDTraj trajectories or paths, not {type(item)}. "
                "For plain coordinates, use `Samples.project(Dihedrals(…))`."
            )
        if not isinstance(item, str | os.PathLike):
            sources.append(Source(f"Trajectory {position}", item))
        elif os.path.exists(path := os.fsdecode(item)):
            sources.append(Source(path, path))
        else:
            raise ValueError(f"{path} does not exist. Check the path.")
    if not sources:
        raise ValueError("`trajectories` is empty. Did a pattern of file names match nothing?")
    return sources


def first_frames(topology: Any, source: Source | None) -> Chunk | None:
    """A few frames to find bonds in: of `source`, or else of the topology's own file."""
    if source is None and (path := own_path(topology)) and path.lower().endswith(ENDINGS):
        source = Source(path, path)
    if source is None or lists_bonds(topology):
        return None
    return next(source.chunks(topology, _FIRST_FRAMES), None)


class FrameReader:
    """One pass over some atoms of a source, which leaves out frames that were written twice.

    Such a frame has the time and the positions of an earlier one, as after a restart. Neither is
    enough alone: late times are rounded to the same number, and Monte Carlo repeats positions.
    """

    def __init__(self, source: Source, topology: Any, atoms: Int[np.ndarray, " n"]) -> None:
        self.source, self._topology, self._atoms = source, topology, atoms
        self.n_frames = self._n_stored = 0
        self._has_times = True
        self._times: list[np.ndarray] = []
        self._hashes: list[np.ndarray] = []
        self._seen: set[tuple[float, int]] | None = None  # Kept once the time has failed to rise.
        self._multipliers = np.random.default_rng(0).integers(2**63, size=3 * len(atoms)) | 1

    def read(self, skip: int, stride: int) -> Iterator[tuple[Chunk, Int[np.ndarray, " frames"]]]:
        """The frames `skip::stride` in chunks, each with their numbers as stored."""
        for chunk in self.source.chunks(self._topology):
            chunk = chunk._replace(positions=chunk.positions[:, self._atoms].astype(np.float32))
            rows = self._new_rows(chunk)
            places = self.n_frames + np.arange(len(rows))
            kept = rows[(places >= skip) & ((places - skip) % stride == 0)]
            if len(kept):
                yield take_frames(chunk, kept), self._n_stored + kept
            self.n_frames += len(rows)
            self._n_stored += len(chunk.positions)
        if self.n_frames == 0:
            raise ValueError(f"{self.source.name} has no frames. Was the run cut short?")
        if self.n_frames <= skip:
            raise ValueError(
                f"{self.source.name} has no frames after the first {skip}. Lower `skip`."
            )

    def _new_rows(self, chunk: Chunk) -> Int[np.ndarray, " rows"]:
        times, rows = chunk.times, np.arange(len(chunk.positions))
        bits = np.ascontiguousarray(chunk.positions).reshape(len(rows), -1).view(np.int32)
        hashes = bits @ self._multipliers
        self._has_times &= times is not None
        if times is not None and self._has_times:
            before = self._times[-1][-1:] if self._times else []
            if self._seen is None and not (np.diff(np.r_[before, times]) > 0).all():
                parts = zip(self._times, self._hashes, strict=True)
                self._seen = {key for part in parts for key in _keys(*part)}
            if self._seen is not None:
                is_new = []
                for key in _keys(times, hashes):
                    is_new.append(key not in self._seen)
                    self._seen.add(key)
                rows = rows[is_new]
            self._times.append(times[rows])
        self._hashes.append(hashes[rows])
        return rows

    @functools.cached_property
    def times(self) -> Float[np.ndarray, " frames"] | None:
        """After `read`, the times of all frames before `skip` and `stride`, if there are any."""
        return true_times(np.concatenate(self._times)) if self._has_times else None

    def diagnostics(self) -> Iterator[tuple[str, str]]:
        """After `read`, the kind and the text of each warning."""
        name, hashes = self.source.name, np.concatenate(self._hashes)
        if dropped := self._n_stored - self.n_frames:
            text = (
                f"{name}: {dropped:,} frame(s) were written twice, with the same time and "
                "positions. Each is used once, so results have no row for the repeats."
            )
            yield "twice", text
        if (times := self.times) is not None and len(back := np.flatnonzero(np.diff(times) <= 0)):
            text = (
                f"{name}: the time goes from {times[back[0]]:.10g} back to "
                f"{times[back[0] + 1]:.10g} ps, at other positions. All frames are kept, and no "
                "lag spans the jump. If a restart replaced the earlier frames, remove them."
            )
            yield "back", text
        if (repeats := int((hashes[1:] == hashes[:-1]).sum())) > _FEW_REPEATS * len(hashes):
            text = (
                f"{name}: {repeats:,} of {len(hashes):,} frames have the positions of the frame "
                "before, and no time shows them to be the same frame. If they were written twice, "
                "remove them: they lengthen every lag."
            )
            yield "repeats", text


def _keys(times: np.ndarray, hashes: np.ndarray) -> Iterator[tuple[float, int]]:
    return zip(times.tolist(), hashes.tolist(), strict=True)


def frame_spacing(path: str | os.PathLike[str], topology: Any = None) -> float | None:
    """The time between the frames of a file.

    All frames are read, so that times which were rounded to float32 still give the true spacing.

    Args:
        path: a trajectory in any format that MDTraj writes.
        topology: a path or an MDTraj topology, where the file does not list its atoms.

    Returns:
        The spacing in ps, or None if the file records no times, as DCD files do not. If the
        spacing changes within the file, the median, with a warning.

    Example:
        >>> import mdtraj
        >>> top = mdtraj.Topology()
        >>> _ = top.add_atom("AR", mdtraj.element.argon, top.add_residue("AR", top.add_chain()))
        >>> xyz = np.random.default_rng(0).random((500, 1, 3))
        >>> mdtraj.Trajectory(xyz, top, time=1e6 + 0.1 * np.arange(500)).save("late.xtc")
        >>> tg.molecules.frame_spacing("late.xtc", top)
        0.1
    """
    source = as_sources([path])[0]
    topology = as_topology(path if topology is None else topology)
    reader = FrameReader(source, topology, np.arange(min(topology.n_atoms, 100)))
    for _ in reader.read(0, 1):
        pass
    if (times := reader.times) is None or (spacing := usual_spacing(times)) is None:
        return None
    if steps := uneven_steps(times, spacing):
        warnings.warn(
            f"{source.name} is not evenly spaced: its steps run {steps}. Use the `times` of its "
            "samples instead of one spacing.",
            stacklevel=2,
        )
    return spacing
