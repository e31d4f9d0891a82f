"""Implied timescales: the first check of a kinetic model."""

from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._fit.estimate import Estimate, split_estimate
from ..._fit.model import Model
from ..._samples.fields import time_unit
from ..._samples.samples import Samples
from ..._util.checks import explain_linalg_errors, number_between
from ..._util.text import table
from ..._util.units import in_unit, time_cell
from ..._validation.errors import half_width
from .._arguments import eigenfunction_count, sorted_counts, validate_pair
from .lagged_sums import LaggedSums, by_lag, slow_values


class ImpliedTimescales(eqx.Module):
    """The timescales t(τ) = −τ/log λ(τ) at several lags τ. `implied_timescales` makes it.

    Attributes:
        lags: in rows.
        lag_times: the same in `unit`.
        timescales: t_1 to t_{n−1} at each lag. One that is below its lag time means little.
        lower, upper: the ends of their intervals, for sampling error alone.
        unit: the name of the unit of time.
        lag: the model's own lag in rows, or None if it is not time-lagged.

    Example:
        >>> kicks = np.random.default_rng(0).normal(0, 0.19**0.5, 20_000)
        >>> samples = tg.Samples(np.convolve(kicks, 0.9 ** np.arange(100), "valid"))
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD(), lag=1)
        >>> found = tg.analysis.implied_timescales(model, samples, [1, 4])
        >>> found.lags.tolist(), found.timescales.shape, found.unit
        ([1, 4], (2, 1), 'rows')
    """

    lags: Int[np.ndarray, "lags"]
    lag_times: Float[np.ndarray, "lags"]
    timescales: Float[jax.Array, "lags n-1"]
    lower: Float[jax.Array, "lags n-1"]
    upper: Float[jax.Array, "lags n-1"]
    unit: str = eqx.field(static=True)
    lag: int | None = eqx.field(static=True)

    def __repr__(self) -> str:
        names = [f"t{i + 1}" for i in range(self.timescales.shape[1])]
        rows = [
            (
                "*" * (lag == self.lag),
                *(time_cell(t, self.unit) if t >= time else "-" for t in (time, *row)),
            )
            for lag, time, row in zip(
                self.lags.tolist(), self.lag_times, np.asarray(self.timescales), strict=True
            )
        ]
        title = (
            f"Implied timescales{in_unit(self.unit)} (* the model's lag; - shorter than the lag)"
        )
        return table(title, [("", "lag", *names), *rows])


@explain_linalg_errors
def implied_timescales(
    model: Model | Estimate,
    samples: Samples,
    lags: Iterable[int] | None = None,
    n_eigen: int | None = None,
    *,
    level: float = 0.95,
) -> ImpliedTimescales:
    """The timescales of the model's slow eigenfunctions at several lags (Swope et al., 2004).

    At each lag, the time-lagged estimator is applied to the span of those functions. Where they are
    the true eigenfunctions, the timescales do not depend on the lag. Where they miss a part of the
    process, the timescales are too short and grow with the lag towards the truth.

    Args:
        model: from any estimator, or an `Estimate`.
        samples: unbiased trajectories, in equilibrium or from `reweight`.
        lags: in rows. By default 1, 2, 5, 10 and so on, until a lag passes the slowest timescale,
            and the model's own lag.
        n_eigen: how many eigenfunctions, counting the stationary one. By default those of an
            `Estimate`, and else 4.
        level: the confidence level of the intervals, which come from a jackknife over 20 blocks.

    Returns:
        The `ImpliedTimescales`, in the unit of `samples.times` or else in rows.

    Example:
        >>> kicks = np.random.default_rng(0).normal(0, 0.19**0.5, 20_000)
        >>> samples = tg.Samples(np.convolve(kicks, 0.9 ** np.arange(100), "valid"))  # t₁ is 9.5.
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD(), lag=1)
        >>> found = tg.analysis.implied_timescales(model, samples)
        >>> bool(np.allclose(found.timescales[:3], 9.5, rtol=0.1))
        True
    """
    model, estimate = split_estimate(model)
    validate_pair(model, samples)
    n, level = eigenfunction_count(estimate or model, n_eigen), number_between("level", level, 0, 1)
    sums = LaggedSums(samples, model.reversible)
    values = slow_values(model, samples, n if estimate is None else model.ranks[-1])
    if lags is None:
        pairings = sums.ladder()
    else:
        wanted = "lags in rows. Pass such as `[1, 2, 5]`"
        pairings = map(sums.pairing, sorted_counts("lags", lags, wanted))
    found = {}
    for pairing in pairings:
        rates = sums.rates(values, pairing, model.reversible)
        found[pairing.lag] = pairing.time, rates
        if lags is None and rates[0, 0] * pairing.time > 1:
            break
    if lags is None and model.lag and model.lag not in found:
        own = sums.pairing(model.lag)
        found[model.lag] = own.time, sums.rates(values, own, model.reversible)
    rows, times, rates = by_lag(found)
    logs = -np.log(rates[..., : n - 1]).swapaxes(0, 1)
    spread = half_width(logs, level).clip(max=50)
    own, lower, upper = (jax.device_put(np.exp(logs[0] + each)) for each in (0, -spread, spread))
    return ImpliedTimescales(rows, times, own, lower, upper, time_unit(samples), model.lag)
