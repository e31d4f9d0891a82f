"""`autofit`: search on a bounded set of the samples, then make the Galerkin step on all."""

import io
import os
from typing import Any, Literal, NamedTuple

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
from .._fit.fit import require_flag, tgedmd, validate_inputs
from .._generator.problem import Problem
from .._preprocess.pairing import require_real_time
from .._samples.batches import default_batch_size
from .._samples.labels import coordinate_periods
from .._samples.samples import Samples, require_samples, with_periods, without_noise
from .._samples.values import check_values
from .._tensor.arrays import is_traced, threads_for, working_dtype
from .._util.checks import explain_linalg_errors, seed_from_key, whole_number
from .._util.warning import emit_warnings
from ..analysis._drift import drift_diagnostics
from .descriptor import Descriptor, learn_descriptor
from .estimate import Estimate
from .found import Found
from .lagged.search import lagged_search
from .lagged.verdict import lagged_estimate
from .proposals.train import Fixed, linear
from .settings import (
    FEWEST_EFFECTIVE,
    FEWEST_SAMPLES,
    MOST_COORDINATES,
    MOST_EIGEN,
    MOST_LAGGED_COORDINATES,
)
from .uncertainty import estimate_of


@explain_linalg_errors
def autofit(
    samples: Samples,
    n_eigen: int = 4,
    *,
    lag: int | Literal["auto"] | None = None,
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
        lag: selects the time-lagged estimator: a number of rows, or "auto" for the shortest lag at
            which the timescales have stopped growing. For samples with no noise, "auto" is the
            default. Timescales are then in the unit of `samples.times`, or else in rows.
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
    if isinstance(lag, str) and lag != "auto":
        raise ValueError(f'`lag` is {lag!r}. Pass a number of rows, or "auto".')
    if lag is not None or not samples.has_noise:
        lag = None if lag in (None, "auto") else whole_number("lag", lag, 1)
        samples = without_noise(with_periods(samples, periods))
        require_flag(reversible)
        job = _Job(samples, n, seed, batch_size, Devices.of(mesh), progress, checkpoint)
        return _lagged(job, lag, reversible is None or bool(reversible))
    probe, samples = validate_inputs(probe_basis(samples.dim), samples, reversible)
    devices, settings = Devices.of(mesh), f"autofit {n} {periods} {seed}"
    with Progress(progress if devices.is_first else False) as bar:
        stream = HostStream(samples, batch_size, devices, bar)
        _require_size(stream, MOST_COORDINATES)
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
        model, _ = tgedmd(basis, problem, linear(Samples(np.zeros((1, len(basis.modes)))))[1])
    estimate, messages = estimate_of(model, found, pool)
    emit_warnings([*messages, *drift_diagnostics(pool)])
    return estimate


class _Job(NamedTuple):
    samples: Samples
    n: int
    seed: list[int]
    batch_size: int | None
    devices: Devices
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None


def _lagged(job: _Job, lag: int | None, reversible: bool) -> Estimate:
    samples, devices = job.samples, job.devices
    with Progress(job.progress if devices.is_first else False) as bar:
        with devices.together():
            require_real_time(samples)
        stream = HostStream(samples, job.batch_size, devices, bar)
        _require_size(stream, MOST_LAGGED_COORDINATES)
        probe = Problem(trace_basis(probe_basis(samples.dim), samples.dim), stream)
        settings = f"autofit {job.n} {samples.periods} {job.seed} {lag} {reversible}"
        require_one_job(probe, settings)
        store = job.checkpoint and open_checkpoint(job.checkpoint, probe, settings, has_basis=False)
        pool = pool_samples(samples, devices, consecutive=True)
        if not (record := store and store.load("search")):
            rng = np.random.default_rng(job.seed)
            found = lagged_search(pool, job.n, lag, reversible, rng, bar.stage)
            record = _from_first(found.to_arrays(), devices)
            if store:
                store.store("search", record)
        found = Found.from_arrays(record)
        traced, paired = validate_inputs(
            found.basis, samples, reversible, found.notes["lag"], devices
        )
        stream = HostStream(paired, job.batch_size, devices, bar, store or None)
        model, _ = tgedmd(found.basis, Problem(traced, stream), Fixed(found.cores))
    estimate, messages = lagged_estimate(model, found.notes, pool)
    emit_warnings(messages)
    return estimate


def probe_basis(dim: int) -> TensorBasis:
    """One that reads every coordinate, by which a checkpoint knows the noise and the drift."""
    mixture = np.sin(np.arange(1, 2 * dim + 1) ** 2.0).reshape(2, dim).astype(working_dtype())
    return TensorBasis([Monomials(1)] * 2, None, eqx.Partial(jax.numpy.matmul, mixture))


def _require_size(stream: HostStream, most: int) -> None:
    if stream.samples.dim > most:
        raise ValueError(
            f"`samples` has {stream.samples.dim:,} coordinates, and `autofit` takes at most "
            f"{most:,}. Choose fewer, or reduce them with `samples.project`."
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
