"""The held-out score of slow functions, and how the folds are pooled for it."""

import numpy as np
from jaxtyping import Float

from .forms import Forms, ritz


def variational_score(
    rates: Float[np.ndarray, "... k"], lag_time: float | None
) -> Float[np.ndarray, "... k"]:
    """Each function's part of the score, from its Ritz value μ of stiffness over mass.

    For the time-lagged estimator that is λ², with the Koopman eigenvalue λ = 1 − τμ, and the sum is
    the VAMP-2 score. For the generator it is log t = −log μ.
    """
    if lag_time is None:
        return -np.log(rates.clip(np.finfo(float).tiny))
    return (1 - lag_time * rates).clip(0) ** 2


def ritz_rates(forms: Forms) -> Float[np.ndarray, "... k-1"]:
    """The Ritz values after the stationary one, in ascending order."""
    shift = 1e-3 * np.abs(forms.energy).sum() / np.abs(forms.mass).sum()
    return ritz(forms, float(shift) or 1.0)[0][..., 1:].clip(0)


def alignments(overlaps: Float[np.ndarray, "folds k folds k"]) -> Float[np.ndarray, "folds k k"]:
    """For each fold's k orthonormal functions, the rotation towards what the folds share.

    This is Procrustes' problem. `overlaps` holds the mean products of all the functions. Once they
    are aligned, the folds' sums can be added, even where two timescales are equal.
    """
    folds, k = overlaps.shape[:2]
    consensus = np.linalg.eigh(overlaps.reshape(folds * k, -1))[1][:, -k:]
    left, _, right = np.linalg.svd(consensus.reshape(folds, k, k))
    return left @ right
