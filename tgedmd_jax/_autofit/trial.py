"""A candidate that was fitted without each fold in turn, and how two of them compare."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from .._validation.forms import Forms
from .._validation.jackknife import replicates, standard_error
from .._validation.score import alignments, ritz_rates, variational_score

Fitted = TypeVar("Fitted")


@dataclasses.dataclass(frozen=True)
class Trial(Generic[Fitted]):
    """The rates are Ritz values of stiffness over mass, in ascending order.

    Attributes:
        fitted: gives the candidate without one fold, or for `ALL` with all of them.
        training: the mean rates of the folds' functions on the samples that chose them.
        held_out: the rates of all the folds' functions together, each on the fold that it has not
            seen. The further rows leave out one fold each.
    """

    name: str
    fitted: Callable[[int], Fitted]
    training: Float[np.ndarray, "k"]
    held_out: Float[np.ndarray, "1+folds k"]

    @staticmethod
    def of(
        name: str,
        fitted: Callable[[int], Fitted],
        training: Forms,
        held_out: Forms,
        overlaps: Float[np.ndarray, "folds*k folds*k"],
    ) -> "Trial[Fitted]":
        """From each fold's forms of k orthonormal functions, and the mean products of them all."""
        turns = alignments(overlaps.reshape(2 * held_out.mass.shape[:2]))
        pooled = Forms(*map(replicates, held_out.of(turns)))
        return Trial(name, fitted, ritz_rates(training).mean(axis=0), ritz_rates(pooled))

    def scores(self, n: int, lag_time: float | None) -> Float[np.ndarray, "1+folds"]:
        """The held-out score of the slowest n functions, less half of what it lacks of training's.

        The result is fitted to all samples, so what only the training samples claim is an error.
        """
        own = variational_score(self.training[:n], lag_time)
        unseen = variational_score(self.held_out[:, :n], lag_time)
        gap = own - unseen
        return np.where(gap[:1] > 0, unseen - gap / 2, own).sum(axis=1)

    def beats(self, other: "Trial", n: int, lag_time: float | None, errors: float) -> bool:
        """Whether the score is higher by `errors` standard errors of the difference."""
        gains = self.scores(n, lag_time) - other.scores(n, lag_time)
        return bool(gains[0] > errors * standard_error(gains))
