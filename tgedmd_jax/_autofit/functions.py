"""A few candidate functions on the working set, and the linear algebra on them."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._tensor.arrays import epsilon, pad_to
from .._validation.forms import Forms, eigenbasis
from .gradients import (
    Gradients,
    WithEnergies,
    chain_rule,
    coordinate_shares,
    energy_sums,
    finest_precision,
    mix,
    outer_products,
    with_fluxes,
)
from .recipe import Recipe
from .working_set import WorkingSet

_FEWEST_BLOCKS = 2.0


@dataclasses.dataclass(frozen=True)
class Functions:
    """Always equally many, so that all share compiled code. Missing ones are zero."""

    values: Float[np.ndarray, "M W"]
    derivatives: WithEnergies
    recipe: Recipe

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def gradients(self) -> Gradients:
        return self.derivatives[0]

    @property
    def energies(self) -> Float[np.ndarray, "M W"]:
        """½∇f·a∇f at each sample."""
        return np.asarray(self.derivatives[1], float)


def from_jacobian(
    space: WorkingSet, values: Any, jacobian: Float[Any, "M W d"], recipe: Recipe
) -> Functions:
    derivatives = with_fluxes(space.dynamics, space.batch, jacobian)
    return Functions(np.asarray(values, float), derivatives, recipe)


def compose(
    inner: Functions, values: Float[np.ndarray, "M W"], slopes: Any, recipe: Recipe
) -> Functions:
    """Functions of `inner`, from their values and their (M, W, W) derivatives in it."""
    slopes = np.ascontiguousarray(np.moveaxis(slopes, 0, -1), np.float32)
    return Functions(values, chain_rule(slopes, inner.gradients), recipe)


def only(functions: Functions, index: int) -> Functions:
    """One of them, as the first."""
    matrix = np.zeros((2 * functions.width, functions.width), np.float32)
    matrix[index, 0] = 1
    derivatives, pick = mix(matrix, *[functions.gradients] * 2), matrix[: functions.width]
    return Functions(functions.values @ pick, derivatives, functions.recipe @ pick)


def _is_recurrent(space: WorkingSet, values: Float[np.ndarray, "M k"]) -> np.ndarray:
    """Whether several blocks carry each function's variance. One excursion makes no process."""
    weights = space.training_weights
    sums = np.array([np.bincount(space.blocks, weights * f) for f in (1, *values.T**2)])
    counts = sums.sum(axis=1) ** 2 / (sums**2).sum(axis=1).clip(1e-300)
    return counts[1:] >= min(_FEWEST_BLOCKS, counts[0] / 4)


def diagonalise(space: WorkingSet, first: Functions, second: Functions | None = None) -> Functions:
    """The slowest functions in the span of one or both, standardised on the training rows."""
    weights, width = space.training_weights, first.width
    gradients = first.gradients, (second or first).gradients
    with finest_precision():
        energy = energy_sums(weights, *gradients)
    values, recipe = first.values, first.recipe
    if second is not None:
        values, recipe = np.hstack([values, second.values]), recipe.beside(second.recipe)
    means = weights @ values
    values = values - means
    mass = values.T @ (weights[:, None] * values)
    forms = Forms(mass, np.asarray(energy, float)[: len(mass), : len(mass)])
    variances = forms.mass.diagonal()
    unit = np.diag((variances > 1e-12 * means**2) / np.sqrt(variances.clip(1e-300)))
    matrix = unit @ eigenbasis(forms.of(unit), max(1e-9, 100 * epsilon()))[1]
    matrix = matrix[:, _is_recurrent(space, values @ matrix)][:, :width]
    matrix = np.asarray(pad_to(matrix, (len(matrix), width)))
    derivatives = mix(np.float32(pad_to(matrix, (2 * width, width))), *gradients)
    return Functions(values @ matrix, derivatives, (recipe @ matrix).plus(-means @ matrix, space))


def gradient_outer_product(space: WorkingSet, slow: Functions, n: int) -> Float[np.ndarray, "d d"]:
    """The mean of ∇f ∇fᵀ over the slowest n functions, each at unit energy."""
    weights = space.training_weights
    rates = weights @ slow.energies
    shares = (np.arange(slow.width) < n) * (rates > 0) / rates.clip(1e-30)
    return np.asarray(outer_products(np.float32(np.outer(shares, weights)), slow.gradients), float)


def importance_of(space: WorkingSet, slow: Functions, n: int) -> Float[np.ndarray, "n d"]:
    """Each coordinate's share in the slowest n functions."""
    shares = coordinate_shares(space.weights[:, None] * space.variances, slow.gradients)
    return np.asarray(shares, float)[:n]
