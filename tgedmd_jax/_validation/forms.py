"""The mass and stiffness matrices of some functions on each fold, and their eigenfunctions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._execution.stream import Pass
from .._generator.contraction import Cores
from .._generator.galerkin import contraction_width, project
from .._generator.problem import Problem
from .._samples.fields import shared_dynamics
from .._tensor.arrays import epsilon, working_dtype
from .._tensor.krylov import leading_eigenvectors
from .._tensor.whitening import EIGH_FLOOR, padded_whitening, whitening


class Forms(NamedTuple):
    """⟨f, g⟩ and −⟨f, Lg⟩ (without a drift, the Dirichlet form), summed over each fold."""

    mass: Float[np.ndarray, "*folds q q"]
    energy: Float[np.ndarray, "*folds q q"]

    def of(self, functions: Inexact[np.ndarray, "... q k"]) -> "Forms":
        return Forms(*(functions.conj().mT @ matrix @ functions for matrix in self))

    def part(self, folds: int | slice) -> "Forms":
        return Forms(self.mass[folds], self.energy[folds])

    def leading(self, count: int) -> "Forms":
        """The forms of the first `count` functions."""
        return Forms(*(matrix[..., :count, :count] for matrix in self))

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


def sample_sums(
    problem: Problem, cores: Cores, label: str, kernel: Any, *extras: Any
) -> list[np.ndarray]:
    """The sums of a kernel over all samples. It is handed the basis, dynamics, cores and extras."""
    shared = (problem.basis, shared_dynamics(problem.samples), cores, *extras)
    job = Pass(label, kernel, shared, contraction_width(problem, cores), dynamics=True)
    return [np.asarray(each, float) for each in problem.reduce(job)[0]]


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
