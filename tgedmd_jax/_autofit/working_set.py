"""The bounded set of samples on which the search runs, held on the device and dealt into folds."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._samples.batches import host_batches
from .._samples.ito import Batch, Dynamics
from .._samples.samples import Samples, noise_width, sample_columns, shared_dynamics, take_rows
from .._tensor.compilation import compiled

N_FOLDS = 4  # The last is held out: nothing is fitted to it.
N_BLOCKS = 256  # Short enough that no fold loses a whole umbrella window, or a rare visit.
CHUNK = 512  # Rows at a time in a kernel.
_MOST_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 2**16, 2**13, 2**26
_NUMBERS_PER_COORDINATE = 16


def capacity(samples: Samples) -> int:
    """How many rows a working set may hold."""
    width = noise_width(samples) + _NUMBERS_PER_COORDINATE * samples.dim
    return int(np.clip(_MOST_NUMBERS // width, _FEWEST_ROWS, _MOST_ROWS))


def map_chunks(function: Callable[..., Any], *rows: Any) -> Any:
    """`function` on one `CHUNK` of all the rows at a time, with its results along a first axis."""
    chunks = jax.tree.map(lambda array: array.reshape(-1, CHUNK, *array.shape[1:]), rows)
    return jax.lax.map(lambda chunk: function(*chunk), chunks)


def map_each_row(function: Callable[..., Any], *rows: Any) -> Any:
    """`jax.vmap(function)`, in bounded memory."""
    results = map_chunks(jax.vmap(function), *rows)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), results)


@compiled()
def _noise_statistics(dynamics: Dynamics, batch: Batch, few: Batch) -> Any:
    variances = map_each_row(lambda row: dynamics.at(row, None)[1].variances(), batch)

    def covariance(row: Batch) -> jax.Array:
        return dynamics.at(row, None)[1].covariance()

    start = covariance(jax.tree.map(lambda array: array[0], few))
    return variances, jax.lax.scan(lambda total, row: (total + covariance(row), None), start, few)[
        0
    ]


@compiled()
def _covariances(dynamics: Dynamics, batch: Batch, columns: jax.Array) -> jax.Array:
    return map_each_row(lambda row: dynamics.at(row, None)[1].of(columns).covariance(), batch)


class WorkingSet:
    """Rows fold after fold, each fold filled up to whole chunks with rows of weight zero.

    Attributes:
        weights: they sum to one.
        blocks: the contiguous block of the samples that each row comes from.
        variances: the diagonal of a.
        correlation: that of the mean a.
        columns: which of the samples' `full_dim` coordinates it has.
    """

    def __init__(
        self,
        samples: Samples,
        rows: Int[np.ndarray, "m"],
        weights: Float[np.ndarray, "m"],
        periods: Sequence[float | None],
        rng: np.random.Generator,
    ) -> None:
        blocks = np.arange(len(rows)) * min(N_BLOCKS, len(rows)) // len(rows)
        # Dealt at random within each round, so that no period of the data follows the folds.
        folds = rng.permuted(np.tile(np.arange(N_FOLDS), (N_BLOCKS // N_FOLDS, 1)), axis=1).ravel()
        members = [np.flatnonzero(folds[blocks] == fold) for fold in range(N_FOLDS)]
        self.fold_size = CHUNK * -(-max(map(len, members)) // CHUNK)
        order = np.concatenate([np.resize(each, self.fold_size) for each in members])
        is_real = np.concatenate([np.arange(self.fold_size) < len(each) for each in members])
        self.weights = is_real * weights[order] / weights.sum()
        self.blocks, self.periods = blocks[order], tuple(periods)
        self.n_training = N_FOLDS - 1
        self.columns, self.full_dim = np.arange(samples.dim), samples.dim

        chosen = take_rows(samples, rows)
        self.x = np.asarray(chosen.x, float)[order]
        batch = next(host_batches(sample_columns(chosen), len(rows)))
        few = jax.tree.map(lambda array: array[np.linspace(0, len(rows) - 1, 64, dtype=int)], batch)
        self.dynamics = shared_dynamics(samples)
        self.batch = jax.device_put(jax.tree.map(lambda array: array[order], batch))
        self.variances, covariance = (
            np.asarray(each, float) for each in _noise_statistics(self.dynamics, self.batch, few)
        )
        covariance = np.diag(covariance) if covariance.ndim == 1 else covariance
        norms = np.sqrt(covariance.diagonal().clip(1e-300))
        self.correlation = covariance / np.outer(norms, norms)

        self.is_periodic = np.array([period is not None for period in periods])
        self.origins = self.weights @ self.x
        spreads = np.sqrt(self.weights @ (self.x - self.origins) ** 2)
        self.scales = np.where(np.ptp(self.x, axis=0) > 0, spreads.clip(1e-150), 1.0)
        # About what one of the lightest samples adds to the rate of a step across all the data.
        rates = self.weights @ self.variances / self.scales**2
        lightest = np.quantile(self.weights[self.weights > 0], 0.01)
        self.slowest_visible_rate = lightest * rates[rates > 0].min(initial=1e100) / 4

    @property
    def dim(self) -> int:
        return self.x.shape[1]

    @property
    def training_weights(self) -> Float[np.ndarray, "M"]:
        """Zero on the held-out fold, and of sum one."""
        weights = self.weights.copy()
        weights[self.n_training * self.fold_size :] = 0
        return weights / weights.sum()

    def without_held_out(self) -> "WorkingSet":
        """The same rows, all of them for training."""
        other = copy.copy(self)
        other.n_training = N_FOLDS
        return other

    def with_weights(self, weights: Float[np.ndarray, "M"]) -> "WorkingSet":
        other = copy.copy(self)
        other.weights = weights / weights.sum()
        return other

    def of_coordinates(self, columns: Int[np.ndarray, "q"]) -> "WorkingSet":
        """The same rows with these coordinates alone, their own noise, and no drift."""
        other = copy.copy(self)
        for name in ("columns", "x", "variances", "is_periodic", "origins", "scales"):
            setattr(other, name, getattr(self, name)[..., columns])
        other.periods = tuple(self.periods[j] for j in columns)
        other.correlation = self.correlation[np.ix_(columns, columns)]
        noise = _covariances(self.dynamics, self.batch, np.int32(columns))
        other.batch = Batch(jax.device_put(other.x), self.batch.weights, noise)
        other.dynamics = Dynamics(None, None, is_sigma=False)
        return other

    def phases(self) -> tuple[Float[np.ndarray, "M d"], Float[np.ndarray, "d"]]:
        """Each coordinate in standard units, or as an angle in radians, and its slope in x."""
        turns = np.array([period or 1.0 for period in self.periods]) / (2 * np.pi)
        slopes = 1 / np.where(self.is_periodic, turns, self.scales)
        return (self.x - np.where(self.is_periodic, 0, self.origins)) * slopes, slopes
