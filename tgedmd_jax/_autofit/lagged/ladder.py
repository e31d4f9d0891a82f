"""How the timescales of the candidates change with the lag, and which lag to take."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._validation.errors import beyond_error, standard_error
from ...analysis._checks.lagged_sums import DECAYED, LaggedSums, by_lag
from ..settings import GROWING, LONGEST_LAG_RATIO, SETTLED, SHORTEST_LAG_RATIO

_NOT_RESOLVED = 0.5  # What a lag is charged, in log t, for a timescale that it does not resolve.


class Ladder(NamedTuple):
    """Implied rates at rising lags. The second axis holds the jackknife's replicates."""

    lags: Int[np.ndarray, "lags"]
    times: Float[np.ndarray, "lags"]
    rates: Float[np.ndarray, "lags replicates n"]

    @staticmethod
    def of(
        sums: LaggedSums,
        values: Float[jax.Array, "m k"],
        n: int,
        reversible: bool = True,
        also: int | None = None,
    ) -> "Ladder":
        """The usual lags until the slowest process has decayed, and `also` that one."""
        found = {}
        if also is not None:
            pairing = sums.pairing(also)
            found[also] = pairing.time, sums.rates(values, pairing, reversible)
        for pairing in sums.ladder():
            found[pairing.lag] = pairing.time, sums.rates(values, pairing, reversible)
            is_beyond = pairing.lag >= 2 * (also or 1)
            if is_beyond and pairing.time * found[pairing.lag][1][0, 0] > DECAYED:
                break
        lags, times, rates = by_lag(found)
        return Ladder(lags, times, rates[..., :n])

    @property
    def outlasts_lag(self) -> Bool[np.ndarray, "lags n"]:
        return self.rates[:, 0] * self.times[:, None] <= 1

    def growth(self, k: int) -> "Growth":
        """What is left at lag number k, judged by the next two lags that are twice as long.

        A function that holds the share A of a process has λ = A·exp(−κτ). Two lags give κ whatever
        A is. At the last lag, the one before it serves.
        """
        later = np.flatnonzero(self.lags >= 2 * self.lags[k])[:2]
        own, n = self.rates[k], self.rates.shape[2]
        sizes, errors = np.zeros((2, n)), np.zeros((2, n))
        for row, j in enumerate(later if len(later) else range(max(0, k - 1), k)):
            decays = self.times[j] * self.rates[j] - self.times[k] * own
            logs = np.log(own / (decays / (self.times[j] - self.times[k])).clip(own / 30, own * 30))
            visible = own[0] * self.times[j] <= DECAYED
            sizes[row], errors[row] = visible * logs[0], visible * standard_error(logs)
        return Growth(sizes, errors)


class Growth(NamedTuple):
    """How far log t has still to go, by a nearer and by a further lag, with standard errors."""

    sizes: Float[np.ndarray, "2 n"]
    errors: Float[np.ndarray, "2 n"]

    @property
    def clear(self) -> Float[np.ndarray, "n"]:
        """The most that either says beyond its standard error. It is negative if t falls."""
        beyond = beyond_error(self.sizes, self.errors)
        return np.take_along_axis(beyond, np.abs(beyond).argmax(axis=0)[None], 0)[0]

    @property
    def is_large(self) -> Bool[np.ndarray, "n"]:
        return (np.abs(self.clear) > GROWING) | (np.abs(self.sizes[0]) > 2 * GROWING)


def training_lag(ladder: Ladder) -> int:
    """A lag over which the wanted processes decay enough to be told from what is fast."""
    timescales = np.where(ladder.outlasts_lag, 1 / ladder.rates[:, 0], 0)
    last = len(ladder.lags) - 1 - np.argmax(ladder.outlasts_lag[::-1], axis=0)
    timescales = timescales[last, np.arange(len(last))]
    limits = np.maximum(timescales / SHORTEST_LAG_RATIO, timescales.max() / LONGEST_LAG_RATIO)
    limit = limits[timescales > 0].min(initial=timescales.max())
    return int(ladder.lags[ladder.times <= limit].max(initial=ladder.lags[0]))


def settled_lag(ladder: Ladder, confirmed: Bool[np.ndarray, "lags n"]) -> int:
    """The number of the shortest lag at which the timescales have stopped growing.

    Where no lag serves them all, it is the one with the least error in all. The slowest counts
    twice. A process that held-out frames do not confirm at a lag is not resolved there. If the
    slowest never stops growing, the lag at which it has least left gives the best lower bound.
    """
    losses = []
    for k in range(max(1, len(ladder.lags) - 1)):
        growth = ladder.growth(k)
        left = np.abs(growth.clear)
        loss = np.where(growth.is_large, _NOT_RESOLVED, left * (left > SETTLED))
        loss = np.where(ladder.outlasts_lag[k] & confirmed[k], loss, 1.5 * _NOT_RESOLVED)
        losses.append(loss.sum() + loss[0] + growth.is_large[0] * left[0] / 10)
    return int(np.argmin(losses))
