"""`Samples`: the points, and what is known of the SDE there."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._tensor.arrays import Array, is_traced
from .batches import Columns, at_states, map_rows
from .closures import ConvertedFunction, closure_convert
from .columns import Column, column_like, concatenate, offsets, require_finite, state_column
from .descriptors import USE_JAX, descriptor_width, trace_descriptor
from .fields import Records, as_variables, noise_width, subset, with_fields, with_times
from .ito import Dynamics, projected_rows
from .joins import restarted_times
from .labels import coordinate_names, coordinate_periods
from .noise import read_noise, require_covariance
from .weights import scaled_weights


class Samples(eqx.Module):
    """Points drawn from the stationary distribution of dX = b dt + σ dW, with b and σ there.

    The generator's estimators need the noise σ. Without it, the samples must be trajectories in the
    order of time, and serve the time-lagged estimator: see `lag` of `fit` and `autofit`.

    Per-sample arguments are lists where `x` is a list. Arrays may be NumPy's, JAX's or pandas'.
    They are not copied, so a memory-mapped file stays on disk; do not change them later.
    `len(samples)` counts all samples, and `samples[a:b:c]` is a slice through all trajectories,
    also without a copy.

    Args:
        x: (m, d) with a row for each sample, (m,) for d = 1, or a list of such trajectories.
        sigma: σ, as a scalar, a diagonal (d,), a matrix (d, w), an array (m, d, w), or a callable
            of one state that returns one of the first three.
        covariance: a = σσᵀ in the same forms. It may be singular. Pass at most one of the two.
        drift: b, as (m, d) or a callable of one state. Without it the SDE is taken as reversible.
        weights: importance weights (m,), known up to a constant.
        log_weights: their logarithms, in place of `weights`.
        names: a string for each coordinate, used in tables and figures.
        periodic: True for the period 2π, a period, or a list with one such entry or False for
            each coordinate.
        times: the time of each sample (m,). Frames are paired at a lag by these times.

    Attributes:
        names: the name of each coordinate; by default `x[0]`, `x[1]` and so on.
        periods: the period of each coordinate, or None where it has none.

    Example:
        >>> runs = [np.zeros((100, 2)), np.ones((50, 2))]
        >>> samples = tg.Samples(runs, sigma=1.0, names=["phi", "r"], periodic=[360.0, False])
        >>> samples
        Samples(150 samples in 2 dimensions, 2 trajectories)
        >>> samples[::10].lengths, samples.periods
        ((10, 5), (360.0, None))
    """

    _columns: Columns
    _dynamics: Dynamics
    _records: Records
    names: tuple[str, ...] = eqx.field(static=True)
    periods: tuple[float | None, ...] = eqx.field(static=True)
    _features: Any = eqx.field(static=True)  # What a molecule's coordinates are, or None.
    _unbiased: bool = eqx.field(static=True)
    _lag_rows: int | None = eqx.field(static=True)  # Not in `Lag`, so that lags share programs.
    _time_unit: str | None = eqx.field(static=True)  # Of `times`, where a file names it.
    _log_scale: np.ndarray  # What was taken off the log-weights: processes must agree on a scale.

    def __init__(
        self,
        x: Any,
        *,
        sigma: Any = None,
        covariance: Any = None,
        drift: Any = None,
        weights: Any = None,
        log_weights: Any = None,
        names: Sequence[str] | None = None,
        periodic: Any = False,
        times: Any = None,
    ) -> None:
        states = state_column(x)
        dim = states[0].shape[1]
        if offsets(states)[-1] == 0 or dim == 0:
            raise ValueError("`x` is empty: it has no samples. Pass an array of shape (m, d).")
        require_finite("x", states)
        n_given = (sigma is not None) + (covariance is not None)
        if n_given == 2 or (n_given == 0 and drift is not None):
            raise ValueError(
                "Pass exactly one of `sigma` and `covariance`: σ or a = σσᵀ of dX = b dt + σ dW."
            )
        is_sigma = covariance is None
        name, given = ("sigma", sigma) if is_sigma else ("covariance", covariance)
        noise, noise_rows = read_noise(name, given, states) if n_given else (None, None)
        if isinstance(noise, ConvertedFunction) and not is_sigma and not is_traced(noise, states):
            width = max(dim, int(np.prod(noise.shape)))
            require_covariance(states, width, lambda x: _values(noise, (x,), width))

        drift_function, drift_rows = None, None
        if callable(drift):
            drift_function = closure_convert(drift, (dim,), "drift", f"{USE_JAX}.")
            if drift_function.shape != (dim,) and not (dim == 1 and drift_function.shape == ()):
                raise ValueError(
                    f"`drift` returns shape {drift_function.shape} for a state of shape ({dim},). "
                    "Return one number for each coordinate."
                )
        elif drift is not None:
            drift_rows = column_like("drift", drift, states, (dim,))
            require_finite("drift", drift_rows)

        weight_rows, log_scale = scaled_weights(weights, log_weights, states)
        self._columns = Columns(states, weight_rows, noise_rows, drift_rows)
        self._dynamics = Dynamics(noise, drift_function, is_sigma)
        self._log_scale = np.array(log_scale)
        self._records = Records(None if times is None else column_like("times", times, states, ()))
        require_finite("times", self._records.times or ())
        self.names, self.periods = coordinate_names(names, dim), coordinate_periods(periodic, dim)
        self._features, self._unbiased, self._lag_rows, self._time_unit = None, False, None, None

    def __len__(self) -> int:
        return sum(self.lengths)

    def __repr__(self) -> str:
        notes = [f"{len(self):,} samples in {self.dim} dimensions"]
        notes += [f"{len(self.lengths)} trajectories"] * (len(self.lengths) > 1)
        notes += ["with drift"] * self.has_drift
        notes += ["weighted"] * (self._columns.weights is not None)
        return f"Samples({', '.join(notes)})"

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of samples in each trajectory."""
        return tuple(len(piece) for piece in self._columns.x)

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self._columns.x[0].shape[1]

    @property
    def has_noise(self) -> bool:
        """Whether the noise is known, which the generator's estimators need."""
        return self._columns.noise is not None or self._dynamics.noise is not None

    @property
    def has_drift(self) -> bool:
        """Whether a drift was given."""
        return self._columns.drift is not None or self._dynamics.drift is not None

    @property
    def x(self) -> Float[Array, "m d"]:
        """All states, one trajectory after another."""
        return concatenate(self._columns.x)

    @property
    def trajectories(self) -> tuple[Float[Array, "_ d"], ...]:
        """The states of each trajectory, without a copy."""
        return self._columns.x

    @property
    def times(self) -> tuple[Float[Array, "_"], ...] | None:
        """The times of each trajectory's samples, or None if they were not given."""
        return self._records.times

    @property
    def weights(self) -> Float[Array, "m"]:
        """The weights, normalised to mean one."""
        if self._columns.weights is None:
            return np.ones(len(self))
        weights = concatenate(self._columns.weights)
        return weights / weights.mean()

    def __getitem__(self, rows: slice) -> "Samples":
        """A slice of the samples, counted through all trajectories, without a copy."""
        if not isinstance(rows, slice) or (rows.step or 1) < 1:
            raise TypeError("Samples take a slice with a positive step, such as `samples[::10]`.")
        chosen = range(len(self))[rows]
        if not chosen:
            raise ValueError(f"The slice leaves no samples of {len(self)}. Take a longer one.")
        return subset(self, [chosen])

    def with_weights(self, weights: Any = None, *, log_weights: Any = None) -> "Samples":
        """The same samples with these weights in place of their own.

        Args:
            weights, log_weights: one of them, as for `Samples`. With neither, all weigh the same.

        Returns:
            Samples that share their states, noise, names and times with these.

        Example:
            >>> tg.Samples(np.array([0.0, 1.0]), sigma=1).with_weights(np.array([1, 3])).weights
            array([0.5, 1.5])
        """
        weights, log_scale = scaled_weights(weights, log_weights, self.trajectories)
        return with_fields(
            self,
            _columns=self._columns._replace(weights=weights),
            _records=self._records._replace(weight_errors=None),
            _log_scale=np.array(log_scale),
            _unbiased=False,
        )

    def with_joins(self, joins: Any) -> "Samples":
        """The same samples, in which no pair of frames spans a join between runs.

        Use it for runs that were joined into one trajectory, and for replica exchange.

        Args:
            joins: the number of rows N of each run; "N+K" if the first join is K rows in; or the
                number of the run or replica at each row, in the form of `weights`.

        Returns:
            Samples whose `times` begin again at each join. Without times, they count rows.

        Example:
            >>> tg.Samples(np.arange(6.0)).with_joins(3).times
            (array([0., 1., 2., 0., 1., 2.]),)
        """
        unit = "rows" if self.times is None else self._time_unit
        return with_times(self, restarted_times(self.trajectories, self.times, joins), unit)

    def project(self, xi: Callable[..., Any]) -> "Samples":
        """The samples of ξ(X), by Itô's formula: σ → ∇ξ σ and b → Lξ.

        Args:
            xi: a JAX function from one state to a vector of D numbers.

        Returns:
            Samples in D dimensions with the same weights and times. Each keeps its D × D
            covariance, if the noise is known.

        Example:
            >>> samples = tg.Samples(np.array([[3.0, 4.0], [0.0, 2.0]]), sigma=1.0)
            >>> samples.project(jnp.linalg.norm).x.ravel()
            array([5., 2.])
        """
        descriptor = trace_descriptor(xi, self.dim, "xi")
        width = self.dim + descriptor.width
        if self.has_noise:
            width = descriptor_width(descriptor, self.dim) + noise_width(self)
        rows = map_rows(projected_rows, (descriptor, self._dynamics), self._columns, width)
        x, weights, *_, pair_shares = self._columns
        y, _, covariance, drift, later, _ = (
            None if each is None else column_like("xi", each, x, each.shape[1:]) for each in rows
        )
        for name, column in (("xi(x)", y), ("∇xi(x) σ", covariance), ("L xi(x)", drift)):
            require_finite(name, column or ())
        return as_variables(self, Columns(y or (), weights, covariance, drift, later, pair_shares))


def _values(function: ConvertedFunction, x: Column, width: int) -> Any:
    """The function at each state, for work that holds `width` numbers a row."""
    return map_rows(at_states, function, Columns(x), width)


def require_samples(samples: Any) -> None:
    if not isinstance(samples, Samples):
        raise TypeError(
            f"`samples` is a {type(samples).__name__}. Pass `tg.Samples(x, sigma=...)`, or "
            "`tg.Samples(trajectories)` for the time-lagged estimator."
        )
