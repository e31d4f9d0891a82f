"""Metastable states from the slow subspace."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._fit.estimate import Estimate, known_ends, model_of, split_estimate
from ..._fit.model import Model, evaluate
from ..._samples.samples import Samples
from ..._tensor.arrays import placed, threads_for
from ..._tensor.whitening import cholesky_whitening, regression_floor
from ..._util.checks import explain_linalg_errors
from ..._util.warning import emit_warnings
from .._arguments import eigenfunction_count, require_decay, validate_frames
from .._resolution import resolve_rates
from .._rows import pieces
from .._table import Tabulated, tabulate
from .description import describe_states
from .sets import Sets, blurs, metastable_sets
from .simplex import Points, crispest_transform
from .states import States
from .subspace import slow_subspace, splits_pair
from .uncertainty import Coarse, state_intervals

_MOST_SUGGESTED, _MOST_TRIED = 12, 4
_CLEAR_GAP = 2.0  # The ratio of neighbouring timescales that counts as a gap.
_UNRIVALLED_GAP = 5.0  # The same where a wider one may lie beyond the last eigenvalue.
# The sharpness of metastable sets. The halves of a Gaussian have 0.64, and those of a flat box
# 0.81. So sets below the second value need a gap after them to count as metastable.
_BLURRED, _BLURRED_WITHOUT_GAP = 0.7, 0.83
_FEWEST_MEMBERS = 10  # A set with fewer samples may consist of outliers.
_INFLATED = 0.1  # A mean membership may exceed the state's share of the samples by so much.
_CLOUD = 50_000  # The sets and the simplex are fitted to about this many points.


class _Partition(NamedTuple):
    """n sets in the span of k = n − 1 slow functions.

    Attributes:
        functions, form: the functions as combinations of the features, and the generator on them.
        values: the functions on the first piece of the samples, which is often all of them.
        mean, white: the points are 1 and (functions − mean) @ white, at some of the samples.
    """

    functions: Float[np.ndarray, "r k"]
    form: Float[np.ndarray, "k k"]
    values: Float[np.ndarray, "b k"]
    mean: Float[np.ndarray, "k"]
    white: Float[np.ndarray, "k k"]
    points: Points
    leverage: Float[np.ndarray, "m"]
    sets: Sets

    @property
    def fewest_members(self) -> int:
        return int(np.bincount(self.sets.labels, minlength=len(self.sets.shares)).min())


@explain_linalg_errors
def pcca(model: Model | Estimate, samples: Samples, n_states: int | None = None) -> States:
    """Find the metastable states, with their populations, rates and what tells them apart.

    The samples are clustered into sets in the span X of the slowest eigenfunctions, or of real
    Schur vectors for the general estimator. PCCA+ then gives the crispest memberships χ = XA. Where
    those blur the sets, as they do for independent flips, each set's centre gets the membership one
    instead. Memberships outside 0 to 1 are clipped.

    Args:
        model: from any solver. To let the gap choose with `Sweeps`, fit more eigenvalues than you
            expect states. Or an `Estimate`: the states then say which rates are not resolved, and
            are at most as many as its `n_eigen`.
        samples: those that the model was fitted on, or others from the same equilibrium.
        n_states: by default, as many as there are eigenvalues above the widest spectral gap at
            which every state is metastable and has ten samples. It must not split a complex pair.

    Returns:
        The `States`, with their memberships, and with intervals for their populations and times.

    Warns:
        FitWarning: if there is no clear gap to choose by, or the states are not metastable.

    Example:
        >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
        >>> basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-4))
        >>> states = tg.pcca(model, samples)
        >>> print(states.n_states, states.populations.round(2))
        2 [0.5 0.5]
    """
    validate_frames(model_of(model), samples)
    return find_states(model_of(model), samples, tabulate(model, samples), n_states)


def find_states(fitted: Model, frames: Samples, table: Tabulated, n_states: int | None) -> States:
    """`pcca` of a model on these frames, given the `table` of both."""
    result, samples = table
    model, estimate = split_estimate(result)
    n = eigenfunction_count(model, n_states, "n_states")
    require_decay(model, n)
    most = model.ranks[-1] if estimate is None else len(estimate.timescales) + 1
    if n_states is not None and n > most:
        raise ValueError(
            f"`n_states` is {n}, but the estimate has {most} eigenvalues. Raise `n_eigen`."
        )
    gaps = _gaps(model)
    counts = [n] if n_states is not None else [k for k in gaps if k <= most][:_MOST_TRIED] or [2]
    found = _supported_partition(model, samples, counts)
    n = len(found.sets.shares)
    with threads_for(n):
        transform = crispest_transform(found.points, found.leverage)
        if is_blurred := blurs(transform, found.sets):
            transform = np.linalg.inv(found.sets.centres)
    slopes = found.white @ transform[1:]
    offsets = transform[0] - found.mean @ slopes

    labels, weights, means, squares = _assign(model, samples, found, slopes, offsets)
    if not (owned := np.bincount(labels, weights, n)).all():
        raise _too_many(n)
    # Clipping keeps only the positive part of the noise, which can double a rare state's mean.
    is_inflated = is_blurred and (means > (1 + _INFLATED) * owned).any()
    populations = owned / owned.sum() if is_inflated else means / means.sum()
    order = np.argsort(-populations, kind="stable")
    coarse = Coarse(found.form, populations[order], slopes[:, order], model.reversible)
    with threads_for(n):
        rates, resolved, shortest = coarse.rates, None, None
        if ends := known_ends(result):
            resolved, shortest = resolve_rates(rates, *ends)
        intervals = state_intervals(
            coarse, result, samples, found.functions, found.mean, resolved, shortest
        )
    description = describe_states(frames, np.argsort(order)[labels], weights)

    states = States(
        populations=placed(coarse.populations),
        rates=placed(rates),
        crispness=float(np.mean(squares / means)),
        suggested=next(iter(gaps), 2),
        _model=fitted,
        _coefficients=placed(found.functions @ coarse.slopes),
        _offsets=placed(offsets[order]),
        intervals=placed(intervals),
        descriptions=description.phrases,
        coordinates=description.coordinates,
        resolved=jax.device_put(resolved),
        shortest_lifetimes=placed(shortest),
    )
    emit_warnings(_diagnostics(states, found, gaps if n_states is None else {}, most))
    return states


def _gaps(model: Model) -> dict[int, float]:
    """For each number of states, the ratio of the timescales on either side, the widest first."""
    rates = -np.real(np.asarray(model.eigenvalues)[1 : _MOST_SUGGESTED + 1])
    ratios = rates[1:] / rates[:-1]
    if not (ratios > 1).any():
        return {min(_MOST_SUGGESTED, len(rates) + 1): np.inf}
    order = np.argsort(-ratios, kind="stable")
    return {k + 2: float(ratios[k]) for k in order.tolist() if ratios[k] > 1}


def _supported_partition(model: Model, samples: Samples, counts: list[int]) -> _Partition:
    """The first with no mere outliers and a clear gap or sharp sets, or else the sharpest."""
    tried, error = [], None
    for n in counts:
        try:
            tried.append(found := _partition(model, samples, n))
        except ValueError as failure:
            error = error or failure
            continue
        is_sound = _has_gap(model, n) or _is_metastable(model, found.sets)
        if is_sound and found.fewest_members >= _FEWEST_MEMBERS:
            return found
    if error and not tried:
        raise error
    return max(
        tried, key=lambda each: (each.fewest_members >= _FEWEST_MEMBERS, each.sets.sharpness)
    )


def _has_gap(model: Model, n: int) -> bool:
    rates = -np.real(np.asarray(model.eigenvalues))
    return n < len(rates) and rates[n] >= _CLEAR_GAP * rates[n - 1]


def _is_metastable(model: Model, sets: Sets) -> bool:
    has_gap = _has_gap(model, len(sets.shares))
    return sets.sharpness >= (_BLURRED if has_gap else _BLURRED_WITHOUT_GAP)


def _too_many(n: int) -> ValueError:
    return ValueError(
        f"`samples` do not tell {n} states apart. Pass samples from all states, such as "
        "those that `model` was fitted on, or lower `n_states`."
    )


def _values(
    model: Model, samples: Samples, functions: Float[np.ndarray, "r k"], first: np.ndarray
) -> Iterator[tuple[Float[np.ndarray, "b k"], Float[np.ndarray, "b"]]]:
    """The functions and the weights on each piece. Those on the first piece are known."""
    for k, (piece, weights) in enumerate(pieces(samples)):
        yield np.asarray(evaluate(model, piece, functions), float) if k else first, weights


def _partition(model: Model, samples: Samples, n: int) -> _Partition:
    if splits_pair(model, n) or splits_pair(model, 1):
        raise ValueError(
            f"`n_states` = {n} would split a complex pair of eigenvalues, which is one rotating "
            f"process. Pass {n + 1}" + (f" or {n - 1}." if n > 2 else ".")
        )
    # The exact constant takes the place of the stationary eigenfunction.
    functions, form = slow_subspace(model, n)
    functions, form, m = functions[:, 1:], form[1:, 1:], len(samples)
    first = np.asarray(evaluate(model, next(pieces(samples))[0], functions), float)
    mean, second, kept, shares = np.zeros(n - 1), np.zeros((n - 1, n - 1)), [], []
    for rows, weights in _values(model, samples, functions, first):
        mean += weights @ rows
        second += rows.T @ (weights[:, None] * rows)
        leverage = weights * (1 + (rows**2).sum(axis=1))
        if m > _CLOUD and leverage.sum() > 0:
            # Thinning by leverage keeps a rare state as well as a common one.
            count = -(-_CLOUD * len(rows) // m)
            marks = np.floor(np.cumsum(leverage) * count / leverage.sum() + 0.5)
            leverage = np.diff(marks, prepend=0) * leverage.sum() / count
        kept.append(rows[leverage > 0])
        shares.append(leverage[leverage > 0])
    covariance, rows, leverage = second - np.outer(mean, mean), np.vstack(kept), np.hstack(shares)
    if np.linalg.eigvalsh(covariance)[0] < regression_floor():
        raise _too_many(n)
    white = np.asarray(cholesky_whitening(covariance))
    points = np.column_stack([np.ones(len(rows)), (rows - mean) @ white])
    with threads_for(n):
        sets = metastable_sets(points, leverage / (1 + (rows**2).sum(axis=1)))
    if not sets.shares.all():
        raise _too_many(n)
    return _Partition(functions, form, first, mean, white, points, leverage, sets)


def _assign(
    model: Model,
    samples: Samples,
    found: _Partition,
    slopes: Float[np.ndarray, "k n"],
    offsets: Float[np.ndarray, "n"],
) -> tuple[Int[np.ndarray, "m"], Float[np.ndarray, "m"], np.ndarray, np.ndarray]:
    """Each sample's likeliest state and its weight, and the means of χ and of χ²."""
    labels, shares, sums = [], [], np.zeros((2, len(offsets)))
    for rows, weights in _values(model, samples, found.functions, found.values):
        chi = np.maximum(rows @ slopes + offsets, 0)
        chi /= chi.sum(axis=1, keepdims=True)
        sums += weights @ chi, weights @ chi**2
        labels.append(chi.argmax(axis=1))
        shares.append(weights)
    return np.hstack(labels), np.hstack(shares), sums[0], sums[1]


def _diagnostics(
    states: States, found: _Partition, gaps: dict[int, float], most: int
) -> Iterator[str]:
    """The warnings. `gaps` is empty if the user chose the number of states."""
    n, model = states.n_states, states._model
    gap, rank = max(gaps.values(), default=np.inf), model.ranks[-1]
    if gap < _CLEAR_GAP:
        yield (
            f"The spectrum has no clear gap: neighbouring timescales differ by a factor of at most "
            f"{gap:.2f}, so {n} states is a weak suggestion. Pass `n_states`."
        )
    elif gap < np.inf and states.suggested > most:
        yield f"The spectral gap suggests {states.suggested} states. Raise `n_eigen` to get them."
    elif gap < np.inf and states.suggested != n:
        yield (
            f"The spectral gap suggests {states.suggested} states, but one of them would hold only "
            f"a few samples, so {n} are given. Pass `n_states` to see it all the same."
        )
    elif gap < _UNRIVALLED_GAP and rank <= _MOST_SUGGESTED:
        yield (
            f"The model has only {rank} eigenvalues, and a wider gap may follow them, "
            f"so {n} states is a weak suggestion. Pass `n_states`, or fit more eigenvalues."
        )
    if not _is_metastable(model, found.sets):
        yield (
            f"The {n} states overlap so much that they are not metastable: they explain only "
            f"{found.sets.sharpness:.0%} of the slow eigenfunctions' variance, and `rates` are no "
            "jump rates. Try another `n_states`; the system may have no metastable states."
        )
    elif found.fewest_members < _FEWEST_MEMBERS < len(found.points) // n:
        yield (
            f"One of the {n} states has only {found.fewest_members} sample(s), which may be "
            "outliers and not metastable. Look at them, or ask for fewer states with `n_states`."
        )
