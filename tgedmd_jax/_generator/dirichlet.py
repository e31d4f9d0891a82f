"""The sampled Dirichlet form ½⟨∇f, a∇g⟩ = −⟨f, Lg⟩ of the reversible estimator.

A covariance a is (b, D, D) on a batch, or (b, D) if it is diagonal.
"""

from typing import Any

import jax
from jaxtyping import Float, Int

from .._basis.traced import Points
from .._tensor.arrays import Array
from .._tensor.blocks import flux
from .._tensor.symmetric import quadratic_form

Covariance = Float[jax.Array, "b D ..."]


def half_flux(covariance: Covariance, gradient: Float[Array, "b D r"]) -> Float[jax.Array, "b D r"]:
    """The flux ½a∇f. Its product with ∇g is one sample's term in the Dirichlet form."""
    return flux(covariance / 2, gradient)


def energy_density(
    covariance: Covariance, gradient: Float[Array, "b D r"]
) -> Float[jax.Array, "b r"]:
    """½∇fᵀa∇f at each sample, for each function alone."""
    return (half_flux(covariance, gradient) * gradient).sum(axis=1)


def energy_matrices(
    covariance: Covariance, gradient: Float[Array, "b D r"]
) -> Float[jax.Array, "b r r"]:
    """½∇fᵀa∇g at each sample, for all pairs of functions."""
    return half_flux(covariance, gradient).mT @ gradient


def mode_energy(
    points: Points, jet: Float[jax.Array, "b rows n"], columns: Int[Array, "rows-1"]
) -> Float[jax.Array, "b n n"]:
    """`energy_matrices` of the functions of one mode, which reads these variables."""
    if points.later is not None:
        return energy_matrices(points.covariance, jet[:, 1:])
    covariance = points.covariance[:, columns]
    covariance = covariance[:, :, columns] if covariance.ndim == 3 else covariance
    return energy_matrices(covariance, jet[:, 1:])


def dirichlet_metric(points: Points) -> Float[Any, "b D ..."]:
    """The matrix ½·w·a with which each sample enters the Dirichlet form."""
    scale = (points.weights / 2).reshape(-1, *(1,) * (points.covariance.ndim - 1))
    return scale * points.covariance


def dirichlet_form(points: Points, gradient: Float[Any, "b D r"]) -> Float[jax.Array, "r r"]:
    """Σ ½w·∇fᵀa∇g over the batch. Only the upper triangle is right: see `mirror_upper`."""
    return quadratic_form(gradient, dirichlet_metric(points))
