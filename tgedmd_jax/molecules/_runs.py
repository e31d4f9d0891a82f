"""One trajectory's features and their noise, gathered block by block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._samples.sparse import Pattern
from .._tensor.arrays import working_dtype
from ._bonds import Molecules
from ._cells import Cells, lengths_of
from ._features import Feature, require_room
from ._formats import Chunk, split_chunk
from ._measurement import Measurement
from ._splits import SplitCheck, links_to_watch
from ._topology import atom_covariances
from ._trajectories import FrameReader, Source

_BLOCK = 2**13  # Features times frames that are measured at once, so that they stay in the cache.
_FEWEST_FRAMES = 16  # In a block. NumPy's inner loops run over them.
_MOST_DENSE = 24  # The most features that keep their dense covariance.


class Run(NamedTuple):
    """The features of one trajectory. `times` and `n_frames` are before `skip` and `stride`."""

    name: str
    x: Float[np.ndarray, "m k"]
    noise: Float[np.ndarray, "m k _"]
    numbers: Int[np.ndarray, " m"]
    times: Float[np.ndarray, " _"] | None
    n_frames: int
    notes: list[tuple[str, str]]


class RunReader:
    """Reads the same features from one source after another.

    A few features keep their dense covariance, which is quicker to use. More keep the entries of
    the sparse σ = ∇ξ √a, in float32, as the positions were. `bath` is the temperature and the
    friction, or None where no noise is wanted.
    """

    def __init__(
        self,
        topology: Any,
        molecules: Molecules,
        features: Sequence[Feature],
        bath: tuple[float | None, float | None] | None,
        named_torsions: bool,
        named_distances: bool,
    ) -> None:
        self._topology, self._features = topology, features
        self._measurement = measurement = Measurement(features, molecules)
        self._links = links_to_watch(topology, molecules, measurement, features, named_torsions)
        self._may_refuse = named_torsions or named_distances
        self.pattern = Pattern(measurement.slots)
        self._sigma = None
        if bath is not None:
            atoms, places = np.unique(measurement.atoms[measurement.slots], return_inverse=True)
            sigma = np.sqrt(atom_covariances(topology, atoms, *bath))
            self._sigma = sigma[places].reshape(*measurement.slots.shape, 1, 1)
        entries = 3 * measurement.slots.shape[1]
        self.is_dense = len(features) <= min(2 * entries, _MOST_DENSE)
        self._width = 0 if bath is None else len(features) if self.is_dense else entries
        self._dtype = working_dtype() if self.is_dense else np.dtype(np.float32)
        self._n_kept = 0

    def require_room(self, n_frames: int) -> None:
        require_room(len(self._features), self._width * self._dtype.itemsize, n_frames)

    def read(self, source: Source, skip: int, stride: int) -> Run:
        k, numbers = len(self._features), []
        frames = FrameReader(source, self._topology, self._measurement.atoms)
        check = SplitCheck(source.name, self._links, self._may_refuse)
        x, noise = np.empty((0, k), working_dtype()), np.empty((0, k, self._width), self._dtype)
        torsions_wide = -(-self._measurement.slots.shape[1] // 4)
        size = max(_FEWEST_FRAMES, _BLOCK // (k * torsions_wide))
        for chunk, stored in frames.read(skip, stride):
            self._n_kept += len(stored)
            self.require_room(self._n_kept)  # Some formats cannot be counted beforehand.
            start = len(x)
            for array in (x, noise):  # In place: joining pieces would take twice the memory.
                array.resize((start + len(stored), *array.shape[1:]), refcheck=False)
            for at, block in zip(
                range(0, len(stored), size), split_chunk(chunk, size), strict=True
            ):
                rows = slice(start + at, start + at + size)
                x[rows], noise[rows] = self._measure(source, block, stored[at : at + size], check)
            numbers.append(stored)
        notes = [*check.diagnostics(), *frames.diagnostics()]
        kept = np.concatenate(numbers)
        return Run(source.name, x, noise, kept, frames.times, frames.n_frames, notes)

    def _measure(
        self, source: Source, block: Chunk, numbers: Int[np.ndarray, " m"], check: SplitCheck
    ) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "m k _"]]:
        measurement, cells = self._measurement, Cells(block.cells, len(numbers))
        whole = measurement.whole_positions(block.positions, cells)
        values, sigma = measurement.evaluate(whole, cells, gradients=self._sigma is not None)
        if not np.isfinite(values.sum() + sigma.sum()):
            is_defined = np.isfinite(values) & np.isfinite(sigma).all(axis=(1, 2))
            frame, feature = np.argwhere(~is_defined.T)[0]
            raise ValueError(
                f"{source.name}, frame {numbers[frame]}: {self._features[feature].name} is "
                "undefined. A position is NaN, two atoms coincide, or three of a torsion lie on a "
                "line. Leave the frame out."
            )
        check.add(lengths_of(measurement.links(whole, self._links.pairs, cells)), numbers)
        if self._sigma is None:
            return values.T, np.empty((*values.T.shape, 0))
        sigma *= self._sigma
        entries = sigma.reshape(len(values), -1, len(numbers))
        if self.is_dense:
            return values.T, self.pattern.host_covariances(entries)
        return values.T, entries.transpose(2, 0, 1)
