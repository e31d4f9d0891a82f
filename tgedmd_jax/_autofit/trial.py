"""A candidate that was fitted without each fold in turn, and how two of them compare."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from .._validation.errors import replicates, standard_error
from .._validation.forms import Forms
from .._validation.score import alignments, discounted, ritz_rates, variational_score

Fitted = TypeVar("Fitted", bound=Callable[[int], Any])


@dataclasses.dataclass(frozen=True, eq=False)
class Trial(Generic[Fitted]):
    """The rates are Ritz values of stiffness over mass, in ascending order.

    Attributes:
        fitted: gives the candidate without one fold, or for `ALL` with all of them.
        training: the mean rates of the folds' functions on the samples that chose them.
        held_out: the rates of all the folds' functions together, each on the fold that it has not
            seen. The further rows leave out one fold each.
        overlaps: the mean products of all the folds' functions, with their constants.
        trusted: whether enough samples, or their smoothing, stand behind each rate. A function that
            steps between the samples has as low a rate as it likes.
    """

    name: str
    fitted: Fitted
    training: Float[np.ndarray, "k"]
    held_out: Float[np.ndarray, "1+folds k"]
    overlaps: Float[np.ndarray, "folds 1+k folds 1+k"]
    trusted: Bool[np.ndarray, "k"] | bool = True

    @staticmethod
    def of(
        name: str,
        fitted: Fitted,
        training: Forms,
        held_out: Forms,
        overlaps: Float[np.ndarray, "folds*k folds*k"],
    ) -> "Trial[Fitted]":
        """From each fold's forms of k orthonormal functions, and the mean products of them all."""
        overlaps = overlaps.reshape(2 * held_out.mass.shape[:2])
        pooled = Forms(*map(replicates, held_out.of(alignments(overlaps))))
        return Trial(name, fitted, ritz_rates(training).mean(axis=0), ritz_rates(pooled), overlaps)

    @property
    def excess(self) -> Float[np.ndarray, "k"]:
        """The factor by which each rate is higher on held-out samples than in training."""
        return self.held_out[0].clip(1e-150) / self.training.clip(1e-150)

    def handicapped(self, excess: Float[np.ndarray, "k"]) -> "Trial[Fitted]":
        """For variables that saw most folds, and whose rates are so much higher on another."""
        expected = self.training * np.r_[excess, np.ones(len(self.training))][: len(self.training)]
        held_out = self.held_out * (expected / self.held_out[0].clip(1e-300)).clip(1)
        return dataclasses.replace(self, held_out=held_out)

    def scores(self, n: int, lag_time: float | None) -> Float[np.ndarray, "1+folds n"]:
        """Each function's held-out score, less half of what that lacks of its score in training.

        The result is fitted to all samples, so what only the training samples claim is an error.
        A function that is missing counts as very fast.
        """
        fast = np.full((len(self.held_out), n), 1e3 * self.held_out.max())
        own = variational_score(np.r_[self.training, fast[0]][:n], lag_time)
        unseen = variational_score(np.c_[self.held_out, fast][:, :n], lag_time)
        return discounted(own, unseen, 0.5)

    def gains(
        self, other: "Trial", n: int, lag_time: float | None
    ) -> Float[np.ndarray, "1+folds k"]:
        """How much higher the `scores` are, where the slower of the two functions is trusted."""
        gains = self.scores(n, lag_time) - other.scores(n, lag_time)
        trusted = (
            np.r_[np.broadcast_to(each.trusted, each.training.shape), [True] * n][:n]
            for each in (self, other)
        )
        return gains[:, np.where(gains[0] > 0, *trusted)]

    def beats(
        self, other: "Trial", n: int, lag_time: float | None, errors: float, margin: float = 0
    ) -> bool:
        """Whether the `gains` sum to `margin` and `errors` standard errors.

        With a margin, no single function may be clearly worse either.
        """
        gains = self.gains(other, n, lag_time)
        if margin and (gains[0] < -errors * standard_error(gains)).any():
            return False
        gains = gains.sum(axis=1)
        return bool(gains[0] > margin + errors * standard_error(gains))
