"""The Chapman–Kolmogorov test: the second check of a kinetic model."""

import warnings
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._fit.estimate import Estimate, split_estimate
from ..._fit.model import Model, implied_times
from ..._samples.fields import time_unit
from ..._samples.samples import Samples
from ..._util.checks import explain_linalg_errors, number_between
from ..._util.text import table
from ..._util.units import in_unit, time_cell
from ..._util.warning import FitWarning
from ..._validation.errors import half_width, replicates
from ..._validation.forms import Forms
from .._arguments import sorted_counts, validate_pair
from .._states.pcca import pcca
from .._states.states import States
from .lagged_sums import N_BLOCKS, LaggedSums, frame_values

_STEPS = 6
_TOLERANCE = 0.02  # A difference in probability that no conclusion would hang on.


class ChapmanKolmogorov(eqx.Module):
    """Transition probabilities between states, as predicted and as found in the trajectories.

    Entry (k, i, j) is the probability of being in state j one `lag_times[k]` after being in state
    i. The states are fuzzy, so even at a short lag the diagonal is below one.

    Attributes:
        lags: in rows. They are multiples of the model's lag.
        lag_times: the same in `unit`.
        predicted: from the model's lag, by powers of its transition matrix.
        estimated: from the pairs of frames at each lag.
        lower, upper: the interval in which the prediction should lie, given the estimate.
        unit: the name of the unit of time.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> flips = np.cumsum(rng.random(20_000) < 0.02) % 2  # Two states, with t₁ = 24.5.
        >>> samples = tg.Samples(flips + rng.normal(0, 0.1, 20_000))
        >>> model = tg.fit(tg.TensorBasis([tg.SoftBins([0.5], 0.1)]), samples, lag=2)
        >>> tg.analysis.chapman_kolmogorov(model, samples, multiples=[1, 2, 5]).predicted.shape
        (3, 2, 2)
    """

    lags: Int[np.ndarray, "lags"]
    lag_times: Float[np.ndarray, "lags"]
    predicted: Float[jax.Array, "lags n n"]
    estimated: Float[jax.Array, "lags n n"]
    lower: Float[jax.Array, "lags n n"]
    upper: Float[jax.Array, "lags n n"]
    unit: str = eqx.field(static=True)

    @property
    def passed(self) -> bool:
        """Whether every prediction lies within its interval, or within 0.02 of that."""
        predicted, lower, upper = map(np.asarray, (self.predicted, self.lower, self.upper))
        return bool(((lower - _TOLERANCE <= predicted) & (predicted <= upper + _TOLERANCE)).all())

    def __repr__(self) -> str:
        staying = (np.einsum("kii->ki", each) for each in (self.predicted, self.estimated))
        rows = []
        for time, *pair in zip(self.lag_times, *staying, strict=True):
            cells = (f"{one:.3f} / {other:.3f}" for one, other in zip(*pair, strict=True))
            rows.append((time_cell(time, self.unit), *cells))
        head = (f"lag{in_unit(self.unit)}", *(f"state {i}" for i in range(self.predicted.shape[1])))
        title = f"Chapman-Kolmogorov test {'passed' if self.passed else 'failed'}"
        return table(f"{title}: the probability of staying, predicted / observed", [head, *rows])


@explain_linalg_errors
def chapman_kolmogorov(
    model: Model | Estimate,
    samples: Samples,
    states: States | int | None = None,
    *,
    multiples: Iterable[int] | None = None,
    level: float = 0.95,
) -> ChapmanKolmogorov:
    """Test whether the model at its lag τ predicts the trajectories at kτ (Prinz et al., 2011).

    For memberships χ, the probability from i to j is ⟨χ_i(X_0) χ_j(X_kτ)⟩/⟨χ_i⟩. The prediction
    takes the k-th power of the transition matrix at τ. If it falls faster than the observation,
    the lag is too short, or the coordinates miss a slow process.

    Args:
        model: a time-lagged one, or its `Estimate`.
        samples: unbiased trajectories, in equilibrium or from `reweight`.
        states: from `pcca` on this model, or their number. By default `pcca` chooses it.
        multiples: the values of k. By default up to six, which reach about the slowest timescale.
        level: the confidence level of the intervals, which come from a jackknife over 20 blocks.

    Returns:
        The `ChapmanKolmogorov` test, which prints as a table and says whether it `passed`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> flips = np.cumsum(rng.random(20_000) < 0.02) % 2  # Two states, with t₁ = 24.5.
        >>> samples = tg.Samples(flips + rng.normal(0, 0.1, 20_000))
        >>> model = tg.fit(tg.TensorBasis([tg.SoftBins([0.5], 0.1)]), samples, lag=2)
        >>> tg.analysis.chapman_kolmogorov(model, samples).passed
        True
    """
    given, (model, _) = model, split_estimate(model)
    validate_pair(model, samples)
    if model.lag is None:
        raise ValueError(
            "The Chapman–Kolmogorov test compares multiples of a lag, and `model` has none. Fit it "
            "with `lag`, or check its eigenfunctions with `implied_timescales`."
        )
    level = number_between("level", level, 0, 1)
    if not isinstance(states, States):
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            states = pcca(given, samples, states)
    sums = LaggedSums(samples, model.reversible)
    multiples = _default_multiples(model, sums) if multiples is None else multiples
    steps = sorted_counts("multiples", multiples, "whole numbers. Pass such as `[1, 2]`")
    # The memberships sum to one, so the constant and all but the first span them.
    values = frame_values(states._model, samples, np.asarray(states._coefficients)[:, 1:])
    to_states = np.vstack([np.asarray(states._offsets), np.eye(states.n_states)[1:]])
    to_states[1:, 0] = -1

    def correlations(k: int) -> tuple[float, np.ndarray, np.ndarray]:
        pairing = sums.pairing(k * (model.lag or 1))
        forms = Forms(*map(replicates, sums.forms(values, pairing, model.reversible)))
        mass, energy = forms.of(to_states)
        return pairing.time, mass, mass - pairing.time * energy

    _, mass, lagged = correlations(1)
    koopman = np.linalg.pinv(mass) @ lagged
    times, _, observed = map(np.array, zip(*map(correlations, steps), strict=True))
    powers = np.array([mass @ np.linalg.matrix_power(koopman, k) for k in steps])
    predicted, estimated = (
        (joint / joint.sum(axis=-1, keepdims=True).clip(1e-300)).swapaxes(0, 1)
        for joint in (powers, observed)
    )
    spread = half_width(estimated - predicted, level)
    results = (predicted[0], estimated[0], estimated[0] - spread, estimated[0] + spread)
    expected, seen, lower, upper = (jax.device_put(each.clip(0, 1)) for each in results)
    lags = model.lag * np.array(steps)
    return ChapmanKolmogorov(lags, times, expected, seen, lower, upper, time_unit(samples))


def _default_multiples(model: Model, sums: LaggedSums) -> list[int]:
    frame, lag = sums.clock.spacings[-1], model.lag or 1
    longest = sums.clock.times.max() / frame
    room = min(0.75 * longest, len(sums.samples) / N_BLOCKS) // lag
    if longest < 2 * lag - 0.5:
        raise ValueError(
            f"The test needs trajectories of over twice the lag, which is {lag} frames. Pass "
            "longer ones, or fit at a shorter `lag`."
        )
    wanted = max(_STEPS, float(implied_times(model)[0]) / (frame * lag))
    return np.unique(np.linspace(1, max(2, min(wanted, room)), _STEPS).round()).astype(int).tolist()
