"""The search with the time-lagged estimator, which also chooses the lag."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float

from ..._basis.network import Network
from ..._execution.devices import Devices
from ..._fit.model import Model, value_batches
from ..._preprocess.pairing import attach_pairs
from ..._samples.batches import Columns, at_states, row_batches
from ..._samples.fields import subset, without_noise
from ..._samples.samples import Samples
from ..._tensor.arrays import Array
from ..._tensor.whitening import EIGH_FLOOR
from ..._validation.folds import deal_blocks, fold_rows
from ..._validation.forms import Forms, eigenbasis
from ..._validation.score import alignments
from ...analysis._checks.lagged_sums import LaggedSums, centred, slow_values
from ...analysis._table import empty_table, fill_table
from ..fits import Fits
from ..found import Found
from ..loop import Search, require_functions
from ..proposals.polynomials import linear
from ..proposals.steps import with_readout
from ..proposals.sums import Sums, coarse_terms
from ..settings import GUARDS, N_BLOCKS, N_FOLDS, PENALTIES, UNCONFIRMED
from ..splits import ALL, Splits, block_edges
from ..trial import Trial
from .ladder import Ladder, settled_lag, training_lag


def lagged_search(
    samples: Samples,
    n: int,
    lag: int | None,
    reversible: bool,
    rng: np.random.Generator,
    devices: Devices,
    show: Callable[[str], None],
) -> Found:
    """The slowest n functions, at this lag or at one that is chosen."""
    samples = without_noise(samples)
    sums, folds = LaggedSums(samples, reversible), deal_blocks(N_BLOCKS, N_FOLDS, rng)

    def search_at(lag: int) -> Search:
        return Search(Splits.of(attach_pairs(samples, sums.pairing(lag)), folds, devices), n, show)

    search = search_at(lag or next(sums.ladder()).lag)
    if lag is None:  # A first look at the shortest lag tells how slow the processes are.
        pilot = Ladder.of(sums, _cross_fitted(_sums(search, PENALTIES[1:2]), samples, folds), n)
        search = search_at(training_lag(pilot))
    best = _functions(search, _sums(search, PENALTIES))
    model = best.fitted(ALL)
    require_functions(model.ranks[-1] - 1, n)

    show("implied timescales")
    values = slow_values(model, samples, model.ranks[-1])
    unseen = _cross_fitted(best, samples, folds)
    ladder = Ladder.of(sums, values, n, reversible, lag)
    order = _matching(values, unseen, sums, model.lag or 1)[:n]
    rates = [sums.rates(unseen, sums.pairing(each), reversible)[0] for each in ladder.lags.tolist()]
    held_out = np.pad(rates, ((0, 0), (0, n + 1)), constant_values=np.inf)
    matched = held_out[:, order]
    outlasts_lag = matched * ladder.times[:, None] <= 1
    confirmed = outlasts_lag & (matched < np.exp(UNCONFIRMED) * ladder.rates[:, 0])
    k = settled_lag(ladder, confirmed) if lag is None else ladder.lags.tolist().index(lag)
    notes: dict[str, Any] = {
        "lag": int(ladder.lags[k]),
        "n_lags": len(ladder.lags),
        "growth": np.array(ladder.growth(k)).tolist(),
        "held_out": matched[k].clip(max=1e300).tolist(),
        "bounds": np.maximum(matched[k], held_out[k, :n]).clip(max=1e300).tolist(),
        "outlasted": (ladder.lags[:, None] * confirmed).max(axis=0).tolist(),
        "tried": search.tried,
        "batch_size": search.splits.batch_size,
    }
    return Found(model.basis, [np.asarray(core) for core in model.train.cores], notes)


def _sums(search: Search, penalties: Sequence[float]) -> Trial[Callable[[int], Network]]:
    sums = Sums(search.splits, coarse_terms(search.splits.few))
    kinds = {sums.terms.size: "sums of local functions", sums.terms.n_linear: "linear combinations"}
    ridges = [each * search.crossing(sums) for each in penalties]
    return search.best(
        search.climb(sums.trial(kinds[size], size, search.width, ridge) for ridge in ridges)
        for size in sorted(kinds)
    )


def _functions(search: Search, sums: Trial[Callable[[int], Network]]) -> Trial[Fits]:
    """The variables themselves, or a train of local functions of those that outlast the lag."""
    variables, rank = search.variables(sums.fitted), search.n + GUARDS
    n_modes = max(2, int(np.count_nonzero(sums.held_out[0] * search.lag_time < 0.9)))
    penalties = [each * search.crossing() for each in PENALTIES[1:]]
    best = search.train(variables, n_modes, rank, penalties)
    alone = search.cross_validate("the variables alone", search.fits(variables, linear))
    return search.best([alone, best])


def _batches(fitted: Model | Network, samples: Samples, turn: np.ndarray) -> Iterator[Array]:
    """These combinations of the slowest functions after the constant."""
    if isinstance(fitted, Model):
        functions = np.asarray(fitted.eigenvectors)[:, 1 : 1 + len(turn)]
        return value_batches(fitted, samples, functions @ turn)
    turned = with_readout(fitted, np.asarray(fitted.readout)[:, : len(turn)] @ turn)
    return row_batches(at_states, turned, Columns(samples.trajectories), samples.dim + turned.width)


def _cross_fitted(trial: Trial, samples: Samples, folds: np.ndarray) -> Float[jax.Array, "m k"]:
    """The slow functions at every frame, each frame's from the fit that did not see it."""
    edges, turns = block_edges(len(samples), len(folds)), alignments(trial.overlaps[:, 1:, :, 1:])
    values = empty_table(len(samples), turns.shape[1])
    for fold, blocks in enumerate(fold_rows(edges.tolist(), folds)):
        batches = _batches(trial.fitted(fold), subset(samples, blocks), turns[fold])
        values = fill_table(values, batches, np.flatnonzero((folds == fold).repeat(np.diff(edges))))
    return values


def _matching(
    values: Float[jax.Array, "m k"], unseen: Float[jax.Array, "m j"], sums: LaggedSums, lag: int
) -> np.ndarray:
    """For each function, the number of the held-out eigenfunction that is most like it, or −1.

    A function that only the training samples support is left with one that is fast.
    """
    k, both = values.shape[1], (values, unseen)
    mass, energy = centred(sums.forms(both, sums.pairing(lag), True).total())
    held_out = Forms(mass[k:, k:], energy[k:, k:])
    vectors = eigenbasis(held_out, EIGH_FLOOR)[1]
    rows, columns = scipy.optimize.linear_sum_assignment((mass[:k, k:] @ vectors) ** 2, True)
    order = np.full(k, -1)
    order[rows] = columns
    return order
