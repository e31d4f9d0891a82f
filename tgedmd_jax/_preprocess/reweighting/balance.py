"""The ratio w = exp(θ·χ) of the equilibrium density to the sampled one, from pairs of frames.

In equilibrium no feature χ changes on average: Σ w(x)·(χ(y) − χ(x)) = 0 over the pairs (x, y).
That is Koopman reweighting, with an exponential that keeps w positive. Detailed balance says more:
a pair is seen in the order (x, y), and not (y, x), with probability w(y) / (w(x) + w(y)). So for a
reversible system θ is a logistic regression for the arrow of time, which is convex.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ..features import Periods, Rows, Term, splines_over, term_values
from .slow_variables import AGE

Vector = Float[np.ndarray, "k"]
Chunks = Callable[[], Iterable[tuple[Rows, Rows]]]  # The features of first and second frames.

_PRECISION = 1 / 25  # Of the prior on each coefficient. It decides only where no pair does.
_MOST_STEPS, _MOST_ROUNDS, _MOST_FEATURES = 60, 12, 400
_CELLS = {1: (4, 8, 16, 32, 64), 2: (4, 8, 12)}  # For terms of one variable, and of two.
_MOST_COUPLED = 4


class Balance(NamedTuple):
    """The equations for θ. `overlap` is how many pairs share each stretch of time."""

    reversible: bool
    overlap: float
    prior: Vector

    def fluxes(self, theta: Vector, first: Rows, second: Rows) -> Float[np.ndarray, "b"]:
        """How much each pair counts in the balance."""
        if self.reversible:
            return scipy.special.expit(first @ theta - second @ theta)
        return np.exp((first @ theta).clip(max=50))

    def linearize(self, theta: Vector, chunks: Chunks) -> tuple[Vector, Float[np.ndarray, "k k"]]:
        """The imbalance of each feature, and minus its Jacobian."""
        precision = self.overlap * (_PRECISION if self.reversible else 1)
        residual, jacobian = precision * (self.prior - theta), precision * np.eye(len(theta))
        for first, second in chunks():
            change, flux = second - first, self.fluxes(theta, first, second)
            residual += flux @ change
            if self.reversible:
                change *= np.sqrt(flux * (1 - flux))[:, None]
                jacobian += change.T @ change
            else:  # The constant never changes. Its equation sets the mean weight to one instead.
                residual += (1 - flux).sum() / len(theta)
                jacobian += (1 / len(theta) - change).T @ (flux[:, None] * first)
        return residual, jacobian

    def solve(self, theta: Vector, chunks: Chunks) -> tuple[Vector, Float[np.ndarray, "k k"]]:
        """θ by Newton's method, and minus the Jacobian there."""
        residual, jacobian = self.linearize(theta, chunks)
        step, length = np.linalg.solve(jacobian, residual), 1.0
        for _ in range(_MOST_STEPS):
            if abs(step @ residual) < 1e-2 * self.overlap:
                return theta + step, jacobian
            found = self.linearize(theta + length * step, chunks)
            if abs(found[0] @ np.linalg.solve(jacobian, found[0])) < abs(step @ residual):
                theta, (residual, jacobian) = theta + length * step, found
                step, length = np.linalg.solve(jacobian, residual), min(1.0, 2 * length)
            else:
                length /= 4
        raise ValueError(
            "No weights balance these runs: too few of them go back the way that others came. "
            "Pass more or longer runs, or a shorter `lag`."
        )


def choose_terms(
    first: Rows, second: Rows, periods: Periods, overlap: float
) -> tuple[list[Term], Vector]:
    """The splines that log w needs, by forward selection with a score test; and their θ.

    The variables are the coordinates, and then the slow ones. The slowest is always resolved: an
    imbalance along it matters, and must enter the error, even where it is too weak to be seen. So
    is its coupling with the age, once that matters: both tell of the same early frames, which a sum
    would discount twice.
    """
    both, slow = np.vstack([first, second]), range(len(periods), first.shape[1])
    periods = (*periods, *[None] * len(slow))
    axes = [splines_over(both, k, 0, period) for k, period in enumerate(periods)]
    # For each set of variables, an index into its `_CELLS`.
    chosen: dict[tuple[int, ...], int] = {(slow[0],): 2}
    log_ratio = np.zeros(len(both))

    def term(variables: tuple[int, ...], level: int) -> Term:
        return tuple(axes[k]._replace(cells=_CELLS[len(variables)][level]) for k in variables)

    for rounds_left in reversed(range(_MOST_ROUNDS)):
        terms = [term(*item) for item in chosen.items()]
        values = term_values(terms, both)
        ends, size = np.split(values, 2), values.shape[1]
        balance = Balance(True, overlap, np.zeros(size))
        start = np.linalg.solve(values.T @ values + np.eye(size), values.T @ log_ratio)
        theta, jacobian = balance.solve(start, lambda ends=ends: [(ends[0], ends[1])])
        log_ratio = values @ theta

        score = _score_test(balance, theta, jacobian, *ends)
        candidates = list(_refinements(chosen, slow)) if rounds_left else []
        gains = [score(term_values([term(*item)], both)) for item in candidates]
        before, ranking = dict(chosen), np.argsort(gains)[::-1]
        for k in ranking:
            variables, level = candidates[k]
            extra = math.prod(factor.size for factor in term(variables, level))
            if gains[k] <= max(0, gains[ranking[0]] / 8) or size + extra > _MOST_FEATURES:
                continue
            # Coordinates seldom stand in for each other, so many of them can join in one round.
            is_coordinate = len(variables) == 1 and variables[0] not in slow
            if is_coordinate or chosen == before:
                chosen[variables], size = level, size + extra
                if not is_coordinate:
                    break
        if any(slow[AGE] in variables for variables in chosen):
            chosen[slow[0], slow[AGE]] = max(1, chosen.get((slow[0], slow[AGE]), 0))
        if chosen == before:
            return terms, theta
    raise AssertionError("The last round has no candidates.")


def _refinements(
    chosen: dict[tuple[int, ...], int], slow: range
) -> Iterator[tuple[tuple[int, ...], int]]:
    """Finer splines of any variable, and of any two among those that matter most."""
    active = dict.fromkeys([*(k for variables in chosen for k in variables), *slow])
    couples = itertools.combinations(sorted(list(active)[:_MOST_COUPLED]), 2)
    for variables in [*((k,) for k in range(slow.stop)), *couples]:
        level = chosen.get(variables, -1) + 1
        if level < len(_CELLS[len(variables)]):
            yield variables, level


def _score_test(
    balance: Balance, theta: Vector, jacobian: np.ndarray, first: Rows, second: Rows
) -> Callable[[Rows], float]:
    """For more features, at the first and then the second frames: their χ² beyond chance."""
    flux = balance.fluxes(theta, first, second)
    root = np.sqrt(flux * (1 - flux))[:, None]
    present, inverse = root * (second - first), np.linalg.inv(jacobian)
    imbalance = flux @ (second - first)

    def gain(values: Rows) -> float:
        change = values[len(flux) :] - values[: len(flux)]
        scaled = root * change
        cross = scaled.T @ present
        residual = flux @ change - cross @ (inverse @ imbalance)
        information = scaled.T @ scaled - cross @ inverse @ cross.T
        spread = np.linalg.inv(information + _PRECISION * balance.overlap * np.eye(len(cross)))
        freedom = np.trace(spread @ information)
        return float(residual @ spread @ residual / balance.overlap - 1.5 * freedom - 8)

    return gain
