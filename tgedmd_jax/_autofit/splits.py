"""The rows on which the search runs, and the folds into which they are dealt."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Int

from .._basis.network import Network
from .._samples.samples import Samples, lag_in_rows, noise_width, sample_columns, take_rows
from .settings import MOST_NUMBERS, MOST_ROWS, N_FOLDS

ALL = N_FOLDS  # In place of the fold that is held out: none is.


def block_edges(m: int, count: int) -> Int[np.ndarray, "blocks+1"]:
    return np.arange(count + 1) * m // count


@dataclasses.dataclass(frozen=True)
class Splits:
    """A bounded copy of the samples, in contiguous blocks.

    Attributes:
        owners: the fold of each row of `samples`.
        span: how many rows of the whole input these rows stand for.
    """

    samples: Samples
    owners: Int[np.ndarray, "rows"]
    span: int

    @staticmethod
    def of(samples: Samples, folds: Int[np.ndarray, "blocks"]) -> "Splits":
        rows, stride = _thinned(samples)
        edges = np.searchsorted(rows, block_edges(len(samples), len(folds)))
        return Splits(take_rows(samples, rows), folds.repeat(np.diff(edges)), stride * len(rows))

    def training(self, fold: int) -> Samples:
        """The samples of all other folds."""
        return take_rows(self.samples, np.flatnonzero(self.owners != fold))

    def held_out(self, fold: int) -> Samples:
        return take_rows(self.samples, np.flatnonzero(self.owners == fold))

    def share(self, fold: int) -> float:
        """The share of the weight that a fold has."""
        weights = np.asarray(self.samples.weights, float)
        return float(weights[self.owners == fold].sum() / len(weights))

    def projected(self, variables: Network) -> "Splits":
        return dataclasses.replace(self, samples=self.samples.project(variables))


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
