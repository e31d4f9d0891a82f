"""Intervals for time-lagged timescales, and why one is not resolved."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._fit.estimate import Estimate
from ..._fit.model import Model, implied_times
from ..._preprocess.drift import drift_diagnostics, ends_differ
from ..._preprocess.features import wrap_differences
from ..._preprocess.pairing import Pairing
from ..._samples.columns import gather_rows
from ..._samples.crossings import Crossings, count_crossings
from ..._samples.samples import Samples, has_unbiased_weights
from ..._tensor.arrays import working_dtype
from ..._tensor.compilation import compiled
from ..._util.units import time_text
from ..._validation.errors import beyond_error, standard_error
from ...analysis._checks.lagged_sums import LaggedSums, slow_values
from ..settings import FEWEST_CROSSINGS, GROWING, MOST_NUMBERS, UNCONFIRMED, WIDEST_INTERVAL
from ..uncertainty import make_estimate, sampling_error
from .ladder import Growth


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
    n, sums, lag = len(notes["held_out"]), LaggedSums(samples, model.reversible), model.lag or 1
    pairing, values = sums.pairing(lag), slow_values(model, samples, n + 1)
    timescales = np.abs(np.asarray(implied_times(model), float)[:n])
    held_out, growth = 1 / np.array(notes["held_out"]), Growth(*np.array(notes["growth"]))
    sampling, n_blocks, messages = sampling_error(model, samples, n)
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
    expected, spans = exposure / timescales, upper / lower.clip(1e-300)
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
        if process.timescale >= abs(implied_times(model)[0]) and model.lag == 1:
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
def _comovement(changes: jax.Array, moves: jax.Array) -> Float[jax.Array, "n d"]:
    changes, moves = (each**2 / ((each**2).mean(axis=0) + 1e-30)[None] for each in (changes, moves))
    return changes.T @ moves / len(moves)


def _importance(
    values: Float[np.ndarray, "m n"], samples: Samples, pairing: Pairing
) -> Float[np.ndarray, "n d"]:
    """Which coordinates move further than usual in the pairs over which a function changes."""
    stride = -(-len(pairing.weights) * samples.dim // MOST_NUMBERS)
    pairs = pairing.pairs.take(slice(None, None, stride))
    first, second = (gather_rows(samples.trajectories, rows) for rows in pairs)
    changes = (values[pairs.second] - values[pairs.first]).astype(working_dtype())
    moves = wrap_differences(second - first, samples.periods).astype(working_dtype())
    excess = (np.asarray(_comovement(changes, moves), float) - 1).clip(1e-9) ** 2
    return excess / excess.sum(axis=1, keepdims=True)
