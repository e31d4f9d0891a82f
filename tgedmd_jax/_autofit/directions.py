"""Linear combinations of the coordinates along which a slow process may run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .additive import CoordinateFeatures
from .functions import Functions, gradient_outer_product

_MOST_VARIABLES = 3
_LEAST_SHARE = 0.03  # Of the slow functions' energy, for a variable to get cells.
_ISOTROPY = 0.05  # So much of a metric is that of the noise, for what the functions have missed.
_ICA_ROWS, _ICA_STEPS, _ICA_STARTS = 2**14, 40, 12


class Contrast(NamedTuple):
    """A way in which the projection y on a direction can differ from a Gaussian."""

    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # First and second, in y.
    score: Callable[[np.ndarray], np.ndarray]  # The size of its mean ranks the directions.


# Of all distributions of unit variance, two equal sharp wells have the largest mean of |y|. Wells
# of 20% and 80% look Gaussian to that and any such even measure, and a rarer one ranks last.
CONTRASTS = {
    "bimodal": Contrast(lambda y: (g := np.tanh(y), 1 - g**2), np.abs),
    "skewed": Contrast(lambda y: (g := np.sqrt(1 + y**2), y / g), lambda y: y * np.abs(y)),
}


def independent_directions(
    features: CoordinateFeatures, contrast: Contrast, rng: np.random.Generator
) -> Float[np.ndarray, "c*d k"]:
    """Those along which the samples are least Gaussian, by FastICA (Hyvärinen 1999).

    Two wells can hide among coordinates of greater variance, where no linear function is slow.
    """
    white, weights = features.eigenbasis(features.is_plain)[1], features.space.training_weights
    rows = np.flatnonzero(weights)
    rows = rows[:: -(-len(rows) // _ICA_ROWS)]
    y = np.asarray(features.values)[rows].reshape(len(rows), -1) @ np.float32(white)
    weights = (weights[rows] / weights[rows].sum()).astype(np.float32)
    directions = np.float32(rng.normal(size=(y.shape[1], min(_ICA_STARTS, y.shape[1]))))
    for _ in range(_ICA_STEPS):
        left, _, right = np.linalg.svd(directions, full_matrices=False)
        directions = left @ right
        first, second = contrast.derivatives(y @ directions)
        directions = y.T @ (weights[:, None] * first) - directions * (weights @ second)
    directions /= np.linalg.norm(directions, axis=0).clip(1e-30)
    return white @ directions[:, np.argsort(-np.abs(weights @ contrast.score(y @ directions)))]


class ActiveVariables(NamedTuple):
    kind: str  # "coordinates" or "directions"
    matrix: Float[np.ndarray, "c*d k"]  # As sums of the features. An angle takes two.
    share: float  # Of the slow functions' energy.


def active_variables(features: CoordinateFeatures, slow: Functions, n: int) -> ActiveVariables:
    """The few coordinates, or directions if those hold more, in which n slow functions vary.

    They are scaled so that those functions vary about alike along all of them.
    """
    space, lines = features.space, ~features.space.is_periodic
    noise = np.sqrt((space.training_weights @ space.variances).clip(1e-300))
    outer = gradient_outer_product(space, slow, n) * np.outer(noise, noise)
    outer /= max(outer.trace(), 1e-300)

    def leading(kind: str, shares: np.ndarray, axes: np.ndarray) -> ActiveVariables:
        order = np.argsort(-shares)[:_MOST_VARIABLES]
        order = order[(shares[order] >= _LEAST_SHARE) | (space.dim <= 2) | (order == order[0])]
        sums = axes[:, order] * np.sqrt(shares[order] + _ISOTROPY)
        sums /= (noise * features.stretch)[:, None]
        if space.is_periodic.any():
            of_angles = sums[:, space.is_periodic @ np.abs(sums) > 0]
            sums = np.asarray(scipy.linalg.block_diag(sums, of_angles))
        matrix = np.zeros((len(features.is_plain), sums.shape[1]))
        matrix[features.is_plain] = sums
        return ActiveVariables(kind, matrix, float(shares[order].sum()))

    coordinates = leading("coordinates", outer.diagonal(), np.eye(space.dim))
    if lines.sum() <= 2:
        return coordinates
    shares, axes = np.linalg.eigh(outer[np.ix_(lines, lines)])
    directions = leading("directions", shares, np.eye(space.dim)[:, lines] @ axes)
    return directions if directions.share > coordinates.share + _ISOTROPY else coordinates
