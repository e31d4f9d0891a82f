"""Where the basis is evaluated, and the SDE there."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._tensor.arrays import Array, is_traced
from .._tensor.compilation import compiled
from .batches import Columns, map_rows
from .bound import bind_descriptor, descriptor_width
from .columns import Column, column_like, cut, joined, offsets, require_finite, state_column
from .ito import Batch, Dynamics
from .noise import read_noise, require_covariance
from .pure import Pure, pure
from .weights import scaled_weights


class Samples(eqx.Module):
    """Points drawn from the stationary distribution of dX = b dt + σ dW, with b and σ there.

    Args:
        x: (m, d) with a row for each sample, (m,) for d = 1, or a list of such trajectories.
            Arrays are not copied, so a memory-mapped file stays on disk.
        sigma: σ, as a scalar, a diagonal (d,), a matrix (d, w), an array (m, d, w), or a callable
            of one state that returns one of the first three.
        covariance: a = σσᵀ in the same forms. Pass exactly one of the two.
        drift: b, as (m, d) or a callable of one state. Without it the SDE is taken as reversible.
        weights, log_weights: importance weights (m,), known up to a constant.

    Per-sample arguments are lists where `x` is a list.
    """

    _columns: Columns
    _dynamics: Dynamics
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
    ) -> None:
        states = state_column(x)
        dim = states[0].shape[1]
        if offsets(states)[-1] == 0 or dim == 0:
            raise ValueError("`x` is empty: it has no samples. Pass an array of shape (m, d).")
        require_finite("x", states)
        if (sigma is None) == (covariance is None):
            raise ValueError(
                "Pass exactly one of `sigma` and `covariance`: σ or a = σσᵀ of dX = b dt + σ dW."
            )
        is_sigma = covariance is None
        name, given = ("sigma", sigma) if is_sigma else ("covariance", covariance)
        noise, noise_rows = read_noise(name, given, states)
        if isinstance(noise, Pure) and not is_sigma and not is_traced(noise, states):
            entries = max(dim, int(np.prod(noise.shape)))
            require_covariance(states, entries, lambda x: _evaluated(noise, x, entries))

        drift_function, drift_rows = None, None
        if callable(drift):
            drift_function = pure(
                drift, (dim,), "drift", "Write it with `jax.numpy`, for one state."
            )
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

    def __len__(self) -> int:
        return sum(self.lengths)

    def __repr__(self) -> str:
        notes = [f"{len(self):,} samples in {self.dim} dimensions"]
        notes += [f"{len(self.lengths)} trajectories"] * (len(self.lengths) > 1)
        notes += ["with drift"] * self.has_drift + ["weighted"] * (
            self._columns.weights is not None
        )
        return f"Samples({', '.join(notes)})"

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of samples in each trajectory."""
        return tuple(len(piece) for piece in self._columns.x)

    @property
    def dim(self) -> int:
        return self._columns.x[0].shape[1]

    @property
    def has_drift(self) -> bool:
        return self._columns.drift is not None or self._dynamics.drift is not None

    @property
    def x(self) -> Float[Array, "m d"]:
        """All states, one trajectory after another."""
        return joined(self._columns.x)

    @property
    def weights(self) -> Float[Array, "m"]:
        """The weights, normalised to mean one."""
        if self._columns.weights is None:
            return np.ones(len(self))
        weights = joined(self._columns.weights)
        return weights / weights.mean()

    def __getitem__(self, rows: slice) -> "Samples":
        """A slice of the samples, counted through all trajectories, without a copy."""
        if not isinstance(rows, slice) or (rows.step or 1) < 1:
            raise TypeError("Samples take a slice with a positive step, such as `samples[::10]`.")
        chosen = range(len(self))[rows]
        if not chosen:
            raise ValueError(f"The slice leaves no samples of {len(self)}. Take a longer one.")
        return subset(self, [chosen])

    def project(self, xi: Callable[..., Any]) -> "Samples":
        """The samples of ξ(X), by Itô's formula: σ → ∇ξ σ and b → Lξ."""
        descriptor = bind_descriptor(xi, self.dim, "xi")
        width = descriptor_width(descriptor, self.dim) + noise_width(self)
        y, covariance, drift = map_rows(
            _projected, (descriptor, self._dynamics), self._columns, width
        )
        x = self._columns.x
        columns = Columns(
            column_like("xi", y, x, y.shape[1:]),
            self._columns.weights,
            column_like("xi", covariance, x, covariance.shape[1:]),
            None if drift is None else column_like("xi", drift, x, y.shape[1:]),
        )
        for name, column in zip(("xi(x)", "", "∇xi(x) σ", "L xi(x)"), columns, strict=True):
            require_finite(name, column or ())
        return _replaced(self, columns, Dynamics(None, None, is_sigma=False))


@compiled()
def _projected(shared: tuple[Pure, Dynamics], batch: Batch) -> Any:
    def at(row: Batch) -> Any:
        y, noise, drift = shared[1].at(row, shared[0])
        return y, noise.covariance(), drift

    return jax.vmap(at)(batch)


@compiled()
def _apply(function: Pure, batch: Batch) -> jax.Array:
    return jax.vmap(function)(batch.x)


def _evaluated(function: Pure, x: np.ndarray, width: int) -> np.ndarray:
    return np.asarray(map_rows(_apply, function, Columns((x,)), width))


def _replaced(samples: Samples, columns: Columns, dynamics: Dynamics) -> Samples:
    """Skip the checks: the parts have passed them."""
    new = copy.copy(samples)
    object.__setattr__(new, "_columns", columns)
    object.__setattr__(new, "_dynamics", dynamics)
    return new


def subset(samples: Samples, ranges: Iterable[range]) -> Samples:
    """Views of these runs of rows, each run a trajectory of its own. There may be none."""
    ranges, starts = list(ranges), offsets(samples._columns.x)

    def views(column: Any) -> Any:
        pieces = tuple(view for rows in ranges for view in cut(column, starts, rows))
        return pieces or (column[0][:0],)

    return _replaced(samples, samples._columns.mapped(views), samples._dynamics)


def picked(samples: Samples, rows: Int[np.ndarray, "k"]) -> Samples:
    """A copy of these rows, given in ascending order, as one trajectory."""
    starts = offsets(samples._columns.x)
    parts = np.split(rows, np.searchsorted(rows, starts[1:-1]))

    def gathered(column: Column) -> Column:
        return (np.concatenate([c[r - s] for c, r, s in zip(column, parts, starts, strict=False)]),)

    return _replaced(samples, samples._columns.mapped(gathered), samples._dynamics)


def without_drift(samples: Samples) -> Samples:
    dynamics = dataclasses.replace(samples._dynamics, drift=None)
    return _replaced(samples, samples._columns._replace(drift=None), dynamics)


def noise_shape(samples: Samples) -> tuple[int, ...]:
    """The shape of σ or a at one sample."""
    rows, shared = samples._columns.noise, samples._dynamics.noise
    return rows[0].shape[1:] if rows is not None else getattr(shared, "shape", ())


def noise_width(samples: Samples) -> int:
    """How many numbers a sample's own state and noise take."""
    constant = isinstance(samples._dynamics.noise, Array)
    return samples.dim + (0 if constant else int(np.prod(noise_shape(samples))))


def require_samples(samples: Any) -> None:
    if not isinstance(samples, Samples):
        raise TypeError(
            f"`samples` is a {type(samples).__name__}. Pass `tg.Samples(x, sigma=...)`."
        )
