"""With a drift: the generator's own eigenfunctions, in spaces around the Dirichlet form's.

A current can carry the slowest functions of the Dirichlet form into others. There is no variational
principle to choose a space by, but an eigenfunction has no residual Lf − κf.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from .._basis.network import Network, Products
from .._samples.ito import Batch, Dynamics, apply_generator
from .._tensor.compilation import compiled
from .._tensor.spectral import general_spectrum
from .._tensor.whitening import whitening
from .._validation.forms import Forms
from .additive import CoordinateFeatures
from .cells import cell_recipe
from .directions import active_variables
from .functions import Functions
from .recipe import Recipe, assemble
from .working_set import N_FOLDS, map_chunks

_CELLS = (24, 80)
_WIDE = 1.0  # Of those cells' kernels. Narrow ones have noisy second derivatives.
_GUARDS = 2


class GeneralFunctions(NamedTuple):
    """Real functions that span the slowest eigenfunctions."""

    recipe: Recipe
    eigenfunctions: Complex[np.ndarray, "k n"]  # As combinations of those.
    scatter: Float[np.ndarray, "n"]  # Of log t, between the two best spaces.


@compiled()
def _fold_sums(network: Network, dynamics: Dynamics, batch: Batch, weights: jax.Array) -> Any:
    """Of (f, Lf) with themselves."""

    def at(row: Batch) -> jax.Array:
        x, noise, drift = dynamics.at(row, None)
        assert drift is not None
        return jnp.concatenate([network(x), apply_generator(network, x, noise, drift)])

    def summed(batch: Batch, weights: jax.Array) -> jax.Array:
        rows = jax.vmap(at)(batch)
        return rows.T @ (weights[:, None] * rows)

    sums = map_chunks(summed, batch, weights)
    return sums.reshape(N_FOLDS, -1, *sums.shape[1:]).sum(axis=1)


def _eigenpairs(forms: Forms, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that decay, slowest first, among the used functions. Function 0 is the constant."""
    means = forms.mass[0] / forms.mass[0, 0]
    centred = (np.eye(len(means)) - np.outer(np.eye(len(means))[0], means))[:, used]
    centred = centred / np.sqrt(forms.mass.diagonal()[used].clip(1e-300))
    white = centred @ whitening(forms.of(centred).mass, atol=1e-6)
    values, vectors = map(np.asarray, general_spectrum(-forms.of(white).energy))
    decays = np.real(values) < 0
    return values[decays], white @ vectors[:, decays]


def general_functions(features: CoordinateFeatures, slow: Functions, n: int) -> GeneralFunctions:
    """From the space whose slowest n eigenfunctions have the least residual on held-out samples."""
    space, width = features.space, slow.width
    pairs = np.transpose(np.triu_indices(width)).ravel()
    products = Products(np.zeros((0, len(pairs) // 2, 2)))
    matrix = active_variables(features, slow, n).matrix
    variables, k = features.combine(matrix), matrix.shape[1]
    parts = [
        slow.recipe,
        features.recipe[features.is_plain],
        slow.recipe[pairs].through(products, len(pairs) // 2),
        *(cell_recipe(space, variables, k, q, _WIDE) for q in _CELLS),
    ]
    recipe = Recipe.inputs(space, slice(1))
    for part in parts:
        recipe = recipe.beside(part)
    owners = np.repeat(np.arange(-1, len(parts)), [1, *(part.width for part in parts)])
    sums = _fold_sums(assemble(recipe, space), space.dynamics, space.batch, space.weights)
    sums, q = np.asarray(sums, float), recipe.width
    forms = Forms(sums[:, :q, :q], -sums[:, :q, q:])

    trials = []
    for chosen in ((0, 1), (0, 1, 2), (0, 1, 3), (0, 1, 4), (0, 1, 2, 4)):
        used = np.isin(owners, chosen)
        values, vectors = _eigenpairs(forms.part(slice(space.n_training)).total(), used)
        errors = np.vstack([-values[:n] * vectors[:, :n], vectors[:, :n]])
        residuals = np.einsum("ai,ab,bi->i", errors.conj(), sums[-1], errors).real
        norms = (
            np.real(forms.part(-1).of(vectors[:, :n]).mass.diagonal()) * np.real(values[:n]) ** 2
        )
        score = np.log(1e-6 + np.abs(residuals) / norms.clip(1e-300)).sum() + 1e3 * (n - len(norms))
        trials.append((score, *_eigenpairs(forms.total(), used)))
    (_, values, vectors), (_, others, _), *_ = sorted(trials, key=lambda trial: trial[0])
    count = min(n, len(values), len(others))
    scatter = np.r_[
        np.abs(np.log(values[:count].real / others[:count].real)), np.full(n - count, np.inf)
    ]

    count = min(len(values), n + _GUARDS)
    count += bool(count and values[count - 1].imag > 0)  # A conjugate pair stays whole.
    values, vectors = values[:count], vectors[:, :count]
    real = np.where(values.imag < 0, vectors.imag, vectors.real)
    real = real @ whitening(forms.total().of(real).mass, rtol=1e-8)
    return GeneralFunctions(recipe @ real, np.linalg.lstsq(real, vectors[:, :n])[0], scatter)
