"""Checks on the weights that samples have before new ones are estimated."""

import numpy as np

from .._samples.fields import weight_column
from .._samples.samples import Samples, require_samples
from .._tensor.arrays import is_traced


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
