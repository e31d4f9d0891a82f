"""Sums of the samples' influence on a result, in blocks that are nearly independent."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int

from .._samples.batches import Columns, host_batches
from .._samples.fields import weight_column, weight_errors
from .._samples.ito import Batch
from .._samples.samples import Samples
from .._tensor.compilation import compiled
from .._validation.blocks import CELLS, block_starts, cell_starts, independent_count

Terms = Callable[..., Inexact[jax.Array, "b p"]]
TOO_FEW = 10  # With fewer independent stretches than this, their spread says little.


class Blocks(NamedTuple):
    """The sums of p terms in each block, with each block's share of the weight.

    Attributes:
        independent: how many independent stretches the samples hold.
    """

    sums: Inexact[np.ndarray, "blocks p"]
    shares: Float[np.ndarray, "blocks"]
    independent: float


class _Totals(NamedTuple):
    """The sums of the weights and then of the p terms, in each cell and for each replicate."""

    cells: Inexact[Any, "cells 1+p"]
    replicates: Inexact[Any, "k 1+p"]


@compiled("terms")
def _added(
    terms: Terms, totals: _Totals, rows: Any, fixed: Any, errors: Batch, cells: Int[jax.Array, "b"]
) -> _Totals:
    """The totals with one more batch. `errors` has its weights, and their errors as states."""
    parts = jnp.pad(terms(*rows, fixed), ((0, 0), (1, 0)), constant_values=1)
    parts *= errors.weights[:, None]
    sums = totals.cells.at[cells].add(parts, indices_are_sorted=True)
    return _Totals(sums, totals.replicates + errors.x.T @ parts)


def _summed(
    samples: Samples,
    starts: Int[np.ndarray, "cells"],
    batches: Iterator[Any],
    terms: Terms,
    fixed: Any,
) -> _Totals:
    errors = weight_errors(samples) or tuple(x[:, :0] for x in samples.trajectories)
    first = next(batches)
    like = jax.eval_shape(terms, *first, fixed)
    size, p = like.shape
    zeros = (np.zeros((n, 1 + p), like.dtype) for n in (CELLS, errors[0].shape[1]))
    totals = jax.device_put(_Totals(*zeros))
    others = host_batches(Columns(errors, weight_column(samples)), size)
    for k, (rows, other) in enumerate(zip(itertools.chain([first], batches), others, strict=True)):
        cells = np.searchsorted(starts, np.arange(k * size, (k + 1) * size), "right") - 1
        totals = _added(terms, totals, rows, fixed, other, cells.astype(np.int32))
    sums, replicates = (np.asarray(each, np.result_type(like.dtype, float)) for each in totals)
    weight = np.real(sums[:, 0]).sum()
    return _Totals(sums[: len(starts)] / weight, replicates / weight)


class TermSums:
    """Weighted sums of p terms of each sample, kept apart for some thousand stretches of rows.

    `terms(*rows, fixed)` makes them from each of the `batches`, which stay on the device.
    """

    def __init__(self, samples: Samples, batches: Iterator[Any], terms: Terms, fixed: Any) -> None:
        self._lengths, self._starts = samples.lengths, cell_starts(samples.lengths)
        sums, replicates = _summed(samples, self._starts, batches, terms, fixed)
        self.weights: Float[np.ndarray, "stretches"] = np.real(sums[:, 0])
        self.stretches: Inexact[np.ndarray, "stretches p"] = sums[:, 1:]
        self.total: Inexact[np.ndarray, "p"] = self.stretches.sum(axis=0)
        self._replicates = replicates[:, 1:] if len(replicates) else None

    def centred(self) -> Inexact[np.ndarray, "stretches p"]:
        """Each stretch's sums, less its share of the total."""
        return self.stretches - self.weights[:, None] * self.total

    def blocks(self, series: Float[np.ndarray, "stretches k"]) -> Blocks:
        """The centred sums in blocks that outlast the correlations of `series`.

        Weights that were estimated bring replicates of their own, which take the blocks' place.
        """
        if (sums := self._replicates) is not None:
            return Blocks(sums, np.full(len(sums), 1 / len(sums)), np.inf)
        independent = independent_count(series)
        starts = block_starts(self._starts, self._lengths, self.weights, independent)
        sums, shares = (np.add.reduceat(each, starts) for each in (self.centred(), self.weights))
        return Blocks(sums, shares, independent)
