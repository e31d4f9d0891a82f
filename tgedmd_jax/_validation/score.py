"""Held-out scores of slow functions, and how the folds are pooled for them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._tensor.whitening import EIGH_FLOOR
from .errors import error_of_mean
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


def discounted(training: np.ndarray, held_out: np.ndarray, charge: float) -> np.ndarray:
    """The held-out score, less `charge` times the amount by which the training score exceeds it.

    A function that scores better on held-out samples gets its training score. If `held_out` has a
    row for each jackknife replicate, the first row decides which case applies.
    """
    gap = training - held_out
    return np.where(np.atleast_2d(gap)[0] <= 0, training, held_out - charge * gap)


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


def slowness(forms: Forms, shift: float) -> float:
    """−Σ log(shift + λ). A gain of 0.01 is one timescale longer by about 1%."""
    return float(-np.log(ritz(forms, shift)[0] + shift).sum())


class Score(NamedTuple):
    """Higher is better. A difference of 0.01 is one timescale longer by about 1%."""

    value: float
    by_fold: Float[np.ndarray, "folds"]  # Each fold's influence on `value`.

    def beats(self, other: "Score", margin: float, errors: float = 0) -> bool:
        """Whether this score is higher by `margin` plus `errors` standard errors."""
        error = error_of_mean(self.by_fold - other.by_fold)
        return bool(self.value - other.value > margin + errors * error)


def cross_validated(
    chosen: Forms, unseen: Forms, shift: float, importance: Float[np.ndarray, "k"]
) -> Score:
    """−Σ importance·log(shift + λ) of the slowest functions in a span, on unseen samples.

    For each fold there is a span chosen without it, with its forms on the other folds (`chosen`)
    and on that fold (`unseen`). The energy enters linearly: it sits in a few samples on the
    barriers, and the logarithm of so noisy a sum would reward functions that step between samples.
    The mass enters by its logarithm, which rules out functions that live on a few chosen samples.
    """
    folds = len(chosen.mass)
    vectors = ritz(chosen, shift)[1][..., : len(importance)]
    mass, energy = ((folds - 1) * np.einsum("fii->fi", each) for each in unseen.of(vectors))
    pooled, cost = mass.mean(axis=0).clip(EIGH_FLOOR / shift), energy + shift * mass
    importance = importance[: len(pooled)]
    value = importance @ (np.log(pooled) + 1 - cost.mean(axis=0))
    return Score(float(value), (mass / pooled - cost) @ importance)
