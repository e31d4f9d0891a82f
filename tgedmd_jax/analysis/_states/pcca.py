"""Metastable states from the slow subspace."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._fit.estimate import Estimate, known_ends, split_estimate
from ..._fit.model import Model, evaluate
from ..._samples.samples import Samples
from ..._tensor.arrays import threads_for, to_host
from ..._tensor.whitening import cholesky_whitening, regression_floor
from ..._util.checks import explain_linalg_errors, number_between, whole_number
from ..._util.text import table
from ..._util.units import in_unit
from ..._util.warning import emit_warnings
from .._arguments import eigenfunction_count, require_decay, validate_frames
from .._resolution import resolve_rates, unless_open
from .._rows import map_trajectories, pieces
from .simplex import crispest_transform, crispness
from .subspace import slow_subspace, splits_pair

_MOST_SUGGESTED = 12
_CLEAR_GAP = 2.0  # The ratio of neighbouring timescales that counts as a gap.
_UNRIVALLED_GAP = 5.0  # The same where a wider one may lie beyond the last eigenvalue.
# Crispness, on a scale from 0 for equal memberships to 1 for sharp ones. Free diffusion in a box
# comes close to the second, so states below it need a gap after them to count as metastable.
_BLURRED, _BLURRED_WITHOUT_GAP = 0.2, 0.5
_CLOUD = 50_000  # The simplex is fitted to about this many points.


class States(eqx.Module):
    """Fuzzy metastable states, by descending population. `pcca` makes them.

    Attributes:
        populations: the weighted mean of each membership.
        rates: the coarse generator. Entry (i, j) is the rate from i to j, rows sum to zero, and the
            eigenvalues are the model's. Between states that are not neighbours an entry can be
            slightly negative.
        crispness: 1 if every membership is 0 or 1, and 1/n_states if they say nothing.
        suggested: the number of states at the widest ratio between the 12 slowest timescales.
        resolved: from an `Estimate`, whether the samples fix each rate; else None. Where they do
            not, the rate means nothing, and the populations may only reflect where the runs began.
        shortest_lifetimes: from an `Estimate`, with every timescale at its lower end; else None.

    Example:
        >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
        >>> basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-4))
        >>> print(tg.pcca(model, samples).rates.round(2))
        [[-0.06  0.06]
         [ 0.06 -0.06]]
    """

    populations: Float[jax.Array, "n"]
    rates: Float[jax.Array, "n n"]
    crispness: float = eqx.field(static=True)
    suggested: int = eqx.field(static=True)
    _model: Model
    _coefficients: Float[jax.Array, "r n"]
    _offsets: Float[jax.Array, "n"]
    resolved: Bool[jax.Array, "n n"] | None = None
    shortest_lifetimes: Float[jax.Array, "n"] | None = None

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.populations)

    def memberships(self, x: Any) -> Any:
        """The memberships χ, which are non-negative and sum to one, at any points.

        Args:
            x: as for `Model.features`.

        Returns:
            An array (m, n_states); (n_states,) for one state, and a list of arrays for a list.

        Example:
            >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
            >>> mode = tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)
            >>> model = tg.fit(tg.TensorBasis([mode]), samples, tg.GlobalSVD(tol=1e-4))
            >>> print(tg.pcca(model, samples).memberships(0.0).round(2))  # On the barrier.
            [0.5 0.5]
        """
        linear = evaluate(self._model, x, to_host(self._coefficients))
        return map_trajectories(lambda rows: _clip_memberships(rows, self._offsets), linear)

    def assign(self, x: Any) -> Any:
        """The state of largest membership at each point.

        Args:
            x: as for `Model.features`.

        Returns:
            Integers (m,); one for one state, and a list of arrays for a list.

        Example:
            >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
            >>> mode = tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)
            >>> model = tg.fit(tg.TensorBasis([mode]), samples, tg.GlobalSVD(tol=1e-4))
            >>> left, right = tg.pcca(model, samples).assign(np.array([-1.0, 1.0]))
            >>> print(left != right)
            True
        """
        return map_trajectories(lambda chi: jnp.argmax(chi, axis=-1), self.memberships(x))

    def core(self, state: int, membership: float = 0.9) -> Callable[[jax.Array], jax.Array]:
        """The set where a state's membership is high, as `committor` and `passage_time` take sets.

        Args:
            state: its number.
            membership: the least χ inside the set.

        Returns:
            A function of one state that is negative inside the set.

        Example:
            >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
            >>> mode = tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)
            >>> model = tg.fit(tg.TensorBasis([mode]), samples, tg.GlobalSVD(tol=1e-4))
            >>> states = tg.pcca(model, samples)
            >>> inside = states.core(states.assign(1.0))
            >>> print(inside(1.0) < 0, inside(0.0) < 0)
            True False
        """
        state = whole_number("state", state, 0, self.n_states - 1)
        level = number_between("membership", membership, 0, 1) - self._offsets[state]
        column = self._coefficients[:, state : state + 1]
        return lambda x: level - evaluate(self._model, jnp.reshape(x, (1, -1)), column)[0, 0]

    def __repr__(self) -> str:
        unit, known = self._model.unit, self.resolved
        bounds = (True, 0.0) if known is None else (np.diag(known), self.shortest_lifetimes)
        lifetimes = unless_open(-1 / np.diag(self.rates), *bounds, unit)
        rows = zip(range(self.n_states), np.asarray(self.populations), lifetimes, strict=True)
        title = f"{self.n_states} states, crispness {self.crispness:.2f}"
        title += f" (the spectral gap suggests {self.suggested})"
        return table(title, [("state", "population", f"lifetime{in_unit(unit)}"), *rows])


@jax.jit
def _clip_memberships(
    linear: Float[jax.Array, "*m n"], offsets: Float[jax.Array, "n"]
) -> jax.Array:
    chi = jnp.maximum(linear + jnp.broadcast_to(offsets, linear.shape), 0)
    return chi / chi.sum(axis=-1, keepdims=True)


@explain_linalg_errors
def pcca(model: Model | Estimate, samples: Samples, n_states: int | None = None) -> States:
    """PCCA+: the crispest memberships χ = XA in the span X of the slowest eigenfunctions.

    X holds real Schur vectors for the general estimator. The rates are A⁻¹TA, where LX = XT. A few
    outlying samples may fall outside the simplex, so that they do not blur every state, and
    memberships there are clipped.

    Args:
        model: from any solver. To let the gap choose with `Sweeps`, fit more eigenvalues than you
            expect states. Or an `Estimate`: the states then say which rates are not resolved, and
            are at most as many as its `n_eigen`.
        samples: those that the model was fitted on, or others from the same equilibrium.
        n_states: by default, as many as there are eigenvalues above the widest spectral gap. It
            must not split a complex pair.

    Returns:
        The `States`, with their memberships, populations and rates.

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
    model, estimate = split_estimate(model)
    validate_frames(model, samples)
    n = eigenfunction_count(model, n_states, "n_states")
    require_decay(model, n)
    suggested, gap = _widest_gap(model)
    most = model.ranks[-1] if estimate is None else len(estimate.timescales) + 1
    if n_states is None:
        n = suggested if suggested <= most else _widest_gap(model, most)[0]
    elif n > most:
        raise ValueError(
            f"`n_states` is {n}, but the estimate has {most} eigenvalues. Raise `n_eigen`."
        )
    if splits_pair(model, n) or splits_pair(model, 1):
        raise ValueError(
            f"`n_states` = {n} would split a complex pair of eigenvalues, which is one rotating "
            f"process. Pass {n + 1}" + (f" or {n - 1}." if n > 2 else ".")
        )
    # The exact constant takes the place of the stationary eigenfunction.
    vectors, form = slow_subspace(model, n)
    vectors, form = vectors[:, 1:], form[1:, 1:]
    # The first piece is often all, so the two passes share it.
    first = evaluate(model, next(pieces(samples))[0], vectors)

    def values() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for k, (piece, weights) in enumerate(pieces(samples)):
            yield np.asarray(evaluate(model, piece, vectors) if k else first, float), weights

    with threads_for(n):
        mean, white, cloud, leverage = _cloud(values(), n - 1, len(samples))
        transform = crispest_transform(cloud, leverage)
    coefficients = vectors @ white @ transform[1:]
    offsets = transform[0] - mean @ white @ transform[1:]

    populations, owned = np.zeros(n), np.zeros(n)
    for rows, weights in values():
        chi = np.maximum(rows @ (white @ transform[1:]) + offsets, 0)
        chi /= chi.sum(axis=1, keepdims=True)
        populations += weights @ chi
        owned += np.bincount(chi.argmax(axis=1), weights, n)
    # Clipping moves the means a little. With them in A, they are stationary under the rates.
    shifted = np.vstack([populations / populations.sum(), white @ transform[1:]])
    rates = np.linalg.solve(shifted, np.vstack([np.zeros(n), form @ shifted[1:]]))

    order = np.argsort(-populations, kind="stable")
    rates, bounds = rates[np.ix_(order, order)], ()
    if ends := known_ends(estimate or model):
        bounds = resolve_rates(rates, *ends)
    result = States(
        jax.device_put(shifted[0, order]),
        jax.device_put(rates),
        crispness(transform),
        suggested,
        model,
        *jax.device_put((coefficients[:, order], offsets[order], *bounds)),
    )
    emit_warnings(_diagnostics(result, gap if n_states is None else np.inf, owned))
    return result


def _widest_gap(model: Model, most: int = _MOST_SUGGESTED) -> tuple[int, float]:
    rates = -np.real(np.asarray(model.eigenvalues)[1 : most + 1])
    ratios = rates[1:] / rates[:-1]
    if not (ratios > 1).any():
        return min(most, len(rates) + 1), np.inf
    return int(np.argmax(ratios)) + 2, float(ratios.max())


def _cloud(values: Iterator[tuple[np.ndarray, np.ndarray]], k: int, m: int) -> Any:
    """The k functions' mean and whitening, and rows of X with their leverages."""
    mean, second, kept, shares = np.zeros(k), np.zeros((k, k)), [], []
    for rows, weights in values:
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
    covariance = second - np.outer(mean, mean)
    if np.linalg.eigvalsh(covariance)[0] < regression_floor():
        raise ValueError(
            f"`samples` do not tell {k + 1} states apart. Pass samples from all states, such as "
            "those that `model` was fitted on, or lower `n_states`."
        )
    white = np.asarray(cholesky_whitening(covariance))
    rows = (np.concatenate(kept) - mean) @ white
    return mean, white, np.column_stack([np.ones(len(rows)), rows]), np.concatenate(shares)


def _diagnostics(states: States, gap: float, owned: Float[np.ndarray, "n"]) -> Iterator[str]:
    n, rank = states.n_states, states._model.ranks[-1]
    rates = -np.real(np.asarray(states._model.eigenvalues))
    least = _BLURRED if n < rank and rates[n] >= _CLEAR_GAP * rates[n - 1] else _BLURRED_WITHOUT_GAP
    if gap < _CLEAR_GAP:
        yield (
            f"The spectrum has no clear gap: neighbouring timescales differ by a factor of at most "
            f"{gap:.2f}, so {n} states is a weak suggestion. Pass `n_states`."
        )
    elif gap < np.inf and states.suggested > n:
        yield f"The spectral gap suggests {states.suggested} states. Raise `n_eigen` to get them."
    elif gap < _UNRIVALLED_GAP and rank <= _MOST_SUGGESTED:
        yield (
            f"The model has only {rank} eigenvalues, and a wider gap may follow them, "
            f"so {n} states is a weak suggestion. Pass `n_states`, or fit more eigenvalues."
        )
    if not owned.all():
        yield (
            f"Only {np.count_nonzero(owned)} of the {n} states are the likeliest at any sample, so "
            "the rest are not metastable. Pass that number as `n_states`."
        )
    elif n * states.crispness - 1 < least * (n - 1) or np.diag(states.rates).max() >= 0:
        yield (
            f"The {n} states overlap so much (crispness {states.crispness:.2f}) that they are not "
            "metastable, and `rates` are no jump rates. Try another `n_states`; the system may "
            "have no metastable states."
        )
