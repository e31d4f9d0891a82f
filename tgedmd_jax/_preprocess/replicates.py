"""Estimated weights carry their uncertainty as replicates.

A replicate counts some of the rows more often, and estimates the weights again. So the replicates
hold the error of the rows and that of the weights together, which matters because they partly
cancel. The squares of the changes that they make in an estimate sum to its variance.
"""

import numpy as np
from jaxtyping import Int

from .._samples.samples import Samples, require_samples, weight_column
from .._tensor.arrays import is_traced

N_REPLICATES = 32


def deal_rows(runs: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """A replicate for each row, given its run. Short runs stay whole, and are dealt out in turn."""
    since = np.arange(len(runs)) - np.searchsorted(runs, runs)
    begins = since % -(-len(runs) // (2 * N_REPLICATES)) == 0
    return (np.cumsum(begins) - 1) % N_REPLICATES


def weights_vary(samples: Samples) -> bool:
    """Whether the weights do more than mask rows."""
    given = weight_column(samples)
    weights = np.ones(1) if given is None else np.concatenate(given)
    return bool(weights.max() > 1.01 * weights[weights > 0].min())


def require_unweighted(samples: Samples, reason: str) -> None:
    require_samples(samples)
    if is_traced(samples):
        raise TypeError("Weights are estimated from the values in `samples`. Do it outside `jit`.")
    if weights_vary(samples):
        raise ValueError(f"{reason}, but `samples` has weights already. Leave them out.")
