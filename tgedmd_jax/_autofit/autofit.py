"""`autofit`: search on a bounded set of the samples, then make the Galerkin step on all."""

import os
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._basis.basis import TensorBasis
from .._basis.families import Monomials
from .._basis.traced import trace_basis
from .._execution.devices import Devices
from .._execution.exchange import from_first
from .._execution.pool import pool_samples
from .._execution.progress import Progress
from .._execution.stream import HostStream
from .._fit.estimate import Estimate
from .._fit.fingerprint import open_checkpoint, require_one_job
from .._fit.fit import require_flag, tgedmd, validate_inputs
from .._generator.problem import Problem
from .._preprocess.pairing import require_real_time
from .._samples.fields import with_periods, without_noise
from .._samples.jumps import check_jumps
from .._samples.labels import coordinate_periods
from .._samples.samples import Samples, require_samples
from .._samples.values import check_values
from .._tensor.arrays import is_traced, working_dtype
from .._util.checks import explain_linalg_errors, seed_from_key, whole_number
from .._util.warning import emit_warnings
from .found import Fixed, Found
from .generator.search import generator_search
from .generator.verdict import generator_estimate
from .lagged.search import lagged_search
from .lagged.verdict import lagged_estimate
from .settings import (
    FEWEST_EFFECTIVE,
    FEWEST_SAMPLES,
    MOST_COORDINATES,
    MOST_EIGEN,
    MOST_LAGGED_COORDINATES,
)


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

    It learns a few slow variables, puts a tensor train of local functions on them, and keeps what
    wins on held-out blocks of the samples. The variables are the descriptor of an ordinary `Model`.
    No fit can know of a state that was never visited.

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
        batch_size, progress, mesh: as for `fit`. The search runs on at most 131,072 samples,
            shared among the devices of a process. The Galerkin step uses all samples and devices.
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
    require_flag(reversible)
    if isinstance(lag, str) and lag != "auto":
        raise ValueError(f'`lag` is {lag!r}. Pass a number of rows, or "auto".')
    is_lagged = lag is not None or not samples.has_noise
    rows = None if lag is None or isinstance(lag, str) else whole_number("lag", lag, 1)
    samples, devices = with_periods(samples, periods), Devices.of(mesh)
    rng = np.random.default_rng(seed)
    settings = f"autofit search {n} {periods} {seed}" + f" {rows} {reversible}" * is_lagged
    with devices.together():
        if is_lagged:
            samples = without_noise(samples)
            require_real_time(samples)
        else:
            samples = validate_inputs(probe_basis(samples.dim), samples, reversible)[1]

    with Progress(progress if devices.is_first else False) as bar:
        stream = HostStream(samples, batch_size, devices, bar)
        _require_size(stream, MOST_LAGGED_COORDINATES if is_lagged else MOST_COORDINATES)
        probe = Problem(trace_basis(probe_basis(samples.dim), samples.dim), stream)
        require_one_job(probe, settings)
        store = None
        if checkpoint is not None:
            store = open_checkpoint(checkpoint, probe, settings, has_basis=False)
        pool = pool_samples(samples, devices, consecutive=is_lagged)
        check_values(pool)
        if is_lagged:
            check_jumps(pool)
        if not (record := store and store.load("search")):
            if is_lagged:
                symmetric = reversible in (None, True)
                found = lagged_search(pool, n, rows, symmetric, rng, devices.local, bar.stage)
            else:
                found = generator_search(pool, n, rng, devices.local, bar.stage)
            record = found.to_arrays()
            if devices.distributed:  # The others found the same, unless they round otherwise.
                record = from_first(record)
            if store:
                store.store("search", record)
        found = Found.from_arrays(record)
        rows = found.notes.get("lag")
        traced, used = validate_inputs(found.basis, samples, reversible, rows, devices)
        size = batch_size or found.notes.get("batch_size")
        problem = Problem(traced, HostStream(used, size, devices, bar, store))
        model, _ = tgedmd(found.basis, problem, Fixed(found.cores))
        bar.stage("intervals")
        judge = lagged_estimate if is_lagged else generator_estimate
        estimate, messages = judge(model, found.notes, pool)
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
