"""A few functions of each coordinate, and their slowest sums."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._tensor.arrays import pad_to
from .._tensor.compilation import compiled
from .._tensor.symmetric import inner
from .._validation.forms import Forms, eigenbasis
from .functions import Functions, diagonalise, from_jacobian
from .marginals import fit_marginal, marginal_recipe
from .recipe import Recipe
from .working_set import WorkingSet

N_OWN = 2  # Functions of each coordinate's own.


@compiled()
def _sums(weights: jax.Array, noise: jax.Array, values: jax.Array, slopes: jax.Array) -> Any:
    roots = jnp.sqrt(weights)[:, None, None]
    rows = (values * roots, slopes * roots * jnp.sqrt(noise)[:, None])
    return [inner(*[each.reshape(len(each), -1)] * 2) for each in rows]


@compiled()
def _combine(matrix: jax.Array, values: jax.Array, slopes: jax.Array) -> Any:
    jacobian = sum(slopes[:, c, None] * matrix[c].T[None] for c in range(len(matrix)))
    return jnp.tensordot(values, matrix, 2), jacobian


class CoordinateFeatures:
    """For each coordinate: its slowest functions, then itself, or its cosine and sine.

    Attributes:
        values, slopes: (M, c, d), centred, on the device in float32.
        rates: (d, width), those of each coordinate alone.
        slowest_sums: the `eigenbasis` of all the features.
    """

    def __init__(self, space: WorkingSet, width: int, n: int) -> None:
        self.space, self.width, dim = space, width, space.dim
        self.t, self.stretch = space.phases()
        variances, periodic = space.variances * self.stretch**2, space.is_periodic
        self.marginals = [
            fit_marginal(space, self.t[:, j], variances[:, j], bool(periodic[j]), width, min(n, 2))
            for j in range(dim)
        ]
        self.rates = np.array([marginal.rates for marginal in self.marginals])

        plain = 1 + int(periodic.any())
        values, slopes = np.zeros((2, len(self.t), N_OWN + plain, dim), np.float32)
        for j, (marginal, t) in enumerate(zip(self.marginals, self.t.T, strict=True)):
            for index in range(N_OWN):
                values[:, index, j], slopes[:, index, j] = marginal.evaluate(t, index)
            if periodic[j]:
                values[:, N_OWN:, j] = np.c_[np.cos(t), np.sin(t)]
                slopes[:, N_OWN:, j] = values[:, : N_OWN - 1 : -1, j] * [-1, 1]
            else:
                values[:, N_OWN, j], slopes[:, N_OWN, j] = t, 1
        means = np.tensordot(np.float32(space.training_weights), values, 1)
        self.values, self.slopes = jax.device_put(
            (values - means, slopes * np.float32(self.stretch))
        )
        own = self._recipe(np.arange(dim), np.tile(np.arange(N_OWN), (dim, 1)))
        own = own[np.arange(N_OWN * dim).reshape(dim, N_OWN).T.ravel()]
        recipe = own.beside(Recipe.inputs(space, slice(1, 1 + plain * dim)))
        self.recipe = recipe.plus(-means.ravel(), space)

        # The noise's correlation is taken as constant here. `combine` gives the true energies.
        sums = _sums(
            *map(np.float32, (space.training_weights, space.variances)), self.values, self.slopes
        )
        mass, energy = (np.asarray(each, float) for each in sums)
        self.forms = Forms(mass, energy * np.tile(space.correlation, (N_OWN + plain,) * 2) / 2)
        self.is_plain = np.arange(len(mass)) >= N_OWN * dim
        self.slowest_sums = self.eigenbasis(np.ones_like(self.is_plain))

    def _recipe(self, columns: np.ndarray, indices: Int[np.ndarray, "g o"]) -> Recipe:
        """Of these functions of each of these coordinates."""
        marginals = [self.marginals[j].keep(each) for j, each in zip(columns, indices, strict=True)]
        pairs = np.c_[1 + columns, 1 + self.space.dim + columns].ravel()
        return marginal_recipe(marginals, Recipe.inputs(self.space, pairs))

    def eigenbasis(self, chosen: Bool[np.ndarray, "c*d"]) -> tuple[np.ndarray, np.ndarray]:
        """Ascending rates, and orthonormal sums, of the `chosen` features."""
        variances = self.forms.mass.diagonal()
        used = chosen & (variances > 0) & (self.forms.energy.diagonal() > 0)
        unit = np.eye(len(variances))[:, used] / np.sqrt(variances[used])
        rates, vectors = eigenbasis(self.forms.of(unit), 1e-4)
        return rates, unit @ vectors

    def combine(self, matrix: Float[np.ndarray, "c*d k"]) -> Functions:
        """The first `width` of these sums of the features."""
        matrix = np.asarray(pad_to(matrix[:, : self.width], (len(matrix), self.width)))
        blocks = np.float32(matrix).reshape(*self.values.shape[1:], -1)
        values, jacobian = _combine(blocks, self.values, self.slopes)
        return from_jacobian(self.space, values, jacobian, self.recipe @ matrix)

    def slowest_alone(self) -> Functions:
        """The slowest functions of one coordinate each."""
        space, width = self.space, self.width
        columns, indices = np.divmod(np.argsort(self.rates, axis=None)[:width], width)
        values = np.zeros((len(self.t), width))
        jacobian = np.zeros((*values.shape, space.dim), np.float32)
        for k, (j, index) in enumerate(zip(columns, indices, strict=True)):
            values[:, k], slopes = self.marginals[j].evaluate(self.t[:, j], index)
            jacobian[:, k, j] = slopes * self.stretch[j]
        recipe = self._recipe(columns, indices[:, None])
        return diagonalise(space, from_jacobian(space, values, jacobian, recipe))
