"""`autofit`: search on a bounded set of the samples, then make the Galerkin step on all."""

import io
import os
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._basis.basis import TensorBasis
from .._basis.families import Monomials
from .._basis.traced import trace_basis
from .._execution.devices import Devices
from .._execution.pool import pool_samples
from .._execution.progress import Progress
from .._execution.stream import HostStream
from .._fit.fingerprint import open_checkpoint, require_one_job
from .._fit.fit import tgedmd, validate_inputs
from .._generator.problem import Problem
from .._samples.batches import default_batch_size
from .._samples.labels import coordinate_periods
from .._samples.samples import Samples, require_samples, with_periods
from .._samples.values import check_values
from .._solvers.base import Solver, Subspace
from .._tensor.arrays import is_traced, threads_for, working_dtype
from .._util.checks import explain_linalg_errors, seed_from_key, whole_number
from .._util.warning import emit_warnings
from ..analysis._drift import drift_diagnostics
from .descriptor import Descriptor, learn_descriptor
from .estimate import Estimate
from .uncertainty import estimate_of

FEWEST_SAMPLES, FEWEST_EFFECTIVE = 100, 20
MOST_EIGEN, MOST_COORDINATES = 30, 2000


class _Outputs(Solver):
    """The constant and the descriptor's outputs, as a train on the modes (1, y_k)."""

    def _subspace(self, problem: Problem) -> Subspace:
        cores = [
            np.zeros((k + 1, 2, k + 2), working_dtype()) for k in range(len(problem.basis.modes))
        ]
        for core in cores:
            core[:, 0, :-1], core[0, 1, -1] = np.eye(len(core)), 1
        return Subspace(list(cores))


@explain_linalg_errors
def autofit(
    samples: Samples,
    n_eigen: int = 4,
    *,
    periodic: Any = None,
    reversible: bool | None = None,
    key: PRNGKeyArray | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """Find the slowest timescales with no basis or solver to choose, and say how far to trust them.

    Candidates for the slow eigenfunctions compete on held-out blocks of the samples: functions of
    single coordinates, their sums, local functions of a few coordinates or directions, and a small
    network. The winners become the descriptor of an ordinary `Model`. No fit can know of a state
    that was never visited.

    Args:
        samples: where, and the SDE there. Keep them in the order of time.
        n_eigen: how many eigenfunctions, counting the stationary one; at most 30.
        periodic: True for the period 2π, a period, or a list with one such entry or False for each
            coordinate. By default `samples.periods`, which torsions and PLUMED's files fill in.
        reversible: as for `fit`.
        key: picks the held-out blocks and the random starts. The same key gives the same result.
        batch_size, progress, mesh: as for `fit`. The search runs on one device, on at most 65,536
            samples. The Galerkin step uses all samples and devices.
        checkpoint: a folder from which the same call goes on after it was killed.

    Returns:
        An `Estimate`: the model, its timescales with intervals, and what carries each process.

    Warns:
        FitWarning: for each timescale that the samples do not resolve, and where they do not look
            like an equilibrium.

    Example:
        >>> x = np.random.default_rng(0).normal(size=2000)
        >>> estimate = tg.autofit(tg.Samples(x, covariance=2), n_eigen=2)
        >>> bool(estimate.lower[0] < 1 < estimate.upper[0]), estimate.resolved.tolist()
        (True, [True])
    """
    require_samples(samples)
    if is_traced(samples):
        raise TypeError("`autofit` looks at the data. Call it outside `jit`, `grad` and `vmap`.")
    n = whole_number("n_eigen", n_eigen, 2, MOST_EIGEN) - 1
    periods = samples.periods if periodic is None else coordinate_periods(periodic, samples.dim)
    seed = [0] if key is None else seed_from_key(key)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    probe, samples = validate_inputs(probe_basis(samples.dim), samples, reversible)
    devices, settings = Devices.of(mesh), f"autofit {n} {periods} {seed}"
    with Progress(progress if devices.is_first else False) as bar:
        stream = HostStream(samples, batch_size, devices, bar)
        _require_size(stream)
        require_one_job(Problem(probe, stream), settings)
        if checkpoint is not None:
            stream.checkpoint = open_checkpoint(
                checkpoint, Problem(probe, stream), settings, has_basis=False
            )
        pool = with_periods(pool_samples(samples, devices), periods)
        check_values(pool)
        if stream.checkpoint and (record := stream.checkpoint.load("search")):
            found = Descriptor.from_arrays(record)
        else:
            with threads_for(1):
                record = learn_descriptor(pool, n, periods, seed, bar.show).to_arrays()
            found = Descriptor.from_arrays(record := _from_first(record, devices))
            if stream.checkpoint:
                stream.checkpoint.store("search", record)
        basis = TensorBasis([Monomials(1)] * found.network.readout.shape[1], None, found.network)
        problem = Problem(trace_basis(basis, samples.dim), stream)
        # The size that the intervals' pass takes, so that the network is compiled once for both.
        stream.batch_size = batch_size or default_batch_size(problem.points_width) * devices.count
        model, _ = tgedmd(basis, problem, _Outputs())
    estimate, messages = estimate_of(model, found, pool)
    emit_warnings([*messages, *drift_diagnostics(pool)])
    return estimate


def probe_basis(dim: int) -> TensorBasis:
    """One that reads every coordinate, by which a checkpoint knows the noise and the drift."""
    mixture = np.sin(np.arange(1, 2 * dim + 1) ** 2.0).reshape(2, dim).astype(working_dtype())
    return TensorBasis([Monomials(1)] * 2, None, eqx.Partial(jax.numpy.matmul, mixture))


def _require_size(stream: HostStream) -> None:
    if stream.samples.dim > MOST_COORDINATES:
        raise ValueError(
            f"`samples` has {stream.samples.dim:,} coordinates, and `autofit` takes at most "
            f"{MOST_COORDINATES:,}. Choose fewer, or reduce them with `samples.project`."
        )
    if stream.n_samples < FEWEST_SAMPLES or stream.effective_size < FEWEST_EFFECTIVE:
        raise ValueError(
            f"`autofit` validates on held-out blocks, and needs {FEWEST_SAMPLES} samples with an "
            f"effective size of {FEWEST_EFFECTIVE}; `samples` has {stream.n_samples} and "
            f"{stream.effective_size:.0f}. Add samples, check the weights, or fit a small basis."
        )


def _from_first(arrays: list[np.ndarray], devices: Devices) -> list[np.ndarray]:
    """The first process's. The others found the same, unless their machines round otherwise."""
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    octets = devices.gather_rows(np.frombuffer(buffer.getvalue(), np.uint8))[0]
    return list(np.load(io.BytesIO(octets.tobytes())).values())
