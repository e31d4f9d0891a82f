"""A fitted generator, whichever solver chose its subspace."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._basis.basis import TensorBasis
from .._basis.traced import TracedBasis, trace_basis
from .._execution.stream import HostStream, TracedStream
from .._generator.contraction import Cores, value_width, values
from .._generator.galerkin import galerkin_spectrum, project
from .._generator.problem import Problem
from .._preprocess.pairing import paired_samples
from .._samples.batches import Columns, map_rows, row_batches
from .._samples.columns import is_trajectory_list, offsets, require_finite, state_column
from .._samples.fields import require_noise, without_drift
from .._samples.ito import Batch
from .._samples.samples import Samples, require_samples
from .._solvers.base import Report
from .._tensor.arrays import Array, full_precision, is_traced, namespace, to_host, working_dtype
from .._tensor.blocks import padded_cores
from .._tensor.train import TensorTrain, combine_core
from .._util.checks import real_array, whole_number
from .._util.spelling import also_spelled
from .._util.warning import emit_warnings


class Model(eqx.Module):
    """A fitted generator, with its eigenvalues, timescales and eigenfunctions.

    The generator is represented on r functions η = Ψ·train, the model's features. They are the
    combinations of the basis functions Ψ that the solver kept. `fit` and `load` make models.

    Attributes:
        basis: the basis that was fitted.
        train: the coefficients of η in the basis, as a `TensorTrain`. The weighted mean of ηηᵀ over
            the samples is the identity.
        matrix: M̂ = ⟨η, Lη⟩, the paper's reduced generator. For the time-lagged estimator it is the
            logarithm of the Koopman matrix, divided by the lag time τ.
        eigenvalues: κ, by descending real part; real if `reversible`, and otherwise complex. The
            Koopman eigenvalues of the time-lagged estimator are exp(κτ).
        eigenvectors: column i holds the coefficients in η of eigenfunction i.
        singular_values: for each SVD, all its singular values, discarded ones included. They are
            divided by √m, so that they compare with `tol`.
        report: for `Sweeps`, whether it `converged`, after how many `sweeps`, and its
            `training_timescales` and `held_out_timescales`. It is None for other solvers.
        reversible: whether the estimator assumed detailed balance.
        dim: the number of coordinates of a sample.
        n_samples: the number of samples that were fitted.
        lag: the lag of the time-lagged estimator, in rows; None for the generator's estimators.
        unit: the name of the unit of a time-lagged model's timescales; otherwise None.
        unresolved: for a model from `autofit`, a pair (i, lower bound) for each t_i that the
            samples do not resolve. The eigenvalue of such a process is only a placeholder.

    Example:
        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> print(model.eigenvalues[1:].round(3), model.reversible, model.n_samples)
        [-1. -2.] True 501
    """

    basis: TensorBasis
    train: TensorTrain
    matrix: Float[jax.Array, "r r"]
    eigenvalues: Inexact[jax.Array, "r"]
    eigenvectors: Inexact[jax.Array, "r r"]
    singular_values: tuple[Float[jax.Array, "_"], ...]
    report: Report | None
    reversible: bool = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    n_samples: int = eqx.field(static=True)
    lag: int | None = eqx.field(static=True, default=None)
    unit: str | None = eqx.field(static=True, default=None)
    unresolved: tuple[tuple[int, float], ...] = eqx.field(static=True, default=())

    @property
    def ranks(self) -> tuple[int, ...]:
        """(r_1, …, r_p), the rank after each mode. The last is the number of features."""
        return self.train.ranks

    @property
    def timescales(self) -> Float[jax.Array, "r-1"]:
        """The implied timescales −1/Re κ of all eigenvalues after the first, longest first.

        Reading this property gives a `FitWarning` if the model has `unresolved` timescales.
        """
        warn_of_unresolved(self, "The entry of `timescales` is only a placeholder.")
        return implied_times(self)

    def features(self, x: Any) -> Any:
        """Evaluate the features η at any points. They are orthonormal over the fitted samples.

        Args:
            x: one point (d,), many points (m, d), a list of trajectories, or `Samples`.

        Returns:
            An array (m, r) for r features; (r,) for one point, and a list of arrays for a list.

        Example:
            >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
            >>> model.features(np.array([-1.0, 1.0])).shape
            (2, 3)
        """
        return evaluate(self, x, None)

    @also_spelled(n="n_eigen")
    def eigenfunctions(self, x: Any, n_eigen: int) -> Any:
        """Evaluate the slowest eigenfunctions at any points. The stationary one comes first.

        Each has unit norm over the fitted samples and a fixed sign, and is differentiable in `x`.

        Args:
            x: one point (d,), many points (m, d), a list of trajectories, or `Samples`.
            n_eigen: the number of eigenfunctions, counting the stationary one.

        Returns:
            An array (m, n_eigen), which is complex if the model is not reversible. One point gives
            (n_eigen,), and a list gives a list of arrays.

        Example:
            They are the Hermite polynomials 1, x and (x² − 1)/√2, up to their signs:

            >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
            >>> print(abs(model.eigenfunctions(2.0, 3)).round(3))
            [1.    2.    2.121]
        """
        return evaluate(self, x, slowest(self, n_eigen))

    @also_spelled(n="n_eigen")
    def eigenvalues_on(self, samples: Samples, n_eigen: int) -> Inexact[jax.Array, "n"]:
        """Estimate the eigenvalues of the slowest eigenfunctions again, on other samples.

        This is a check for overfitting. On held-out samples the result should agree with
        `eigenvalues[:n_eigen]`. If it is much faster, the model has fitted its samples' noise.

        Args:
            samples: other samples of the same equilibrium, with what the model's estimator needs.
                That is the noise, the noise and the drift, or trajectories to pair at the model's
                `lag`.
            n_eigen: the number of eigenvalues, counting the stationary one.

        Returns:
            The `n_eigen` eigenvalues, by descending real part.

        Example:
            >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
            >>> fresh = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
            >>> print(model.eigenvalues_on(fresh, 2)[1].round(2))
            -0.97
        """
        coefficients = slowest(self, n_eigen)
        problem = problem_on(self, samples)
        columns, recombine = as_real(coefficients)
        moments = project(problem, combined_cores(self, columns)).of(recombine)
        try:
            return jnp.asarray(galerkin_spectrum(moments, self.reversible, problem.lag_time)[0])
        except np.linalg.LinAlgError:
            raise ValueError(
                f"The {n_eigen} eigenfunctions are linearly dependent on `samples`. Pass more "
                "samples, from all states, or a smaller `n_eigen`."
            ) from None

    def __repr__(self) -> str:
        kind = estimator_name(self)
        lines = [f"Model of {self.n_samples:,} samples in {self.dim} dimensions, {kind} estimator"]
        if self.lag is not None:
            lines.append(f"  lag          {self.lag} rows; timescales are in {self.unit}")
        values = self.eigenvalues
        ranks = self.ranks if len(self.ranks) <= 12 else f"up to {max(self.ranks)}"
        lines.append(f"  ranks        {ranks}")
        if isinstance(values, jax.Array) and not is_traced(values) and values.ndim == 1:
            rows = {"eigenvalues": values, "timescales": implied_times(self)}
            rows |= {"held out": self.report.held_out_timescales} if self.report else {}
            for (name, row), count in zip(rows.items(), (5, 4, 4), strict=False):
                numbers = [f"{z:.4g}" if z.imag else f"{z.real:.4g}" for z in row.tolist()[:count]]
                for i, bound in self.unresolved:
                    if name == "timescales" and i <= count:
                        numbers[i - 1] = f"(not resolved, > {bound:.3g})"
                lines.append(f"  {name:<13}{'  '.join(numbers)}")
        return "\n".join(lines)


def implied_times(model: Model) -> Float[jax.Array, "r-1"]:
    """`model.timescales` without its warning, for callers that handle unresolved ones."""
    with np.errstate(divide="ignore"):
        return jax.device_put(-1 / to_host(model.eigenvalues)[..., 1:].real)


def warn_of_unresolved(model: Model, consequence: str, time: float = np.inf) -> None:
    """Warn about each unresolved process, unless its lower bound is at least 10 times `time`."""
    emit_warnings(
        f"t{i} is not resolved: it is at least {bound:.3g}. {consequence}"
        for i, bound in model.unresolved
        if bound < 10 * time
    )


def estimator_name(model: Model) -> str:
    if model.lag is not None:
        return "time-lagged"
    return "reversible" if model.reversible else "general"


def slowest(model: Model, n: int) -> Inexact[Array, "r n"]:
    """The coefficients of the slowest `n` eigenfunctions."""
    return to_host(model.eigenvectors)[:, : whole_number("n_eigen", n, 1, model.ranks[-1])]


def as_real(coefficients: Inexact[Array, "r n"]) -> tuple[Float[Array, "r k"], np.ndarray]:
    """Split complex coefficients into real columns, and a (k, n) matrix that restores them."""
    identity = np.eye(coefficients.shape[1], dtype=coefficients.dtype)
    if not np.iscomplexobj(identity):
        return coefficients, identity
    xp = namespace(coefficients)
    columns = xp.concatenate([xp.real(coefficients), xp.imag(coefficients)], axis=1)
    return columns, np.concatenate([identity, 1j * identity])


@full_precision
def combined_cores(model: Model, coefficients: Float[Array, "r n"] | None) -> list[Array]:
    """The cores of η·coefficients, in the working precision."""
    *cores, last = (to_host(core) for core in model.train.cores)
    cores.append(last if coefficients is None else combine_core(last, coefficients))
    return [core.astype(working_dtype()) for core in cores]


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"`model` is a {type(model).__name__}. Pass the result of `tg.fit` or `tg.autofit`."
        )


def problem_on(model: Model, samples: Samples) -> Problem:
    """The `Problem` that applies the model's basis and estimator to other samples."""
    require_samples_of(model, samples)
    if model.lag is not None:
        return problem_with(model, paired_samples(samples, model.lag, model.reversible))
    require_noise(samples, "This model's estimator")
    if not (model.reversible or samples.has_drift):
        raise ValueError(
            "`samples` has no drift, which this model's general estimator needs. Pass `drift`."
        )
    return problem_with(model, without_drift(samples) if model.reversible else samples)


def problem_with(model: Model, samples: Samples) -> Problem:
    """The `Problem` of the model's basis on these samples, with the estimator that they select."""
    basis = trace_basis(model.basis, model.dim)
    stream = TracedStream if is_traced(basis, samples, model.train) else HostStream
    return Problem(basis, stream(samples))


def require_samples_of(model: Model, samples: Samples) -> None:
    require_samples(samples)
    _require_dim(model, samples.dim, "samples")


def _require_dim(model: Model, dim: int, name: str) -> None:
    if dim != model.dim:
        raise ValueError(
            f"`{name}` has {dim} coordinates, but the model was fitted on {model.dim}. Pass shape "
            f"(m, {model.dim}), a row for each sample; transpose an array with a column for each."
        )


def _kernel(shared: tuple[TracedBasis, Cores], batch: Batch) -> Array:
    return values(*shared, shared[0].variables(batch.x))


def value_batches(
    model: Model, samples: Samples, coefficients: Float[Array, "r n"] | None
) -> Iterator[Float[Array, "b _"]]:
    """η·coefficients on each batch, with padding after its n columns and after the last sample."""
    require_samples_of(model, samples)
    basis = trace_basis(model.basis, model.dim)
    cores = padded_cores(combined_cores(model, coefficients))
    columns, width = Columns(samples.trajectories), value_width(basis, cores)
    return row_batches(basis.program(_kernel), (basis, cores), columns, width)


def evaluate(model: Model, x: Any, coefficients: Inexact[Array, "r n"] | None) -> Any:
    """η(x)·coefficients for any form of `x`, without forming η."""
    several, single = is_trajectory_list(x), False
    if isinstance(x, Samples):
        column = x.trajectories
    elif several:
        column = state_column(x)
    else:
        x = real_array("x", x)
        single = x.shape == (() if model.dim == 1 else (model.dim,))
        column = state_column(x.reshape(1, -1) if single else x)
    _require_dim(model, column[0].shape[1], "x")
    require_finite("x", column)

    n = model.ranks[-1] if coefficients is None else coefficients.shape[1]
    columns = None if coefficients is None else as_real(coefficients)[0]
    basis, cores = trace_basis(model.basis, model.dim), combined_cores(model, columns)
    cores = cores if is_traced(basis, cores, column) else padded_cores(cores)
    width = value_width(basis, cores)
    rows = map_rows(basis.program(_kernel), (basis, cores), Columns(column), width)
    is_complex = columns is not None and columns.shape[1] > n
    rows = rows[:, :n] + 1j * rows[:, n : 2 * n] if is_complex else rows[:, :n]
    if several:
        return [jnp.asarray(part) for part in namespace(rows).split(rows, offsets(column)[1:-1])]
    return jnp.asarray(rows[0] if single else rows)
