"""Real time units, from time-lagged EDMD on the model's own features."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Inexact

from .._fit.estimate import Estimate, known_ends, split_estimate
from .._fit.model import Model, combined_cores, implied_times, slowest
from .._generator.contraction import values
from .._generator.problem import Problem
from .._preprocess.drift import drift_diagnostics
from .._preprocess.pairing import weighted_pairs, weights_vary_along_runs
from .._samples.batches import default_batch_size, fitted_batch_size
from .._samples.clock import Pairs, read_clock
from .._samples.columns import gather_rows
from .._samples.jumps import check_jumps
from .._samples.samples import Samples
from .._tensor.arrays import epsilon, pad_to, threads_for, working_dtype
from .._tensor.blocks import padded_cores
from .._tensor.compilation import compiled
from .._tensor.whitening import regression_floor, whitening
from .._util.checks import explain_linalg_errors
from .._util.spelling import also_spelled
from .._util.text import table
from .._util.warning import emit_warnings
from .._validation.errors import effective_count
from ._arguments import eigenfunction_count, require_decay, validate_frames

_SHORTEST = 0.5  # In lags. A shorter process has all but decayed between the frames of a pair.
_POOR_FIT = 1.5
_OVERFITTED = 1.1
_BLOCKS = 16  # The pairs are dealt to two halves in this many runs.


class Calibration(eqx.Module):
    """One factor that turns the model's timescales into the time unit of the trajectories.

    Attributes:
        factor: multiply timescales by it, and divide rates by it.
        timescales: the model's, times `factor`; NaN where an `Estimate` does not resolve them, or
            where the function has decayed within the lag although that product is longer.
        lagged_timescales: each function's own, by EDMD; NaN where the lag does not resolve them.
        lag_time: `lag` times the length of a frame.

    Example:
        >>> kicks = np.random.default_rng(0).normal(0, 0.19**0.5, 20_000)
        >>> x = np.convolve(kicks, 0.9 ** np.arange(100), "valid")  # t₁ is 9.5 frames.
        >>> samples = tg.Samples(x, sigma=1.0, times=0.2 * np.arange(len(x)))
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD())
        >>> found = tg.analysis.calibrate_time(model, samples, lag=3)
        >>> round(found.lag_time, 3), round(float(found.ratios[0]), 3)
        (0.6, 1.0)
    """

    factor: float = eqx.field(static=True)
    timescales: Float[jax.Array, "n-1"]
    lagged_timescales: Float[jax.Array, "n-1"]
    lag_time: float = eqx.field(static=True)

    @property
    def ratios(self) -> Float[jax.Array, "n-1"]:
        """`timescales` over `lagged_timescales`: all near 1 if one factor fits."""
        return jax.device_put(np.asarray(self.timescales) / np.asarray(self.lagged_timescales))

    def __repr__(self) -> str:
        columns = np.stack([self.timescales, self.lagged_timescales, self.ratios], axis=1)
        rows = [
            (f"t{i}", *("-" if np.isnan(cell) else cell for cell in row))
            for i, row in enumerate(columns, 1)
        ]
        title = f"Time factor {self.factor:.4g}, at a lag of {self.lag_time:g}"
        return table(title, [("", "rescaled", "lagged", "ratio"), *rows])


@explain_linalg_errors
@also_spelled(n="n_eigen")
def calibrate_time(
    model: Model | Estimate,
    samples: Samples,
    lag: int,
    *,
    dt: float | None = None,
    n_eigen: int | None = None,
) -> Calibration:
    """Fit the unknown rescaling of time (the paper's section 5.2) to the trajectories themselves.

    EDMD, ⟨η(X_0), η(X_τ)⟩v = λ⟨η, η⟩v, gives timescales −τ/log|λ|. Each eigenfunction of the model
    is paired with its own decay: that of the EDMD eigenfunction which is mostly the same function,
    or else its autocorrelation. The factor is the geometric mean of the ratios of these timescales
    to the model's, over those that the lag resolves.

    Args:
        model: from any solver; or an `Estimate`, whose unresolved timescales are then left out.
        samples: unbiased trajectories, in equilibrium or from `reweight`. Rows are paired by
            `samples.times`, if it is given, and never across two trajectories. A pair has the
            weight of its first frame, or none if its second has none.
        lag: τ, in frames; where spacings differ, in the widest. Raise it until the factor settles.
        dt: the time between frames, in the unit wanted. By default that of `samples.times`, or 1.
        n_eigen: eigenvalues, counting the stationary one. By default 4, or all if there are fewer.

    Returns:
        The factor, and the timescales in real time.

    Warns:
        FitWarning: if one factor fits poorly or is overfitted, the weights suggest a biased run,
            or the trajectories are not in equilibrium.

    Example:
        >>> kicks = np.random.default_rng(0).normal(0, 0.19**0.5, 20_000)
        >>> x = np.convolve(kicks, 0.9 ** np.arange(100), "valid")  # t₁ is 9.5 frames.
        >>> samples = tg.Samples(x, sigma=1.0, times=0.2 * np.arange(len(x)))
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD())
        >>> found = tg.analysis.calibrate_time(model, samples, lag=3)
        >>> round(float(found.timescales[0]))
        2
    """
    model, estimate = split_estimate(model)
    problem = validate_frames(model, samples)
    if model.lag is not None:
        raise ValueError(
            "`model` is time-lagged, so its timescales are in real time already. Only a model of "
            "the generator needs a calibration."
        )
    n = eigenfunction_count(model, n_eigen)
    own = np.array(implied_times(model), float)[: n - 1]
    if ends := known_ends(estimate or model):
        upper = np.pad(ends[1], (0, n), constant_values=np.inf)
        own[~np.isfinite(upper[: n - 1])] = np.nan
    if np.isnan(own).all():
        raise ValueError(
            "No timescale is resolved, so none can fix the factor. For unbiased runs, the "
            'time-lagged estimator gives real times without it: pass `lag="auto"`.'
        )
    require_decay(model, n)
    clock = read_clock(samples.trajectories, samples.times)
    check_jumps(samples)
    unit = clock.unit(dt)
    pairs, weights, _, interval = weighted_pairs(samples, lag, clock, model.reversible)
    halves = _lagged_moments(model, problem, pairs, np.asarray(weights))
    with threads_for(model.ranks[-1]):
        moduli, *of_halves = (
            _own_decays(moments, np.asarray(slowest(model, n)), model.reversible)[1:]
            for moments in (halves.sum(axis=0), *halves)
        )

    # Uncorrelated frames alone give eigenvalues up to about √(2r/pairs).
    floor = max(np.exp(-1 / _SHORTEST), 3 * np.sqrt(model.ranks[-1] / effective_count(weights)))
    resolved = (floor < moduli) & (moduli < 1 - 100 * epsilon())
    first = np.flatnonzero(~np.isnan(own))[0]
    if not resolved[first]:
        cause = "has decayed into noise" if moduli[first] <= floor else "does not decay at all"
        raise ValueError(
            f"After `lag` = {lag} frames the slowest {'resolved ' * bool(first)}process {cause} "
            f"(λ = {moduli[first]:.3g}). Pass long trajectories in the order of time, and a lag "
            "below its timescale."
        )
    resolved &= ~np.isnan(own)
    lagged = -interval * unit / np.log(np.where(resolved, moduli, np.nan))
    factor = float(np.exp(np.nanmean(np.log(lagged / own))))
    # The factor does not hold for a function that has decayed where it says that much is left.
    contradicted = (moduli <= floor) & (np.exp(-interval * unit / (factor * own)) > floor**0.5)
    rescaled = np.where(contradicted, np.nan, factor * own)
    result = Calibration(factor, jax.device_put(rescaled), jax.device_put(lagged), interval * unit)
    # Fitting noise raises λ in proportion to 1/pairs, so by as much again on half of them.
    unbiased = (2 * moduli - np.mean(of_halves, axis=0)).clip(epsilon(), 1 - epsilon())
    inflation = np.exp(np.log(np.log(unbiased[resolved]) / np.log(moduli[resolved])).mean())
    decayed = [
        f"The function of t{i + 1} has decayed within the lag of {interval * unit:.4g}, though the "
        f"factor would give it a timescale of {factor * own[i]:.4g}. So it has no calibrated "
        'timescale. The time-lagged estimator needs no factor: pass `lag="auto"`.'
        for i in np.flatnonzero(contradicted)
    ]
    emit_warnings([*decayed, *_diagnostics(result, samples, clock.duration * unit, inflation)])
    return result


def _lagged_moments(
    model: Model, problem: Problem, pairs: Pairs, weights: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "2 3 r r"]:
    """Sums of η_0η_0ᵀ, η_0η_τᵀ and η_τη_τᵀ over each half of the pairs."""
    x, rank, count = problem.samples.trajectories, model.ranks[-1], len(weights)
    cores = jax.device_put(padded_cores(combined_cores(model, None)))
    width = model.dim + 4 * max(r * size + s for r, size, s in (core.shape for core in cores))
    size = fitted_batch_size(max(2, default_batch_size(width)), len(problem.samples))
    total, dtype = np.zeros((2, 3, rank, rank)), working_dtype()
    for chosen, rows, places in _batches(pairs, size):
        states: Any = np.resize(gather_rows(x, rows).astype(dtype), (size, model.dim))
        features = values(problem.basis, cores, problem.basis.variables(states))
        halves = chosen * _BLOCKS // count % 2
        for half in np.unique(halves):
            shares = pad_to((weights[chosen] * (halves == half)).astype(dtype), (size,))
            part = _pair_sums(features, pad_to(places, (size, 2)), shares)
            total[half] += np.asarray(part)[:, :rank, :rank]
    problem.require_finite(total)
    return total


def _batches(pairs: Pairs, size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Runs of pairs, their at most `size` distinct rows, and each pair's places among those.

    At a short lag most rows end one pair and begin another, and are so evaluated only once.
    """
    start = 0
    while start < len(pairs.first):
        ends = np.stack(pairs.take(slice(start, start + size)), axis=1)
        debuts = np.sort(np.unique(ends, return_index=True)[1])
        count = len(ends) if len(debuts) <= size else debuts[size] // 2
        rows, places = np.unique(ends[:count], return_inverse=True)
        yield start + np.arange(count), rows, places.reshape(count, 2)
        start += count


@compiled()
def _pair_sums(features: jax.Array, places: jax.Array, weights: jax.Array) -> jax.Array:
    first, second = features[places.T]
    left = first * weights[:, None]
    return jnp.stack([left.T @ first, left.T @ second, (second * weights[:, None]).T @ second])


def _own_decays(
    moments: Float[np.ndarray, "3 r r"], functions: Inexact[np.ndarray, "r n"], reversible: bool
) -> Float[np.ndarray, "n"]:
    """|λ| of each function. A reversible system has no negative λ, so there signs are kept."""
    first, cross, last = moments
    if reversible:
        first, cross = (first + last) / 2, (cross + cross.T) / 2
    white = whitening(first, rtol=regression_floor())
    koopman, functions = white.T @ cross @ white, white.T @ first @ functions
    functions = functions / np.linalg.norm(functions, axis=0).clip(1e-300)
    values, vectors = (np.linalg.eigh if reversible else np.linalg.eig)(koopman)
    decays = (functions.conj() * (koopman @ functions)).sum(axis=0)
    # Functions of nearly equal timescales mix, so those count together.
    overlaps = np.abs(functions.conj().T @ vectors) ** 2
    rows, partners = scipy.optimize.linear_sum_assignment(overlaps, maximize=True)
    rates = -np.log(np.abs(values).clip(1e-9, 1 - 1e-9))
    near = np.abs(np.log(rates / rates[partners, None])) < np.log(2)
    alike = (overlaps[rows] * near).sum(axis=1) > 0.5
    decays[rows[alike]] = values[partners[alike]]
    return np.real(decays) if reversible else np.abs(decays)


def _diagnostics(
    result: Calibration, samples: Samples, duration: float, inflation: float
) -> Iterator[str]:
    if inflation > _OVERFITTED:
        yield (
            f"Time-lagged EDMD is overfitted: the factor is about {inflation - 1:.0%} too large. "
            "Calibrate a model of lower rank, or pass more frames or a shorter `lag`."
        )
    misfit = np.exp(np.nanmax(np.abs(np.log(np.asarray(result.ratios)))))
    if misfit > _POOR_FIT:
        yield (
            f"One factor fits poorly: a rescaled timescale is off by a factor of {misfit:.2g}. The "
            "variables may miss a slow process, or differ in friction. Try another `lag`, or set "
            "`n_eigen` to 2 to match t₁ alone."
        )
    if np.nanmax(np.asarray(result.lagged_timescales)) > duration / 10:
        yield (
            "The trajectories last less than ten times the slowest timescale, so the factor rests "
            "on very few transitions. Pass longer ones."
        )
    if weights_vary_along_runs(samples):
        yield (
            "The weights vary along a trajectory. If they undo a bias, the factor is wrong: a "
            "biased run does not keep real time. Calibrate on unbiased trajectories."
        )
    yield from drift_diagnostics(samples)
