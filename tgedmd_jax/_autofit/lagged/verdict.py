"""Intervals for time-lagged timescales, and why one is not resolved."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._fit.estimate import Estimate
from ..._fit.model import Model, implied_times
from ..._preprocess.drift import drift_diagnostics, ends_differ
from ..._preprocess.pairing import Pairing
from ..._samples.batches import fitted_batch_size
from ..._samples.columns import gather_rows
from ..._samples.crossings import Crossings, count_crossings
from ..._samples.fields import has_unbiased_weights
from ..._samples.labels import wrap_differences
from ..._samples.samples import Samples
from ..._tensor.arrays import pad_to, working_dtype
from ..._tensor.compilation import compiled
from ..._util.units import time_text
from ..._validation.errors import beyond_error, standard_error
from ...analysis._checks.lagged_sums import LaggedSums, slow_values
from ...analysis._table import tabulate
from ..settings import FEWEST_CROSSINGS, GROWING, MOST_NUMBERS, UNCONFIRMED, WIDEST_INTERVAL
from ..uncertainty import make_estimate, sampling_error
from .ladder import Growth

_MOVES_AT_A_TIME = 2**21  # Pairs times coordinates.


class _Process(NamedTuple):
    """What is known of one timescale. Times are in the model's unit."""

    timescale: float
    held_out: float
    crossings: Crossings
    expected_crossings: float  # Of two states with this timescale and these populations.
    growth: float  # How far log t has still to go, if that is too far, and else zero.
    imbalance: float  # How far log t clearly moves if detailed balance is not assumed.
    outlasted: int  # The longest lag that it outlasts on held-out frames, or zero.
    span: float  # The ratio of the ends of the interval.


def lagged_estimate(
    model: Model, notes: dict[str, Any], samples: Samples
) -> tuple[Estimate, list[str]]:
    """The estimate, and the warnings that go with it."""
    n = len(notes["held_out"])
    values, sampling, n_blocks, messages = _evaluated(model, samples, n)
    sums, lag = LaggedSums(samples, model.reversible), model.lag or 1
    pairing = sums.pairing(lag)
    timescales = np.abs(np.asarray(implied_times(model), float)[:n])
    held_out, growth = 1 / np.array(notes["held_out"]), Growth(*np.array(notes["growth"]))
    choice = np.log(timescales / held_out).clip(0) / 2
    spread = np.hypot(sampling, 2 * growth.errors[0])
    left = np.stack([0 * choice, growth.sizes[0], growth.clear])
    # Plain EDMD needs no equilibrium, so it shows what symmetrising has changed.
    own = sums.rates(values, pairing, model.reversible)[:, :n]
    plain = sums.rates(values, pairing, model.reversible and has_unbiased_weights(samples))[:, :n]
    imbalance = beyond_error(np.log(own / plain)[0], 2 * standard_error(np.log(own / plain)))
    lower = timescales * np.exp(left.min(axis=0) + imbalance.clip(max=0) - np.hypot(spread, choice))
    upper = timescales * np.exp((left.max(axis=0) + imbalance.clip(0) + spread).clip(max=50))

    counted = [count_crossings(f, sums.clock) for f in np.asarray(values).T[:n]]
    shares = np.array([each.upper_share for each in counted])
    exposure = 2 * shares * (1 - shares) * sums.clock.duration
    still = np.where(growth.is_large, left[np.abs(left).argmax(axis=0), np.arange(n)], 0)
    # Symmetrising shortens a process that rotates, so the order of its neighbours is not known.
    are_near = np.abs(np.log(timescales[:, None] / timescales)) < np.log(2)
    still = np.where(still == 0, (are_near * still.clip(max=0)).min(axis=1), still)
    expected, spans = exposure / timescales, upper / lower.clip(1e-100 * upper + 1e-300)
    facts = (timescales, held_out, counted, expected, still, imbalance, notes["outlasted"], spans)
    processes = [_Process(*each) for each in zip(*facts, strict=True)]
    reasons = [_reason(each, model, pairing, notes["n_lags"]) for each in processes]

    # Held-out functions decay no slower than the true ones, and their crossings are a Poisson
    # count.
    counts = np.array([min(each.crossings.total, each.expected_crossings) for each in processes])
    highest = (1 + 2 / np.sqrt(counts.clip(1))) * np.array(notes["bounds"])
    highest += 3 / exposure.clip(1e-300)
    is_steady = (still >= 0) & (imbalance >= -GROWING) & (notes["n_lags"] > 1)
    is_bounded = is_steady & (highest * pairing.time < 1)
    estimate = make_estimate(
        model,
        (timescales, lower, upper),
        is_bounded / highest,
        reasons,
        _importance(np.asarray(values)[:, :n], samples, pairing),
        n_blocks=n_blocks,
        names=samples.names,
        tried=tuple(notes["tried"]),
        lag_time=float(pairing.time),
        crossings=np.array([each.total for each in counted]),
    )
    # Runs that last ten times the slowest timescale have forgotten where they began.
    are_short = sums.clock.duration < 10 * timescales[0] * (1 + sums.clock.runs[-1])
    drift = drift_diagnostics(samples, are_short and ends_differ(samples, np.asarray(values)))
    return estimate, [*(estimate.advice or messages), *drift]


def _evaluated(
    model: Model, samples: Samples, n: int
) -> tuple[Float[jax.Array, "m k"], Float[np.ndarray, "n"], int, list[str]]:
    """The slow functions at every frame and their `sampling_error`, from one evaluation."""
    table = tabulate(model, samples)
    errors = sampling_error(table.model, table.samples, n)
    return slow_values(table.model, table.samples, n + 1), *errors


def _reason(process: _Process, model: Model, pairing: Pairing, n_lags: int) -> str | None:
    """Why the timescale is not resolved and what to do, or None if it is resolved."""

    def time(value: float, digits: int = 3) -> str:
        return time_text(value, model.unit, digits)

    crossings, lag = process.crossings, time(pairing.time)
    count = f"{crossings.total:,} crossing{'s' * (crossings.total != 1)}"
    is_fast = min(process.timescale, process.held_out) < pairing.time
    if is_fast and crossings.total >= FEWEST_CROSSINGS:
        where = " on held-out frames" * bool(process.timescale >= pairing.time)
        mend = "Lower `n_eigen` if there are no more slow processes, or save frames more often."
        if process.timescale >= abs(np.asarray(implied_times(model))[0]) and model.lag == 1:
            mend = (
                "Save frames more often. If the rows are no trajectory, pass the noise as `sigma` "
                "or `covariance`, so that the generator is estimated."
            )
        elif 0 < process.outlasted < pairing.lag:
            mend = "Pass a shorter `lag` to see it."
        return f"it is shorter than the lag of {lag}{where} ({count}). {mend}"
    if crossings.total < FEWEST_CROSSINGS:
        rough = f", which suggest {time(process.timescale, 2)}" * (crossings.total > 1)
        return f"it rests on {count}{rough}. Run longer, or add runs."
    if process.expected_crossings < FEWEST_CROSSINGS / 2:
        return (
            f"it rests on about {process.expected_crossings:.0f} lasting crossings, of {count} in "
            "all. Run longer, or add runs."
        )
    if abs(process.imbalance) > GROWING:
        return (
            f"the runs are not in equilibrium, or carry a current ({count}). Without assuming "
            "detailed balance it would be "
            f"{time(process.timescale * np.exp(process.imbalance), 2)}. Use `reweight` or longer "
            "runs; or, for a current, `reversible=False`."
        )
    if n_lags == 1:
        return (
            f"the runs are too short to tell whether it grows with the lag ({count}). Pass runs of "
            "at least three frames."
        )
    if process.growth > 0:
        return (
            f"it still grows with the lag, by a factor of about {np.exp(process.growth):.2g} "
            f"beyond {lag} ({count}). Pass a longer `lag`, or coordinates that tell the states "
            "apart better."
        )
    if process.growth < 0:
        return (
            f"it still falls with the lag beyond {lag} ({count}), as it does where the motion has "
            "inertia or oscillates. Pass a longer `lag`, or `reversible=False` if there is a "
            "current."
        )
    if process.timescale > np.exp(UNCONFIRMED) * process.held_out:
        return (
            f"held-out frames give only {time(process.held_out)} ({count}), so its "
            "function may have been fitted to noise. Add frames, or use fewer coordinates."
        )
    if not process.span <= WIDEST_INTERVAL:
        return (
            f"its interval spans over {WIDEST_INTERVAL} times ({count}). Run longer, or add runs."
        )
    return None


@compiled()
def _comovement(
    changes: Float[jax.Array, "b n"], moves: Float[jax.Array, "b d"]
) -> Float[jax.Array, "1+n 1+d"]:
    """The sums of the products of their squares, after those of the squares alone."""
    left, right = (
        jnp.pad(each**2, ((0, 0), (1, 0)), constant_values=1) for each in (changes, moves)
    )
    return left.T @ right


def _importance(
    values: Float[np.ndarray, "m n"], samples: Samples, pairing: Pairing
) -> Float[np.ndarray, "n d"]:
    """Which coordinates move further than usual in the pairs over which a function changes."""
    stride = -(-len(pairing.weights) * samples.dim // MOST_NUMBERS)
    pairs = pairing.pairs.take(slice(None, None, stride))
    count, sums = len(pairs.first), np.zeros((1 + values.shape[1], 1 + samples.dim))
    size = fitted_batch_size(max(1, _MOVES_AT_A_TIME // samples.dim), count)
    for start in range(0, count, size):
        part = pairs.take(slice(start, start + size))
        first, second = (gather_rows(samples.trajectories, rows) for rows in part)
        changes = values[part.second] - values[part.first]
        steps = (changes, wrap_differences(second - first, samples.periods))
        padded = (pad_to(each.astype(working_dtype()), (size, each.shape[1])) for each in steps)
        sums += np.asarray(_comovement(*padded))
    means = sums / count
    ratios = means[1:, 1:] / np.outer(means[1:, 0] + 1e-30, means[0, 1:] + 1e-30)
    excess = (ratios - 1).clip(1e-9) ** 2
    return excess / excess.sum(axis=1, keepdims=True)
