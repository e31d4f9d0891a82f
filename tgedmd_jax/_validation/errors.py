"""Sampling errors from contiguous blocks, and the effective size of weighted samples."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from .._tensor.arrays import Array, namespace


def effective_count(weights: Float[Array, "m ..."]) -> Any:
    """Kish's effective sample size (Σw)²/Σw² of each column. It can be traced."""
    xp = namespace(weights)
    largest = xp.abs(weights).max(axis=0, keepdims=True)
    weights = weights / largest.clip(xp.finfo(weights.dtype).tiny)
    return weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0).clip(1)


def error_of_mean(values: Float[np.ndarray, "blocks"]) -> float:
    """The standard error of the mean of independent values."""
    return values.std(ddof=1) / np.sqrt(len(values))


def replicates(blocks: Inexact[np.ndarray, "blocks ..."]) -> Inexact[np.ndarray, "1+blocks ..."]:
    """The jackknife's sums: that of all blocks, and then the sum without each block."""
    total = blocks.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - blocks])


def standard_error(values: Float[np.ndarray, "1+blocks ..."]) -> Float[np.ndarray, "..."]:
    """The standard error of a result that was computed from each of the `replicates`."""
    return values[1:].std(axis=0) * np.sqrt(len(values) - 2)


def half_width(values: Float[np.ndarray, "1+blocks ..."], level: float) -> Float[np.ndarray, "..."]:
    """Half of the confidence interval about `values[0]`, by Student's t."""
    return scipy.special.stdtrit(len(values) - 2, (1 + level) / 2) * standard_error(values)


def linearised_half_width(
    changes: Float[np.ndarray, "blocks k"], shares: Float[np.ndarray, "blocks"], level: float
) -> Float[np.ndarray, "k"]:
    """`half_width` from each block's first-order effect on a result and its share of the weight."""
    # A block's effect is measured from a mean that it is itself part of.
    error = np.sqrt((changes**2 / (1 - shares[:, None])).sum(axis=0))
    return scipy.special.stdtrit(effective_count(shares) - 1, (1 + level) / 2) * error


def beyond_error(size: Float[np.ndarray, "..."], error: Float[np.ndarray, "..."]) -> np.ndarray:
    """The part of a difference that its error cannot explain, with its sign."""
    return np.sign(size) * (np.abs(size) - error).clip(0)
