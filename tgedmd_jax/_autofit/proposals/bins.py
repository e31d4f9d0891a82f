"""Where the local functions of a variable lie."""

import numpy as np
from jaxtyping import Float

_TAIL = 0.005  # The share of the variance that lies beyond each end of the range.


def bin_edges(y: Float[np.ndarray, "m"], n_bins: int) -> tuple[Float[np.ndarray, "n-1"], float]:
    """The inner edges of even bins over the values of a standardised variable, and their spacing.

    Values count by their squares, so a rare state lies within the range and a lone outlier beyond.
    """
    y = np.sort(y)
    shares = np.cumsum(1 + y**2)
    low, high = y[np.searchsorted(shares, shares[-1] * np.array([_TAIL, 1 - _TAIL]))]
    spacing = float(high - low) / n_bins or 1.0
    return low + spacing * np.arange(1, n_bins), spacing
