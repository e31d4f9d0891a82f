"""The Koopman semigroup e^{tL} on the model's features."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._fit.estimate import Estimate, model_of
from .._fit.model import Model, combined_cores, evaluate, warn_of_unresolved
from .._generator.contraction import value_width, values
from .._generator.problem import Problem
from .._samples import columns
from .._samples.batches import Columns, default_batch_size, fitted_batch_size, host_batches
from .._samples.samples import Samples
from .._tensor.arrays import epsilon, run_ahead, threads_for
from .._tensor.blocks import padded_cores
from .._tensor.compilation import compiled
from .._tensor.whitening import regress
from .._util.checks import explain_linalg_errors, finite_array, real_array
from .._util.warning import emit_warnings
from ._arguments import require_decay, validate_frames
from ._rows import map_trajectories, of_one_state, pieces, values_on
from ._states.subspace import slow_subspace

_CAPTURED = 0.9  # Features that hold less of an observable's variance than this get a warning.

_TOO_LATE = "Results at times over a tenth of that may be wrong."


class _Projection(NamedTuple):
    """f ≈ mean + η·coefficients, for the k entries of an observable."""

    shape: tuple[int, ...]
    mean: Float[np.ndarray, "k"]
    overlaps: Float[np.ndarray, "r k"]  # ⟨η, f − mean⟩
    coefficients: Float[np.ndarray, "r k"]
    captured: float


@explain_linalg_errors
def predict(model: Model | Estimate, samples: Samples, observable: Any, x: Any, times: Any) -> Any:
    """The expectation E[f(X_t) | X_0 = x] = E[f] + η(x)ᵀ e^{tM̂} ⟨η, f − E[f]⟩.

    f is projected on the features, and the rest of it is taken to decay at once.

    Args:
        model: from any solver, or an `Estimate`. One from `Sweeps` serves only for slow
            observables.
        samples: those that the model was fitted on.
        observable: f, as a JAX function of one state, or its values (m,) or (m, k) at the samples.
        x: starting points, in any form that `Model.features` takes.
        times: a time, or an array of times, in the model's unit.

    Returns:
        An array with the axes of the points, then those of `times`, then those of f.

    Warns:
        FitWarning: if the features miss over a tenth of f's variance, so short times are wrong.

    Example:
        The mean from x = 2 is 2·exp(−t):

        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> print(tg.analysis.predict(model, samples, x, 2.0, [0.0, 1.0]).round(3))
        [2.    0.736]
    """
    model = model_of(model)
    problem, times = validate_frames(model, samples), _validate_times(times)
    warn_of_unresolved(model, _TOO_LATE, times.max(initial=0))
    f = _project_observable(model, problem, "observable", observable)
    evolved = _evolve(model, f.coefficients, times.ravel())
    emit_warnings(_diagnostics("observable", f))

    def finish(rows: jax.Array) -> jax.Array:
        rows = rows + np.broadcast_to(np.tile(f.mean, times.size), rows.shape)
        return rows.reshape((*rows.shape[:-1], *times.shape, *f.shape))

    return map_trajectories(finish, evaluate(model, x, evolved.reshape(len(evolved), -1)))


@explain_linalg_errors
def correlation(
    model: Model | Estimate, samples: Samples, observable: Any, times: Any, *, later: Any = None
) -> Float[jax.Array, "..."]:
    """The equilibrium covariance of f(X_0) and g(X_t): ⟨δf, η⟩ e^{tM̂} ⟨η, δg⟩, δf = f − E[f].

    Args:
        model: from any solver, or an `Estimate`.
        samples: those that the model was fitted on.
        observable: f, as for `predict`.
        times: a time, or an array of times, in the model's unit.
        later: g, in the same forms. By default it is f.

    Returns:
        An array with the axes of `times`, then those of f, then those of g.

    Warns:
        FitWarning: if the features miss over a tenth of the variance of f or g.

    Example:
        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> print(tg.analysis.correlation(model, samples, x, [0.0, 1.0]).round(3))  # exp(−t)
        [1.    0.368]
    """
    model = model_of(model)
    problem, times = validate_frames(model, samples), _validate_times(times)
    warn_of_unresolved(model, _TOO_LATE, times.max(initial=0))
    f = _project_observable(model, problem, "observable", observable)
    g = f if later is None else _project_observable(model, problem, "later", later)
    result = np.einsum("ri,rtj->tij", f.overlaps, _evolve(model, g.coefficients, times.ravel()))
    emit_warnings([*_diagnostics("observable", f), *(() if g is f else _diagnostics("later", g))])
    return jnp.asarray(result.reshape((*times.shape, *f.shape, *g.shape)))


def _validate_times(times: Any) -> np.ndarray:
    array = np.asarray(finite_array("times", times), float)
    if array.size == 0 or array.min() < 0:
        raise ValueError("`times` is empty or has a negative entry. Pass times of zero or more.")
    return array


def _reader(name: str, observable: Any, samples: Samples) -> tuple[tuple[int, ...], Callable]:
    """The shape of one value, and a function from a piece and its first row to its values."""
    if callable(observable):
        function = of_one_state(name, observable, samples.dim)
        return function.shape, lambda piece, _: values_on(name, function, piece)
    first = real_array(
        name, observable[0] if columns.is_trajectory_list(observable) else observable
    )
    column = columns.column_like(name, observable, samples.trajectories, (None,) * (first.ndim > 1))
    columns.require_finite(name, column)
    starts = columns.offsets(column)

    def read(piece: Samples, row: int) -> np.ndarray:
        rows = columns.concatenate(columns.cut(column, starts, range(row, row + len(piece))))
        return np.asarray(rows, float).reshape(len(piece), -1)

    return column[0].shape[1:], read


def _project_observable(model: Model, problem: Problem, name: str, observable: Any) -> _Projection:
    """Weighted least squares on the features."""
    samples, basis, rank = problem.samples, problem.basis, model.ranks[-1]
    shape, read = _reader(name, observable, samples)

    def rows() -> Iterator[tuple[Samples, np.ndarray, np.ndarray]]:
        first = 0
        for piece, weights in pieces(samples):
            yield piece, weights, read(piece, first)
            first += len(piece)

    # Centring comes first, so that a large mean costs no digits in float32.
    mean = np.sum([weights @ f for _, weights, f in rows()], axis=0)
    cores = jax.device_put(padded_cores(combined_cores(model, None)))
    size = fitted_batch_size(default_batch_size(value_width(basis, cores)), len(samples))
    mass, overlaps, variance = np.zeros((rank, rank)), np.zeros((rank, len(mean))), 0 * mean
    for piece, weights, f in rows():
        variance += weights @ (f - mean) ** 2
        x = piece.trajectories
        states = host_batches(Columns(x, tuple(np.split(weights, columns.offsets(x)[1:-1]))), size)
        pairs = zip(states, host_batches(Columns((f - mean,)), size), strict=True)
        for parts in run_ahead(
            _sums(values(basis, cores, basis.variables(batch.x)), centred.x, batch.weights)
            for batch, centred in pairs
        ):
            mass += np.asarray(parts[0])[:rank, :rank]
            overlaps += np.asarray(parts[1])[:rank]
    problem.require_finite(mass)
    coefficients = regress(mass, overlaps)
    varies = variance > (10 * epsilon() * mean) ** 2
    shares = (overlaps * coefficients).sum(axis=0)[varies] / variance[varies]
    return _Projection(shape, mean, overlaps, coefficients, shares.min(initial=1))


@compiled()
def _sums(features: Any, f: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    weighted = (features * weights[:, None]).T
    return weighted @ features, weighted @ f


def _evolve(
    model: Model, coefficients: Float[np.ndarray, "r k"], times: Float[np.ndarray, "t"]
) -> Float[np.ndarray, "r t k"]:
    """e^{tM̂}·coefficients, without the stationary part: κ_0 is not quite zero, and would drift."""
    rank = model.ranks[-1]
    require_decay(model, rank)
    with threads_for(rank):
        vectors, form = slow_subspace(model, rank)
        vectors, form = vectors[:, 1:], form[1:, 1:]
        start = vectors.T @ coefficients
        if model.reversible or rank == 1:
            decay = np.exp(np.outer(form.diagonal(), times))
            return np.tensordot(vectors, decay[:, :, None] * start[:, None], 1)
        rates, modes = np.linalg.eig(form)
        if np.linalg.cond(modes) < 1e8:
            amplitudes = np.linalg.solve(modes, start)
            later = [(modes @ (np.exp(t * rates)[:, None] * amplitudes)).real for t in times]
        else:  # A Jordan block, or nearly one, has no usable eigenvectors.
            later = [scipy.linalg.expm(t * form) @ start for t in times]
        return np.stack([vectors @ part for part in later], axis=1)


def _diagnostics(name: str, projection: _Projection) -> Iterator[str]:
    if projection.captured < _CAPTURED:
        yield (
            f"The features hold only {projection.captured:.0%} of the variance of `{name}`. "
            "The rest is taken to decay at once, so the result is wrong at short times. Fit a "
            "richer basis, or use only times beyond the fast processes."
        )
