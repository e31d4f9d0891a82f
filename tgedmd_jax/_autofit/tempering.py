"""Weights that take a bias only partly away, so that a high barrier becomes a low one."""

import numpy as np
from jaxtyping import Bool, Float

from .functions import Functions
from .scoring import effective_count
from .working_set import WorkingSet

# Effective sizes, as shares of the samples. Where a bias has flattened a barrier, the second leaves
# about 3 kT of it.
_UNEVEN, _TEMPERED = 1 / 2, 2 / 3
_SURPRISE = 3  # Times the timescale.


def _efficiency(weights: Float[np.ndarray, "m"]) -> float:
    return float(effective_count(weights)) / np.count_nonzero(weights)


def are_uneven(weights: Float[np.ndarray, "m"]) -> bool:
    return _efficiency(weights) < _UNEVEN


def tempered(weights: Float[np.ndarray, "m"]) -> Float[np.ndarray, "m"]:
    """The highest power of the weights, up to the first, at which most samples count."""
    powers = (weights**power for power in 0.9 ** np.arange(60))
    return next((each for each in powers if _efficiency(each) >= _TEMPERED), 1.0 * (weights > 0))


def are_unforeseen(space: WorkingSet, slow: Functions, earlier: Functions) -> Bool[np.ndarray, "W"]:
    """Whether each is far slower than its correlation time as a sum of the earlier functions."""
    overlaps = (space.weights * slow.values.T) @ earlier.values
    times = overlaps**2 @ (1 / (space.weights @ earlier.energies).clip(1e-30))
    return _SURPRISE * times * (space.weights @ slow.energies) < 1
