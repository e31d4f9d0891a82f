"""Metastable sets as clusters in the slow eigenfunctions.

PCCA+ encloses the points in a simplex. Independent flips span a cube, and the simplex round a cube
has its vertices far from every point. So the sets are found first, and they judge the simplex.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .simplex import Points, Transform

_STARTS, _MOST_STEPS = 8, 50
# PCCA+ blurs a set whose membership of its own state is lower than the first, which a cube's corner
# is at 0.5, or whose population over that of the state is lower than the second.
_LEAST_MEMBERSHIP, _LEAST_SHARE = 0.6, 0.8


class Sets(NamedTuple):
    """A partition of the points.

    Attributes:
        labels: the set of each point.
        centres: the mean of each set's points.
        shares: the weight of each set.
        sharpness: the share of the eigenfunctions' variance that lies between the sets.
    """

    labels: Int[np.ndarray, "m"]
    centres: Float[np.ndarray, "n n"]
    shares: Float[np.ndarray, "n"]
    sharpness: float


def metastable_sets(points: Points, weights: Float[np.ndarray, "m"]) -> Sets:
    """The best of several runs of weighted k-means, with one set for each column of `points`.

    The eigenfunctions have unit variance, so a rare state counts as much as a common one.
    """
    rng, weights = np.random.default_rng(0), weights / weights.sum()
    found = [_lloyd(points, weights, _seeds(points, weights, rng)) for _ in range(_STARTS)]
    return max(found, key=lambda sets: sets.sharpness)


def blurs(transform: Transform, sets: Sets) -> bool:
    """Whether these memberships fail to give each set a state of its own, of the set's size."""
    memberships = sets.centres @ transform
    owners = memberships.argmax(axis=1)
    is_clear = memberships.max(axis=1) >= _LEAST_MEMBERSHIP
    is_clear &= sets.shares >= _LEAST_SHARE * transform[0, owners]
    return len(set(owners)) < len(owners) or not is_clear.all()


def _seeds(points: Points, weights: Float[np.ndarray, "m"], rng: np.random.Generator) -> Points:
    """The first centres, by k-means++ (Arthur and Vassilvitskii, 2007)."""
    seeds, squares = [], np.full(len(points), np.inf)
    for _ in range(points.shape[1]):
        chances = (weights * squares if seeds else weights) + 1e-300
        seeds.append(points[rng.choice(len(points), p=chances / chances.sum())])
        squares = np.minimum(squares, ((points - seeds[-1]) ** 2).sum(axis=1))
    return np.array(seeds)


def _lloyd(points: Points, weights: Float[np.ndarray, "m"], centres: Points) -> Sets:
    n, labels, between = len(centres), np.zeros(len(points), int), 0.0
    for _ in range(_MOST_STEPS):
        labels = np.argmin((centres**2).sum(axis=1) - 2 * points @ centres.T, axis=1)
        sums = np.stack([np.bincount(labels, weights * column, n) for column in points.T], axis=1)
        centres = sums / sums[:, :1].clip(1e-300)  # The first column of the points is one.
        before, between = between, float((sums * centres)[:, 1:].sum())
        if between < before + 1e-5:
            break
    variance = float(weights @ (points[:, 1:] ** 2).sum(axis=1))
    return Sets(labels, centres, np.bincount(labels, weights, n), between / variance)
