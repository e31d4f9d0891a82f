"""What `pcca` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._fit.model import Model, evaluate
from ..._tensor.arrays import to_host
from ..._util.checks import number_between, whole_number
from ..._util.warning import emit_warnings
from .._rows import map_trajectories
from .rates import Pathway, passage_times, pathways
from .text import states_text


class States(eqx.Module):
    """Fuzzy metastable states, by descending population. `pcca` makes them.

    Attributes:
        populations: the weighted mean of each membership. Where noise would inflate that of a rare
            state, each state's share of the assigned samples instead.
        rates: entry (i, j) is the rate from i to j, which is never negative. Rows sum to zero, the
            populations are stationary, and for metastable states the eigenvalues are the model's.
        crispness: 1 if every membership is 0 or 1, and 1/n_states if they say nothing.
        intervals: the lower and the upper ends of the 95% intervals of the "populations",
            "free_energies", "lifetimes" and "passage_times". A time whose upper end is infinite is
            not resolved, and only its lower end has a meaning.
        descriptions: what tells each state from the others, such as "phi_LEU2 near +60°".
        coordinates: the indices of the one or two coordinates that separate the states best.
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
    intervals: dict[str, tuple[Float[jax.Array, "..."], Float[jax.Array, "..."]]]
    descriptions: tuple[str, ...] = eqx.field(static=True)
    coordinates: tuple[int, ...] = eqx.field(static=True)
    resolved: Bool[jax.Array, "n n"] | None = None
    shortest_lifetimes: Float[jax.Array, "n"] | None = None

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.populations)

    @property
    def unit(self) -> str | None:
        """The unit of the times of a time-lagged model, or None for the generator's own time."""
        return self._model.unit

    @property
    def free_energies(self) -> Float[jax.Array, "n"]:
        """The free energy of each state above that of state 0, in kT."""
        return jax.device_put(np.log(to_host(self.populations)[0] / to_host(self.populations)))

    @property
    def lifetimes(self) -> Float[jax.Array, "n"]:
        """The mean time for which each state lasts, in `unit`."""
        return jax.device_put(-1 / to_host(self.rates).diagonal())

    @property
    def passage_times(self) -> Float[jax.Array, "n n"]:
        """Entry (i, j) is the mean first-passage time from state i to state j, in `unit`."""
        rates = np.asarray(self.rates)
        return jax.device_put(passage_times(rates.astype(float)).astype(rates.dtype))

    def pathways(self, source: int, target: int) -> list[Pathway]:
        """Find the dominant pathways between two states, by transition path theory.

        Args:
            source, target: the numbers of two different states.

        Returns:
            Each `Pathway` that carries at least 0.1% of the net reactive flux, the greatest first.

        Warns:
            FitWarning: if the passage is not resolved, and other states could lie on its way.

        Example:
            >>> x = np.linspace(-1.5, 1.5, 601)  # Weighted to be the equilibrium of three wells.
            >>> samples = tg.Samples(x, covariance=2, log_weights=3 * np.cos(2 * np.pi * x) - x)
            >>> mode = tg.Gaussians(np.linspace(-1.5, 1.5, 25), 0.12, constant=True)
            >>> model = tg.fit(tg.TensorBasis([mode]), samples, tg.GlobalSVD(tol=1e-4))
            >>> tg.pcca(model, samples, 3).pathways(0, 2)[0].states
            (0, 1, 2)
        """
        last = self.n_states - 1
        ends = whole_number("source", source, 0, last), whole_number("target", target, 0, last)
        if ends[0] == ends[1]:
            raise ValueError(f"`source` and `target` are both {source}. Name two different states.")
        upper = np.asarray(self.intervals["passage_times"][1])
        if last > 1 and self.resolved is not None and np.isinf(upper[ends]):
            message = (
                f"The passage from state {source} to state {target} is not resolved, so the shares "
                "of its pathways mean nothing. See the estimate's advice."
            )
            emit_warnings([message])
        return pathways(np.asarray(self.rates, float), np.asarray(self.populations, float), *ends)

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
        return states_text(self)

    def _repr_html_(self) -> str:
        from .markup import states_html  # That module imports this one.

        return states_html(self)


@jax.jit
def _clip_memberships(
    linear: Float[jax.Array, "*m n"], offsets: Float[jax.Array, "n"]
) -> jax.Array:
    chi = jnp.maximum(linear + jnp.broadcast_to(offsets, linear.shape), 0)
    return chi / chi.sum(axis=-1, keepdims=True)
