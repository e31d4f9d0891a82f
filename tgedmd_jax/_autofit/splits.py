"""The rows on which the search runs, and the folds into which they are dealt."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, Int

from .._basis.network import Network
from .._execution.devices import Devices
from .._execution.resident import ResidentStream, projected
from .._samples.batches import default_batch_size, host_batches
from .._samples.fields import lag_in_rows, noise_width, sample_columns, take_rows, weight_column
from .._samples.ito import Batch
from .._samples.samples import Samples
from .._tensor.arrays import pad_to
from .settings import FEW_ROWS, MOST_NUMBERS, MOST_ROWS, N_FOLDS, N_SHORT_BLOCKS

ALL = N_FOLDS  # In place of the fold that is held out: none is.
_SIZES = 16  # A batch has one of so many sizes, so that similar data share their programs.


def block_edges(m: int, count: int) -> Int[np.ndarray, "blocks+1"]:
    return np.arange(count + 1) * m // count


@dataclasses.dataclass(frozen=True)
class Splits:
    """A bounded copy of the samples on the devices, in folds of contiguous blocks.

    Attributes:
        rows: batch k holds evenly spaced rows of fold k mod `N_FOLDS`.
        few: evenly spaced rows of the input, on the host. They show where functions are needed.
        span: how many rows of the whole input `rows` stand for.
    """

    rows: ResidentStream
    few: Samples
    span: int

    @staticmethod
    def of(samples: Samples, folds: Int[np.ndarray, "blocks"], devices: Devices) -> "Splits":
        rows, stride = _thinned(samples)
        edges = np.searchsorted(rows, block_edges(len(samples), len(folds)))
        owners = folds.repeat(np.diff(edges))
        size = _batch_size(samples, len(rows), devices)
        count = -(-np.bincount(owners).max() // size)
        each = (_batches(samples, rows[owners == fold], count, size) for fold in range(N_FOLDS))
        batches = (batch for turn in zip(*each, strict=True) for batch in turn)
        few = samples[:: -(-len(samples) // min(FEW_ROWS, len(rows)))]
        return Splits(ResidentStream.of(samples, batches, devices), few, stride * len(rows))

    @property
    def samples(self) -> Samples:
        return self.rows.samples

    @property
    def batch_size(self) -> int:
        """Later passes take this size too, and so share the search's programs."""
        return self.samples.lengths[0]

    def _weights(self, fold: int) -> Float[np.ndarray, "batches b"]:
        weights = self.rows.weights
        return weights * (np.arange(len(weights)) % N_FOLDS == fold)[:, None]

    def training(self, fold: int) -> ResidentStream:
        """The samples of all other folds."""
        return self.rows.with_weights(self.rows.weights - self._weights(fold))

    def held_out(self, fold: int) -> ResidentStream:
        return self.rows.with_weights(self._weights(fold))

    def share(self, fold: int) -> float:
        """The share of the weight that a fold has."""
        return float(self._weights(fold).sum())

    def projected(self, variables: Network) -> "Splits":
        return dataclasses.replace(self, rows=projected(self.rows, variables))


def _batch_size(samples: Samples, n_rows: int, devices: Devices) -> int:
    """The size with which a fold of the search's rows fills its batches."""
    most = n_rows // N_FOLDS + N_SHORT_BLOCKS // N_FOLDS
    wanted = default_batch_size(2 * noise_width(samples), MOST_ROWS) * devices.count
    count, unit = -(-most // wanted), devices.count * -(-wanted // (_SIZES * devices.count))
    return unit * -(-most // (count * unit))


def few_batches(rows: ResidentStream) -> Int[np.ndarray, "few"]:
    """The numbers of some batches that hold about `FEW_ROWS` rows, and are spread over them all.

    If those have no weight, all batches are returned.
    """
    count, size = rows.weights.shape
    turns = np.arange(count) // N_FOLDS
    are_chosen = turns % max(1, count * size // FEW_ROWS) == 0
    return np.flatnonzero(are_chosen | (not rows.weights[are_chosen].any()))


def _batches(
    samples: Samples, rows: Int[np.ndarray, "k"], count: int, size: int
) -> Iterator[Batch]:
    """These rows, dealt in turn to `count` batches. The weights keep their double precision."""
    taken = take_rows(samples, rows if len(rows) else np.zeros(1, int))
    weights = (weight_column(taken) or [np.ones(len(taken))])[0][: len(rows)]
    for k in range(count):
        batch = next(host_batches(sample_columns(taken[k % len(taken) :: count]), size))
        yield batch._replace(weights=pad_to(np.asarray(weights[k::count], float), (size,)))


def _thinned(samples: Samples) -> tuple[Int[np.ndarray, "rows"], int]:
    """The rows to keep, and the stride between neighbours among them.

    Pairs of frames must stay in chains, in which a frame ends one pair and begins the next. A lone
    pair far from all others would look like a state that is never left. So the stride divides the
    lag, which also loses next to nothing, and any further thinning drops whole stretches.
    """
    m, lag = len(samples), lag_in_rows(samples) or 1
    # A noise that is computed takes time but no memory.
    stored = sum(column.size for column in jax.tree.leaves(sample_columns(samples))) // m
    width = max(stored, noise_width(samples) // 8)
    most = min(MOST_ROWS, max(2**12, MOST_NUMBERS // width))
    stride = max(k for k in range(1, lag + 1) if lag % k == 0 and (k == 1 or 4 * m >= k * most))
    rows = np.arange(0, m, stride)
    stretches = np.arange(len(rows)) // (32 * lag // stride)
    return rows[stretches % -(-len(rows) // most) == 0], stride
