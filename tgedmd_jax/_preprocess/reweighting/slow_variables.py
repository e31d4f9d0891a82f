"""A few variables along which runs are out of equilibrium, however they are turned or bent."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..features import Periods, Rows, embed_periodic, scaled_whitening, slow_directions

AGE = 1  # The place of the one variable that is not slow.
_MOST_MULTIPLIED = 12


class _Quadratics(NamedTuple):
    """The coordinates, their squares, and all products of their slowest combinations."""

    periods: Periods
    center: Float[np.ndarray, "e"]
    slow: Float[np.ndarray, "e n"]

    def __call__(self, x: Rows) -> Rows:
        linear = embed_periodic(x, self.periods) - self.center
        slow, (i, j) = linear @ self.slow, np.triu_indices(self.slow.shape[1])
        return np.hstack([linear, linear**2, slow[:, i] * slow[:, j]])


class SlowVariables(NamedTuple):
    """The slowest quadratic function, the one that drifts most, the next slowest, and the slowest
    linear one.

    Fast coordinates relax together, as a run ages. The function that drifts most tells that age.
    """

    features: _Quadratics
    directions: Float[np.ndarray, "k n"]

    def __call__(self, x: Rows) -> Rows:
        return self.features(x) @ self.directions


def find_slow_variables(first: Rows, second: Rows, periods: Periods) -> SlowVariables:
    """From pairs of states that are a good part of a run apart."""
    early, late = embed_periodic(first, periods), embed_periodic(second, periods)
    linear = slow_directions(early, late, _MOST_MULTIPLIED)
    if linear.size == 0:
        raise ValueError("`samples` are all the same state, so there is nothing to reweight.")
    features = _Quadratics(periods, early.mean(axis=0), linear)
    early, late = features(first), features(second)
    slow, changes = slow_directions(early, late, 2), late - early
    white = scaled_whitening(changes.T @ changes)
    age = white @ (changes.sum(axis=0) @ white)
    flat = np.pad(linear[:, 0], (0, len(age) - len(linear)))
    return SlowVariables(features, np.column_stack([slow[:, 0], age, slow[:, -1], flat]))
