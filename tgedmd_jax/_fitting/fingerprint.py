"""Telling whether a checkpoint belongs to this job."""

import hashlib
import os

import jax
import numpy as np

from .._data.batches import map_rows
from .._data.bound import BoundBasis
from .._data.checkpoint import Checkpoint
from .._data.checks import CHUNK_ENTRIES
from .._data.contraction import jets_of
from .._data.ito import Batch, Dynamics
from .._data.samples import Samples
from .._tensor.arrays import compiled, working_dtype
from .problem import Problem


def _digest(samples: Samples) -> np.ndarray:
    digest = hashlib.sha256(repr(samples.lengths).encode())
    for k, column in enumerate(samples._columns):
        for piece in column or ():
            digest.update(repr((k, piece.shape, piece.dtype)).encode())
            step = max(1, CHUNK_ENTRIES * len(piece) // max(1, piece.size))
            for start in range(0, len(piece), step):
                digest.update(np.ascontiguousarray(piece[start : start + step]).data)
    return np.frombuffer(digest.digest(), np.uint8)


@compiled()
def _behaviour(shared: tuple[BoundBasis, Dynamics], batch: Batch) -> list[jax.Array]:
    points = shared[0].points(shared[1], batch)
    noise = points.covariance.reshape(len(batch.x), -1)
    # On a logarithmic scale, so that a change is seen in any units.
    return [jax.numpy.arcsinh(1e30 * jax.numpy.abs(noise).sum(axis=1)), *jets_of(shared[0], points)]


def open_checkpoint(folder: str | os.PathLike[str], problem: Problem, settings: str) -> Checkpoint:
    """Arrays are compared by their bytes, and callables by what they do on a few samples."""
    samples, devices = problem.samples, problem.stream.devices
    few = samples[:: -(-len(samples) // 64)]
    parts = map_rows(_behaviour, (problem.basis, few._dynamics), few._columns, problem.points_width)
    probe = np.concatenate([np.resize(part, (64, *part.shape[1:])).ravel() for part in parts])
    data = devices.gather(_digest(samples)).tobytes().hex()
    shapes = (problem.basis.used, problem.basis.reads, problem.reversible, str(working_dtype()))
    return Checkpoint(folder, devices, f"{settings} {shapes} {data}", devices.gather(probe))
