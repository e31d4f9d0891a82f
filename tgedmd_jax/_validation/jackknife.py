"""The sampling error of any function of sums, by leaving out one contiguous block at a time."""

import numpy as np
import scipy
from jaxtyping import Float, Inexact


def replicates(blocks: Inexact[np.ndarray, "blocks ..."]) -> Inexact[np.ndarray, "1+blocks ..."]:
    """The sum of all blocks, and then the sum without each."""
    total = blocks.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - blocks])


def standard_error(values: Float[np.ndarray, "1+blocks ..."]) -> Float[np.ndarray, "..."]:
    """That of a result which was computed from each of the `replicates`."""
    return values[1:].std(axis=0) * np.sqrt(len(values) - 2)


def half_width(values: Float[np.ndarray, "1+blocks ..."], level: float) -> Float[np.ndarray, "..."]:
    """Half of the confidence interval about `values[0]`, by Student's t."""
    return scipy.special.stdtrit(len(values) - 2, (1 + level) / 2) * standard_error(values)


def beyond_error(size: Float[np.ndarray, "..."], error: Float[np.ndarray, "..."]) -> np.ndarray:
    """The part of a difference that its error cannot explain, with its sign."""
    return np.sign(size) * (np.abs(size) - error).clip(0)
