"""Fitting a model: from a basis, samples and a solver to the generator's spectrum."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._basis.basis import TensorBasis
from .._basis.traced import TracedBasis, trace_basis
from .._execution.devices import Devices
from .._execution.precision import check_precision
from .._execution.progress import Progress
from .._execution.stream import HostStream, TracedStream
from .._generator.galerkin import spectrum
from .._generator.problem import Problem
from .._preprocess.pairing import paired_samples
from .._samples.fields import lag_in_rows, time_unit, without_drift
from .._samples.jumps import check_jumps
from .._samples.samples import Samples, require_samples
from .._solvers.automatic import Automatic
from .._solvers.base import Solver
from .._tensor.arrays import full_precision, is_traced, lapack, namespace, threads_for
from .._tensor.train import TensorTrain, combine_core
from .._tensor.whitening import cholesky_whitening
from .._util.checks import explain_linalg_errors, whole_number
from .._util.warning import emit_warnings
from .diagnostics import NOISY, basis_diagnostics, model_diagnostics, rounding_share
from .fingerprint import open_checkpoint, require_one_job
from .model import Model


def fit(
    basis: TensorBasis,
    samples: Samples,
    solver: Solver | None = None,
    *,
    lag: int | None = None,
    reversible: bool | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Model:
    """Estimate the generator Lf = b·∇f + ½ a:∇²f on a subspace of the product basis.

    This is tgEDMD, the paper's Algorithm 2. The solver picks functions η, which are made
    orthonormal over the samples. The Galerkin matrix is then M̂ = ⟨η, Lη⟩ for the general estimator,
    or M̂ = −½⟨∇η, a∇η⟩ for the reversible one. If you have no basis, use `autofit`.

    With a `lag` τ it is tensor-based EDMD (Nüske, Gelß, Klus and Clementi, 2021), which needs no
    noise. The Galerkin matrix is −⟨Δη, Δη⟩/2τ, where Δη = η(X_τ) − η(X_0) and the means run over
    both ends of all pairs of frames. Its eigenvalue μ gives κ = log(1 + τμ)/τ. Timescales are in
    the unit of `samples.times`, or else in rows.

    Args:
        basis: a `TensorBasis`, whose functions are all the products of its modes.
        samples: points from the equilibrium distribution, or weighted to represent it. They need
            the SDE's noise, unless you pass `lag`.
        solver: picks the subspace. By default a global SVD whose last rank is cross-validated, or
            `Sweeps` if the basis is too large for that. With `GlobalSVD(ranks=...)` the whole call
            works under `jit`, `grad`, `jvp` and `vmap`.
        lag: selects the time-lagged estimator, with pairs of frames this many rows apart. Pairs
            follow `samples.times` and never span two trajectories. The runs must be unbiased, but
            may have weights from `reweight`.
        reversible: True assumes detailed balance: it uses the Dirichlet form and ignores any drift.
            By default the general estimator is used if the samples have a drift. With a `lag` the
            default is True, and False gives plain EDMD, ⟨η, Δη⟩/τ over the first frames, with
            complex eigenvalues.
        batch_size: how many samples to process at a time. It changes speed and memory use, but not
            the result.
        progress: whether to show progress. By default a bar appears after 2 s in a terminal or a
            notebook. Elsewhere, plain lines go to standard error after 20 s.
        mesh: a `jax.sharding.Mesh` of devices to share the samples among. If it spans several
            processes, each process passes its own samples.
        checkpoint: a folder in which to save progress. If the job is killed, the same call resumes
            from it.

    Returns:
        The `Model`, with its eigenvalues, timescales and eigenfunctions.

    Raises:
        ValueError: for bad input, or before any work that would not fit in the device's memory.

    Warns:
        FitWarning: if the result is probably wrong. The message says why.

    Example:
        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples)
        >>> print(model.timescales.round(3))
        [1.  0.5]
    """
    devices = Devices.of(mesh)
    traced, samples = validate_inputs(basis, samples, reversible, lag, devices)
    solver = validate_solver(solver, checkpoint)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    if is_traced(traced, samples):
        if checkpoint is not None or devices.distributed:
            raise ValueError(
                "`checkpoint`, and a `mesh` that spans processes, do not work under `jit`, `grad` "
                "or `vmap`. Leave them out, or use `tg.learn`, which takes both."
            )
        model = _traced_fit(traced, samples, solver, batch_size, devices)
        return dataclasses.replace(model, basis=basis)

    with Progress(progress if devices.is_first else False) as bar:
        stream = HostStream(samples, batch_size, devices, bar)
        problem = Problem(traced, stream)
        require_one_job(problem, describe(solver))
        if checkpoint is not None:
            stream.checkpoint = open_checkpoint(checkpoint, problem, describe(solver))
        emit_warnings(basis_diagnostics(basis, problem))
        if lag is not None:
            check_jumps(samples)
        model, diagnostics = tgedmd(basis, problem, solver)
    emit_warnings([*diagnostics, *model_diagnostics(model, stream.effective_size)])
    return model


@full_precision
@explain_linalg_errors
def tgedmd(basis: Any, problem: Problem, solver: Solver) -> tuple[Model, tuple[str, ...]]:
    """Run the paper's Algorithm 2. Return the model and the solver's warnings."""
    subspace, moments = solver._subspace_and_moments(problem)
    with threads_for(len(moments.mass)):
        white = cholesky_whitening(moments.mass)
        matrix = white.T @ moments.stiffness @ white
        matrix = (matrix + matrix.T) / 2 if problem.reversible else matrix
        eigenvalues, eigenvectors = spectrum(
            matrix, moments.probe @ white, problem.reversible, problem.lag_time
        )
        if problem.lag_time is not None:  # The generator is the logarithm of the Koopman matrix.
            inverse = eigenvectors.T if problem.reversible else lapack(matrix).inv(eigenvectors)
            matrix = namespace(matrix).real(eigenvectors * eigenvalues[None] @ inverse)
        cores = [*subspace.cores[:-1], combine_core(subspace.cores[-1], white)]
    model = Model(
        basis=basis,
        train=TensorTrain(jax.device_put(cores)),
        matrix=jax.device_put(matrix),
        eigenvalues=jax.device_put(eigenvalues),
        eigenvectors=jax.device_put(eigenvectors),
        singular_values=jax.device_put(tuple(subspace.singular_values)),
        report=subspace.report,
        reversible=problem.reversible,
        dim=problem.basis.dim,
        n_samples=problem.stream.n_samples,
        lag=lag_in_rows(problem.samples),
        unit=None if problem.lag_time is None else time_unit(problem.samples),
    )
    return model, subspace.diagnostics


@eqx.filter_jit
def _traced_fit(
    basis: TracedBasis, samples: Samples, solver: Solver, batch_size: int | None, devices: Devices
) -> Model:
    model, _ = tgedmd(None, Problem(basis, TracedStream(samples, batch_size, devices)), solver)
    if not model.singular_values:
        return model
    # No warning can be raised here, so eigenvalues that may be rounding error become NaN.
    spoilt = jnp.where(rounding_share(jax.lax.stop_gradient(model)) <= NOISY, 1.0, jnp.nan)
    return dataclasses.replace(
        model, eigenvalues=model.eigenvalues * spoilt, eigenvectors=model.eigenvectors * spoilt
    )


def validate_inputs(
    basis: TensorBasis,
    samples: Samples,
    reversible: bool | None,
    lag: int | None = None,
    devices: Devices | None = None,
) -> tuple[TracedBasis, Samples]:
    """Check the arguments. Return the traced basis, and the samples as the estimator needs them."""
    require_samples(samples)
    require_flag(reversible)
    check_precision()
    if lag is None and not samples.has_noise:
        raise ValueError(
            "`samples` has no noise, which the generator needs. Pass `sigma` or `covariance` to "
            "`Samples`; or, for unbiased trajectories, pass `lag` for the time-lagged estimator."
        )
    if lag is None and reversible is not None and not reversible and not samples.has_drift:
        raise ValueError(
            "`reversible=False` asks for the general estimator, which needs the drift. Pass "
            "`drift` to `Samples`."
        )
    # A descriptor may well reduce thousands of coordinates, and be tried on a few dozen samples.
    m, d = len(samples), samples.dim
    if d > 20 * m and (getattr(basis, "descriptor", None) is None or m <= 8):
        raise ValueError(
            f"`x` has {m} samples of {d} coordinates, so it looks transposed. Pass `x.T`, with a "
            "row for each sample, or only the columns that the modes read."
        )
    if lag is not None:
        samples = paired_samples(samples, lag, reversible is None or reversible, devices)
    return trace_basis(basis, d), without_drift(samples) if reversible else samples


def require_flag(reversible: Any) -> None:
    if reversible not in (None, True, False):
        raise TypeError(f"`reversible` is {reversible!r}. Pass True, False or None.")


def validate_solver(solver: Solver | None, checkpoint: Any = None) -> Solver:
    if not isinstance(solver, Solver | None):
        raise TypeError(
            f"`solver` is {solver!r}. Pass one such as `tg.GlobalSVD(tol=1e-4)`, or leave it out."
        )
    if checkpoint is not None and solver and type(solver).subspace is not Solver.subspace:
        raise ValueError("A `solver` of your own cannot be resumed. Leave out `checkpoint`.")
    return Automatic() if solver is None else solver


def describe(solver: Solver) -> str:
    """The solver's name and settings as text that does not depend on any library's version."""
    settings = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    given = ", ".join(f"{name}={value!r}" for name, value in settings.items() if value is not None)
    return f"{type(solver).__name__}({given})"
