"""Telling whether a checkpoint belongs to this job, and whether all processes run the same one."""

import hashlib
import os

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.traced import TracedBasis
from .._execution.checkpoint import Checkpoint, differ
from .._generator.contraction import jets_of
from .._generator.problem import Problem
from .._samples.batches import Columns, map_rows
from .._samples.fields import log_weight_scale, sample_columns, shared_dynamics
from .._samples.ito import Batch, Dynamics
from .._samples.samples import Samples
from .._tensor.arrays import Array, working_dtype
from .._tensor.compilation import compiled
from .._util.checks import CHUNK_ENTRIES

_PROBED = 256  # Evenly spaced samples at which callables are compared.


def _digest(samples: Samples) -> np.ndarray:
    digest = hashlib.sha256(repr((samples.lengths, shared_dynamics(samples).is_sigma)).encode())
    noise, pattern = shared_dynamics(samples).noise, shared_dynamics(samples).pattern
    digest.update(b"" if pattern is None else pattern.atoms.tobytes())
    constant = (np.asarray(noise)[None],) if isinstance(noise, Array) else None
    # Without the noise, only the times tell how the frames will be paired.
    times = None if samples.has_noise else samples.times
    for k, column in enumerate([*sample_columns(samples), constant, times]):
        for piece in column or ():
            digest.update(repr((k, piece.shape, piece.dtype)).encode())
            step = max(1, CHUNK_ENTRIES * len(piece) // max(1, piece.size))
            for start in range(0, len(piece), step):
                digest.update(np.ascontiguousarray(piece[start : start + step]).data)
    return np.frombuffer(digest.digest(), np.uint8)


def _signature(rows: jax.Array) -> jax.Array:
    """Summarise each row by its log size and its direction, so that a change shows in any units."""
    rows = rows.reshape(len(rows), -1)
    size = jnp.abs(rows).sum(axis=1, keepdims=True) + 1e-30
    directions = np.sin(np.arange(1, 2 * rows.shape[1] + 1) ** 2.0).reshape(-1, 2)
    return jnp.hstack([jnp.log(size), (rows / size) @ directions.astype(rows.dtype)])


@compiled()
def _behaviour(shared: tuple[TracedBasis, Dynamics], batch: Batch) -> jax.Array:
    points = shared[0].points(shared[1], batch)
    parts = [points.covariance, *([] if points.drift is None else [points.drift])]
    parts += [part for jet in jets_of(shared[0], points) for part in (jet[:, 0], jet[:, 1:])]
    return jnp.hstack([_signature(part) for part in parts])


def _spread(samples: Samples) -> Samples:
    return samples[:: -(-len(samples) // _PROBED)]


def open_checkpoint(
    folder: str | os.PathLike[str], problem: Problem, settings: str, *, has_basis: bool = True
) -> Checkpoint:
    """Open the checkpoint in `folder`, and refuse it if it belongs to another job.

    Arrays are compared by their bytes, and callables by their values on a few samples. Pass
    `has_basis=False` for a job that chooses its own basis; the basis of `problem` then only serves
    to evaluate the noise and the drift.
    """
    samples, devices, few = problem.samples, problem.stream.devices, _spread(problem.samples)
    dynamics, rows = shared_dynamics(few), np.zeros((1, 1))
    if has_basis and not few.has_noise and dynamics.lag is None:
        rows = map_rows(_mode_behaviour, problem.basis, sample_columns(few), problem.points_width)
    elif has_basis or callable(dynamics.noise) or callable(dynamics.drift):
        shared = (problem.basis, dynamics)
        rows = map_rows(_behaviour, shared, sample_columns(few), problem.points_width)
    scales = devices.gather(log_weight_scale(samples))  # How the processes' weights compare.
    probe = np.concatenate([*map(np.ravel, devices.gather_rows(rows)), scales - scales.max()])
    data = devices.gather(_digest(samples)).tobytes().hex()
    job = f"{settings} {_outline(problem)} {data}"
    return Checkpoint(folder, devices, job, probe.astype(working_dtype()))


def _outline(problem: Problem) -> str:
    basis = problem.basis
    facts = (basis.dim, basis.sizes, basis.used, basis.reads, problem.reversible, problem.diagonal)
    lag = "" if problem.lag_time is None else f" lag {float(problem.lag_time):.4g}"
    return f"{facts} {working_dtype()}{lag}"


@compiled()
def _mode_behaviour(basis: TracedBasis, batch: Batch) -> jax.Array:
    return jnp.hstack([_signature(psi) for psi in basis.mode_values(batch.x)])


def require_one_job(problem: Problem, settings: str) -> None:
    """Raise if the processes differ in basis or settings, which would silently give wrong sums."""
    devices = problem.stream.devices
    if not devices.distributed:
        return
    same = len(set(devices.gather_json(f"{settings} {_outline(problem)}"))) == 1
    if same:
        basis, own = problem.basis, np.asarray(_spread(problem.samples).x, float)
        x = devices.gather(np.resize(own, (32, basis.dim)))
        columns = Columns((x.reshape(-1, basis.dim)[:: len(x)],))
        rows = devices.gather(map_rows(_mode_behaviour, basis, columns, problem.points_width))
        same = not any(differ(rows[0], each) for each in rows)
    if not same:
        raise ValueError(
            "The processes differ in `basis`, in the settings, or in the form of the noise or "
            "drift. Build all of them alike, and not from each process's own samples, as "
            "`default_basis` would."
        )
