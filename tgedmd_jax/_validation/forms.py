"""Cross-validation: its one loop, and the score of slow functions on samples they have not seen."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Inexact

from .._generator.contraction import Cores
from .._generator.galerkin import project
from .._generator.problem import Problem
from .._tensor.arrays import epsilon, working_dtype
from .._tensor.krylov import leading_eigenvectors
from .._tensor.whitening import EIGH_FLOOR, padded_whitening, whitening

Part = TypeVar("Part")
Trained = TypeVar("Trained")
Result = TypeVar("Result")


def cross_validate(
    splits: Iterable[tuple[Part, Part]],
    train: Callable[[Part], Trained],
    test: Callable[[Trained, Part], Result],
) -> list[Result]:
    """For each fold, train on the others and test on it.

    The splits are samples from `Folds.splits`, or, where that spares passes, sums from
    `Forms.splits`.
    """
    return [test(train(training), held_out) for training, held_out in splits]


class Forms(NamedTuple):
    """⟨f, g⟩ and −⟨f, Lg⟩ (without a drift, the Dirichlet form), summed over each fold."""

    mass: Float[np.ndarray, "*folds q q"]
    energy: Float[np.ndarray, "*folds q q"]

    def of(self, functions: Inexact[np.ndarray, "... q k"]) -> "Forms":
        return Forms(*(functions.conj().mT @ matrix @ functions for matrix in self))

    def part(self, folds: int | slice) -> "Forms":
        return Forms(self.mass[folds], self.energy[folds])

    def total(self) -> "Forms":
        return Forms(self.mass.sum(axis=0), self.energy.sum(axis=0))

    def complements(self) -> "Forms":
        """For each fold, the sum over all the others."""
        return Forms(*(matrix.sum(axis=0) - matrix for matrix in self))

    def splits(self) -> Iterator[tuple["Forms", "Forms"]]:
        """For each fold, the sum over all the others, and its own."""
        others = self.complements()
        return ((others.part(k), self.part(k)) for k in range(len(self.mass)))


def sample_forms(problem: Problem, cores: Cores, label: str) -> Forms:
    """The forms of the functions Ψ·cores over all the problem's samples, in one pass."""
    moments = project(problem, [core.astype(working_dtype()) for core in cores], label)
    return Forms(np.asarray(moments.mass, float), -np.asarray(moments.stiffness, float))


def eigenbasis(
    forms: Forms, floor: float
) -> tuple[Float[np.ndarray, "k"], Float[np.ndarray, "q k"]]:
    """Ascending rates, and orthonormal eigenfunctions, among directions of mass above `floor`."""
    white = whitening(forms.mass, atol=floor)
    rates, vectors = np.linalg.eigh(forms.of(white).energy)
    return rates.clip(0), white @ vectors


def ritz(
    forms: Forms, shift: float
) -> tuple[Float[np.ndarray, "... k"], Float[np.ndarray, "... k k"]]:
    """Rates λ = −κ in ascending order, and eigenvectors with energy + shift·mass = 1."""
    white = padded_whitening(forms.energy + shift * forms.mass, rtol=EIGH_FLOOR)
    resolvent, vectors = np.linalg.eigh(white.mT @ forms.mass @ white)
    return 1 / resolvent[..., ::-1].clip(EIGH_FLOOR / shift) - shift, white @ vectors[..., ::-1]


def slowest_functions(
    forms: Forms, penalty: Any, count: int, rounding: float | None = None
) -> Float[np.ndarray, "q k"]:
    """At most `count` orthonormal functions that minimise energy + penalty, the slowest first.

    Functions that the samples hardly see are left out, so there may be fewer. `rounding` is
    the relative error of the sums, by default that of the working precision.
    """
    cost = forms.energy + penalty
    shift = 1e-3 * cost.trace() / forms.mass.trace() or 1.0
    cost = cost + shift * forms.mass
    cost[np.diag_indices_from(cost)] *= 1 + len(cost) * (rounding or epsilon())
    cost[np.diag_indices_from(cost)] += EIGH_FLOOR * cost.diagonal().max()
    masses, vectors = leading_eigenvectors(forms.mass, cost, count)
    kept = masses * shift > 1e-6
    return vectors[:, kept] / np.sqrt(masses[kept])


def slowness(forms: Forms, shift: float) -> float:
    """−Σ log(shift + λ). A gain of 0.01 is one timescale longer by about 1%."""
    return float(-np.log(ritz(forms, shift)[0] + shift).sum())


class Score(NamedTuple):
    """Higher is better. A difference of 0.01 is one timescale longer by about 1%."""

    value: float
    by_fold: Float[np.ndarray, "folds"]  # Each fold's influence on `value`.

    def beats(self, other: "Score", margin: float, errors: float = 0) -> bool:
        """By `margin`, and by that many standard errors of the paired difference."""
        differences = self.by_fold - other.by_fold
        error = differences.std(ddof=1) / np.sqrt(len(differences))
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
