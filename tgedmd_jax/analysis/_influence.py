"""Sums of the samples' influence on a result, in blocks that are nearly independent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._samples.samples import Samples, weight_errors
from .._validation.blocks import block_starts, cell_starts, independent_count
from ._rows import pieces

TOO_FEW = 10  # With fewer independent stretches than this, their spread says little.


class Blocks(NamedTuple):
    """The sums of p terms in each block, with each block's share of the weight.

    Attributes:
        independent: how many independent stretches the samples hold.
    """

    sums: Inexact[np.ndarray, "blocks p"]
    shares: Float[np.ndarray, "blocks"]
    independent: float


class TermSums:
    """Weighted sums of p terms of each sample, kept apart for some thousand stretches of rows."""

    def __init__(
        self,
        samples: Samples,
        terms: Callable[[Samples], Inexact[np.ndarray, "b p"]],
        width: int = 1,
    ) -> None:
        self._lengths, self._starts = samples.lengths, cell_starts(samples.lengths)
        self.weights, sums, first, replicates = np.zeros(len(self._starts)), None, 0, []
        for piece, weights in pieces(samples, width):
            rows = weights[:, None] * terms(piece)
            if sums is None:
                sums = np.zeros((len(self._starts), rows.shape[1]), rows.dtype)
            owners = np.searchsorted(self._starts, first + np.arange(len(piece)), side="right") - 1
            present, begins = np.unique(owners, return_index=True)
            self.weights[present] += np.add.reduceat(weights, begins)
            sums[present] += np.add.reduceat(rows, begins)
            if (errors := weight_errors(piece)) is not None:
                replicates.append(np.concatenate(errors).T @ rows)
            first += len(piece)
        assert sums is not None
        self.stretches: Inexact[np.ndarray, "stretches p"] = sums
        self.total: Inexact[np.ndarray, "p"] = sums.sum(axis=0)
        self._replicates = np.sum(replicates, axis=0) if replicates else None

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
