"""Weights that bring short, unbiased runs to equilibrium."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ..._samples.clock import Clock, Pairs, lagged_pairs, read_clock
from ..._samples.columns import Column, gather_rows
from ..._samples.fields import has_unbiased_weights, weight_column, with_weights
from ..._samples.jumps import check_jumps
from ..._samples.samples import Samples
from ..._tensor.arrays import threads_for
from ..._util.checks import explain_linalg_errors
from ..._util.warning import emit_warnings
from ..._validation.blocks import N_REPLICATES, deal_rows
from ..features import Rows, term_values
from ..weights import require_unweighted
from .balance import Balance, Chunks, Vector, choose_terms
from .connectivity import connectivity_diagnostics
from .slow_variables import AGE, SlowVariables, find_slow_variables

_FEWEST_PAIRS, _FEWEST_SPANS = 20, 1000
_MOST_PAIRS = 2**15  # For the choice of features. Their coefficients come from all pairs.
_CHUNK_ENTRIES, _MOST_ENTRIES = 2**19, 2**21
_UNCERTAIN = 0.5  # A standard error of a logarithm, at which its linearisation ends.
_LIGHT = 0.01  # A region with less of the weight may be a mere tail.


@explain_linalg_errors
def reweight(samples: Samples, lag: int) -> Samples:
    """Weight unbiased runs that are not in equilibrium, such as many short ones from chosen starts.

    This is Koopman reweighting (Wu et al., J. Chem. Phys. 146, 154104): under the weights, no
    feature changes on average over one lag. The logarithm of the weight is a sum of splines of the
    coordinates and of their slowest combinations, so no weight is negative. Samples without a drift
    are taken to obey detailed balance, as in `fit`.

    Args:
        samples: trajectories in the order of time, all of the same dynamics. They have no weights,
            or only zeros that mask rows. Rows are paired by `samples.times`, if it is given.
        lag: in frames; where spacings differ, in the widest. The shortest lag at which the
            coordinates have no memory is best: 1 for Brownian dynamics.

    Returns:
        The same samples with weights, whose uncertainty enters `timescale_intervals`. A row that is
        in no pair has weight zero.

    Raises:
        ValueError: if no run is longer than `lag`, or the runs are disconnected.

    Warns:
        FitWarning: if the runs cross some barrier in one direction only, or very seldom.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = [rng.normal(2.0, 2.0, 2000)]  # In equilibrium the mean is 0.
        >>> for _ in range(10):
        ...     x.append(0.95 * x[-1] + rng.normal(0, 0.31, 2000))
        >>> samples = tg.Samples(list(np.transpose(x)), covariance=2.0)
        >>> weighted = tg.analysis.reweight(samples, lag=1)
        >>> [round(np.average(s.x[:, 0], weights=s.weights)) for s in (samples, weighted)]
        [2, 0]
    """
    if not (isinstance(samples, Samples) and has_unbiased_weights(samples)):
        require_unweighted(samples, "Reweighting needs unbiased runs")
    clock = read_clock(samples.trajectories, samples.times)
    check_jumps(samples)
    with threads_for(0):
        fit = fit_density_ratio(samples, clock, lag)
        weights, errors = _frame_weights(fit, clock, len(samples))
    emit_warnings([*fit.diagnostics] or _diagnostics(fit.slowest, weights, errors))
    with np.errstate(divide="ignore"):
        return with_weights(samples, np.log(weights), errors, unbiased=True)


class DensityRatio(NamedTuple):
    """The solved balance, and what it was solved on."""

    pairs: Pairs
    chunks: Chunks
    balance: Balance
    theta: Vector
    jacobian: Float[np.ndarray, "k k"]
    slowest: Float[np.ndarray, "m"]
    diagnostics: list[str]

    def pair_weights(self, symmetrised: bool = True) -> Float[np.ndarray, "n"]:
        """Weights under which the pairs, and so both their ends, are in equilibrium.

        Under detailed balance a pair could have come in either order, so it gets the harmonic mean
        of the ratios at its ends. That suits only `symmetrised` sums: in others, a weight that
        depends on the second frame would change the transition probabilities.
        """
        first, second = np.hstack([np.stack(ends) @ self.theta for ends in self.chunks()])
        logs = -np.logaddexp(-first, -second) if self.balance.reversible and symmetrised else first
        return np.exp(logs - logs.max())


def fit_density_ratio(samples: Samples, clock: Clock, lag: int) -> DensityRatio:
    x, mask = samples.trajectories, weight_column(samples)
    pairs = lagged_pairs(clock, lag, mask)[0]
    if len(pairs.first) < _FEWEST_PAIRS:
        raise ValueError(
            f"Only {len(pairs.first)} pairs of frames are `lag` = {lag} apart, too few to "
            "reweight. Pass more or longer runs, or a shorter lag."
        )
    most = max(2**12, min(_MOST_PAIRS, _MOST_ENTRIES // samples.dim))
    far = _longer_pairs(samples, clock, lag, pairs, _FEWEST_SPANS, most)
    early, late = (gather_rows(x, rows) for rows in far)
    slow = _at_all_rows(find_slow_variables(early, late, samples.periods), x)
    trajectory = np.repeat(np.arange(len(x)), samples.lengths)
    diagnostics = list(connectivity_diagnostics(np.delete(slow, AGE, axis=1), pairs, trajectory))

    def variables(rows: np.ndarray) -> Rows:
        return np.hstack([gather_rows(x, rows), slow[rows]])

    few = _longer_pairs(samples, clock, lag, pairs, most, most)
    early, late = map(variables, few)
    terms, theta = choose_terms(early, late, samples.periods, _overlap(few))
    size = max(256, _CHUNK_ENTRIES // (len(theta) + samples.dim))

    def chunks() -> Iterator[tuple[Rows, Rows]]:
        for start in range(0, len(pairs.first), size):
            first, second = map(variables, pairs.take(slice(start, start + size)))
            yield term_values(terms, first), term_values(terms, second)

    balance = Balance(True, _overlap(pairs), np.zeros(len(theta)))
    theta, jacobian = balance.solve(theta, chunks)
    if samples.has_drift:  # There may be a current. Where pairs are few, detailed balance decides.
        logs = np.concatenate([first @ theta for first, _ in chunks()])
        theta -= (scipy.special.logsumexp(logs) - np.log(len(logs))) / len(terms)
        balance = Balance(False, balance.overlap, theta)
        theta, jacobian = balance.solve(theta, chunks)
    return DensityRatio(pairs, chunks, balance, theta, jacobian, slow[:, 0], diagnostics)


def _overlap(pairs: Pairs) -> float:
    """How many pairs begin before a pair ends, itself included."""
    return float(np.mean(np.searchsorted(pairs.first, pairs.second) - np.arange(len(pairs.first))))


def _longer_pairs(
    samples: Samples, clock: Clock, lag: int, pairs: Pairs, spans: int, most: int
) -> Pairs:
    """At most `most` pairs, so long that about `spans` of them last as long as all runs.

    They are no shorter than `lag`, and otherwise no longer than a quarter of a run.
    """
    n_runs = len(np.unique(clock.runs[np.searchsorted(clock.rows, pairs.first)]))
    factor = int(len(pairs.first) / max(spans, 4 * n_runs) / _overlap(pairs))
    if factor > 1:
        pairs = lagged_pairs(clock, factor * lag, weight_column(samples))[0]
    # An even stride could lock on to one frame of runs that all have the same length.
    count = min(most, len(pairs.first))
    offsets = np.random.default_rng(0).random(count) if count < len(pairs.first) else 0
    return pairs.take(((np.arange(count) + offsets) * len(pairs.first) // count).astype(int))


def _at_all_rows(variables: SlowVariables, x: Column) -> Float[np.ndarray, "m n"]:
    m = sum(map(len, x))
    chunks = np.array_split(np.arange(m), -(-m * len(variables.directions) // _CHUNK_ENTRIES))
    return np.vstack([variables(gather_rows(x, rows)) for rows in chunks])


def _frame_weights(
    fit: DensityRatio, clock: Clock, m: int
) -> tuple[Float[np.ndarray, "m"], Float[np.ndarray, "m replicates"]]:
    """Each frame gets the weight of the pairs that it is in; and the replicates of its logarithm.

    A replicate counts one group of the pairs twice, and solves the balance again to first order.
    """
    groups = deal_rows(clock.runs[np.searchsorted(clock.rows, fit.pairs.first)])
    identity = np.eye(N_REPLICATES)

    def pieces() -> Iterator[tuple[slice, Rows, Rows, np.ndarray]]:
        start = 0
        for first, second in fit.chunks():
            flux = fit.balance.fluxes(fit.theta, first, second)[:, None]
            yield slice(start, start + len(first)), first, second, flux
            start += len(first)

    scores = sum((y - x).T @ (flux * identity[groups[at]]) for at, x, y, flux in pieces())
    shifts, of_pairs = np.linalg.solve(fit.jacobian, scores), fit.pair_weights()
    weights, errors = np.zeros(m), np.zeros((m, N_REPLICATES), np.float32)
    for rows in fit.pairs:
        weights += np.bincount(rows, of_pairs, m)
    for at, x, y, flux in pieces():
        features = x + flux * (y - x) if fit.balance.reversible else x
        changes = features @ shifts + identity[groups[at]]
        for rows in fit.pairs.take(at):
            errors[rows] += (of_pairs[at] / weights[rows].clip(1e-300))[:, None] * changes
    return weights, errors


def _diagnostics(slowest: np.ndarray, weights: np.ndarray, errors: np.ndarray) -> Iterator[str]:
    """How well the weights are shared between the two sides of some levels of a slow variable."""
    low, high = np.quantile(slowest, [0.05, 0.95])
    cells = np.searchsorted(np.linspace(low, high, 16), slowest)
    columns = (np.ones(len(weights)), *errors.T)
    sums = np.stack([np.bincount(cells, weights * column) for column in columns], 1).cumsum(axis=0)
    below = sums[np.abs(sums[:, 0] / sums[-1, 0] - 0.5) < 0.5 - _LIGHT]
    above = sums[-1] - below
    error = np.linalg.norm(below / below[:, :1] - above / above[:, :1], axis=1).max(initial=0)
    if error > _UNCERTAIN:
        yield (
            "The ratio of the states' populations is uncertain by a factor of "
            f"{np.exp(error):.2g}: few runs pass between them. Add runs, best from starts between "
            "the states."
        )
