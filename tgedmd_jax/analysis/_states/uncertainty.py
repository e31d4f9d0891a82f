"""Intervals for the states' populations, free energies, lifetimes and passage times.

Each block of the samples moves the means of the slow functions and the generator among them. The
populations and the rates follow from those together, so their errors are correlated as they should
be. What the timescales' intervals hold beyond sampling error is added to that.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float

from ..._fit.estimate import Estimate, known_ends, split_estimate
from ..._fit.model import Model, problem_on
from ..._samples.samples import Samples
from ..._tensor.arrays import working_dtype
from ..._tensor.factors import outer_rows
from ..._validation.blocks import FEWEST_BLOCKS
from ..._validation.errors import linearised_half_width
from .._influence import TOO_FEW, TermSums
from .._resolution import separated_states
from .._rows import energy_batches
from .rates import Populations, Rates, nearest_rates, passage_times

LEVEL = 0.95
_STEP = 0.02  # The share of a block's effect by which the results are differentiated.
Ends = tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]


@dataclasses.dataclass(frozen=True)
class Coarse:
    """The generator on k slow functions f of mean zero, and memberships that are linear in them.

    Attributes:
        form: the matrix T with Lf = fT.
        slopes: the memberships are `populations + f @ slopes`.
    """

    form: Float[np.ndarray, "k k"]
    populations: Populations
    slopes: Float[np.ndarray, "k n"]
    reversible: bool

    @functools.cached_property
    def rates(self) -> Rates:
        """The rates between the states, none of which is negative."""
        transform = np.vstack([self.populations, self.slopes])
        moved = np.vstack([0 * self.populations, self.form @ self.slopes])
        return nearest_rates(np.linalg.solve(transform, moved), self.populations, self.reversible)

    def slowed(self, factors: Float[np.ndarray, "k"]) -> "Coarse":
        """The same with each timescale multiplied by its factor."""
        values, vectors = np.linalg.eig(self.form)
        order = np.argsort(-np.real(values), kind="stable")
        scaled = vectors[:, order] * (
            np.real(values[order]) / factors + 1j * np.imag(values[order])
        )
        return dataclasses.replace(self, form=np.real(scaled @ np.linalg.inv(vectors[:, order])))

    def logarithms(self) -> Float[np.ndarray, "3*n+n*n+k"]:
        """The log odds and free energies, and the log lifetimes, passage times and timescales."""
        rates, shares = self.rates, self.populations
        timescales = -1 / np.sort(np.linalg.eigvals(self.form).real)[::-1]
        others = (1 - np.eye(len(shares))) @ shares
        results = (shares / others, shares[0] / shares, 1 / rates.diagonal(), passage_times(rates))
        return np.log(np.abs(np.concatenate([*map(np.ravel, results), timescales])).clip(1e-300))


class _Effects(NamedTuple):
    """What each block adds to the means of the slow functions and to their generator."""

    means: Float[np.ndarray, "blocks k"]
    forms: Float[np.ndarray, "blocks k k"]
    shares: Float[np.ndarray, "blocks"]
    independent: float


def state_intervals(
    coarse: Coarse,
    result: Model | Estimate,
    samples: Samples,
    functions: Float[np.ndarray, "r k"],
    mean: Float[np.ndarray, "k"],
    resolved: Bool[np.ndarray, "n n"] | None,
    shortest: Float[np.ndarray, "n"] | None,
) -> dict[str, Ends]:
    """The 95% intervals. The slow functions are these combinations of features, less `mean`.

    `resolved` and `shortest` are from `resolve_rates`, if the timescales have intervals.
    """
    (model, estimate), n = split_estimate(result), len(coarse.populations)
    centre, k = coarse.logarithms(), n - 1
    timescales = np.exp(centre[-k:])
    lower, upper = (end[:k] for end in known_ends(result) or (timescales, timescales))
    is_open = ~np.isfinite(upper)
    effects = _effects(coarse, model, samples, functions, mean)
    spread = np.full(len(centre), np.inf)
    if effects is not None:
        spread = _sampling_error(coarse, centre, effects, is_open)
        crossings = (
            np.inf if estimate is None or estimate.crossings is None else estimate.crossings[:k]
        )
        # Runs that hardly cross a barrier show where they began, and not the equilibrium.
        if (is_open & (np.minimum(effects.independent, crossings) < TOO_FEW)).any():
            spread[: 2 * n] = np.inf

    sampling = np.exp(spread[-k:].clip(max=50))
    shorter = (lower / timescales * np.where(is_open, 1, sampling)).clip(1e-6, 1)
    longer = np.where(is_open, 1, upper / timescales / sampling).clip(1)
    shifts = np.array([coarse.slowed(each).logarithms() - centre for each in (shorter, longer)])
    low, high = (
        np.split(ends[:-k], [n, 2 * n, 3 * n])
        for ends in (
            centre + shifts.min(axis=0).clip(max=0) - spread,
            centre + shifts.max(axis=0).clip(0) + spread,
        )
    )
    low[1][0] = high[1][0] = 0
    apart = separated_states(coarse.rates, is_open)
    # A process with no lower bound gives none to the times that hang on it.
    bounded = ~separated_states(coarse.rates, is_open & (lower <= 0))
    different, is_known = 1 - np.eye(n), True if resolved is None else resolved.diagonal()
    with np.errstate(over="ignore"):
        arrivals = np.exp(low[3]).reshape(n, n), np.exp(high[3]).reshape(n, n)
        return {
            "populations": (scipy.special.expit(low[0]), scipy.special.expit(high[0])),
            "free_energies": (low[1], high[1]),
            "lifetimes": (
                np.exp(low[2]).clip(
                    max=np.where(is_known, np.inf, 0 if shortest is None else shortest)
                ),
                np.where(is_known, np.exp(high[2]), np.inf),
            ),
            "passage_times": (
                arrivals[0] * bounded * different,
                np.where(different, np.where(apart, np.inf, arrivals[1]), 0),
            ),
        }


def _sampling_error(
    coarse: Coarse,
    centre: Float[np.ndarray, "q"],
    effects: _Effects,
    is_open: Bool[np.ndarray, "k"],
) -> Float[np.ndarray, "q"]:
    """Half of the interval of each of the `logarithms`."""
    # The rate of an unresolved process does not come from the samples' sums.
    forms, changes = effects.forms * np.outer(~is_open, ~is_open), []
    for means, form in zip(effects.means, forms, strict=True):
        shift = means @ coarse.slopes
        sizes = np.abs(np.r_[shift / coarse.populations, form.diagonal() / coarse.form.diagonal()])
        step = _STEP / max(sizes.max(), _STEP)
        moved = {
            "form": coarse.form + step * form,
            "populations": coarse.populations + step * shift,
        }
        changes.append((dataclasses.replace(coarse, **moved).logarithms() - centre) / step)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = linearised_half_width(np.array(changes), effects.shares, LEVEL)
    return np.where(spread >= 0, spread, np.inf)


def _terms(
    values: Float[jax.Array, "b k"], other: Float[jax.Array, "b k *k"], mean: Float[jax.Array, "k"]
) -> Float[jax.Array, "b k+2*k*k"]:
    """Each sample's parts of ⟨1, f_i⟩, ⟨f_i, f_j⟩ and ⟨f_i, Lf_j⟩, from `energy_batches`."""
    values = values - mean[None]
    products = outer_rows(values, other) if other.ndim == 2 else -other.reshape(len(other), -1)
    return jnp.hstack([values, outer_rows(values, values), products])


def _effects(
    coarse: Coarse,
    model: Model,
    samples: Samples,
    functions: Float[np.ndarray, "r k"],
    mean: Float[np.ndarray, "k"],
) -> _Effects | None:
    """The effect of each block, or None if the model's estimator cannot use these samples."""
    k = len(mean)
    try:
        problem = problem_on(model, samples)
    except ValueError:
        return None
    if len(samples) < 2 * FEWEST_BLOCKS:
        return None

    batches = energy_batches(model, problem.samples, functions)
    sums = TermSums(problem.samples, batches, _terms, mean.astype(working_dtype()))
    mass, stiffness = sums.total[k:].reshape(2, k, k)
    inverse = np.linalg.pinv(mass)
    # At a lag τ the sums give (exp(τT) − 1)/τ, whose slope is undone here.
    growth = scipy.linalg.expm(-float(problem.lag_time or 0) / 2 * coarse.form).clip(-1e3, 1e3)

    def forms(rows: Float[np.ndarray, "b k+2*k*k"]) -> Float[np.ndarray, "b k k"]:
        masses, stiffnesses = rows[:, k:].reshape(-1, 2, k, k).swapaxes(0, 1)
        return growth @ inverse @ (stiffnesses - masses @ inverse @ stiffness) @ growth

    centred = sums.centred()
    blocks = sums.blocks(np.hstack([centred[:, :k], np.einsum("bii->bi", forms(centred))]))
    return _Effects(blocks.sums[:, :k], forms(blocks.sums), blocks.shares, blocks.independent)
