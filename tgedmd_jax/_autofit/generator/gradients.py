"""Along which coordinates a slow function varies, and along which it should but does not.

An eigenfunction f of rate λ has the residual r(g) = ½⟨∇f·a∇g⟩ − λ⟨fg⟩ = 0 for every function g.
Otherwise a multiple of g lowers the rate by about r(g)² over the Dirichlet form of g. For each
coordinate, two such g tilt and bend the step of f along it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis.traced import Points
from ..._fit.model import Model, combined_cores, problem_with
from ..._generator.contraction import derivatives
from ..._samples.ito import Batch, Dynamics
from ..._samples.samples import Samples
from ..._tensor.arrays import Array, placed
from ..._tensor.blocks import padded_cores
from ..._tensor.compilation import compiled
from ..._validation.forms import sample_sums
from ..proposals.steps import few_rows


class Gradients(NamedTuple):
    """For each of n functions.

    Attributes:
        products: the mean of ∇f∇fᵀ.
        shares: each coordinate's share in Σ_j ⟨a_jj·(∂_j f)²⟩.
        gains: the share of the rate that each coordinate could clearly still take off.
    """

    products: Float[np.ndarray, "n d d"]
    shares: Float[np.ndarray, "n d"]
    gains: Float[np.ndarray, "n d"]


class _Probes(NamedTuple):
    """Where each function's step lies among its values, and the scale of each coordinate."""

    rates: Float[Array, "n"]
    centres: Float[Array, "n"]
    widths: Float[Array, "n"]
    origins: Float[Array, "d"]
    slopes: Float[Array, "d"]  # One over the spread, or 2π over the period.
    periodic: Float[Array, "d"]


@compiled("used")
def _sums(
    descriptor: Any,
    used: tuple[int, ...],
    dynamics: Dynamics,
    probes: _Probes,
    batch: Batch,
    rows: Any,
) -> Any:
    n = len(probes.rates)

    def at(row: Batch, value: jax.Array, slopes: jax.Array) -> Any:
        pull = jax.vjp(lambda x: descriptor(x)[np.array(used)], row.x)[1]
        gradient, f, noise = jax.vmap(pull)(slopes.T[:n])[0], value[:n], dynamics.at(row, None)[1]
        flux, variances = noise.flux(gradient.T).T / 2, noise.variances()
        density, offset = (flux * gradient).sum(axis=1), (f - probes.centres) / probes.widths
        window = jnp.exp(-(offset**2) / 2)
        slope = -offset / probes.widths * window

        def shapes(x: jax.Array) -> jax.Array:
            u = (x - probes.origins) * probes.slopes
            soft = 3 * jnp.tanh(u / 3)
            waves, powers = jnp.stack([jnp.sin(u), jnp.cos(u)]), jnp.stack([soft, soft**2 - 0.8])
            return jnp.where(probes.periodic[None] > 0, waves, powers)

        shape, change = jax.jvp(shapes, (row.x,), (jnp.ones_like(row.x),))
        along = density * slope - probes.rates * f * window
        residual = along[:, None, None] * shape[None]
        residual += (window[:, None] * flux)[:, None] * change[None]
        form = (density * slope**2)[:, None, None] * shape[None] ** 2
        form += window[:, None, None] ** 2 * (variances[None] * change**2 / 2)[None]
        return gradient, variances[None] * gradient**2, residual, form

    gradients, *terms = jax.vmap(at)(batch, *rows)
    products = jnp.einsum("b,bni,bnj->nij", batch.weights, gradients, gradients)
    scatter = jnp.tensordot(batch.weights**2, terms[1] ** 2, 1)
    return products, *(jnp.tensordot(batch.weights, each, 1) for each in terms), scatter


def _kernel(shared: Any, batch: Batch, _: None) -> Any:
    basis, dynamics, cores, probes = shared
    y = basis.variables(batch.x)  # Their noise is not needed, so the network is not differentiated.
    rows = derivatives(basis, cores, Points(y, batch.weights, y, None))
    return _sums(basis.descriptor, basis.used, dynamics, probes, batch, rows), None


def gradients_of(
    model: Model,
    samples: Samples,
    functions: Float[np.ndarray, "r n"],
    values: Float[np.ndarray, "m n"],
    densities: Float[np.ndarray, "m n"],
) -> Gradients:
    """For these combinations of features, which have unit variance, on samples with no drift.

    `values` and `densities` are theirs from `values_and_densities`.
    """
    parts = densities * samples.weights[:, None] / len(samples)
    rates = parts.sum(axis=0).clip(1e-30)
    centres = (parts * values).sum(axis=0) / rates
    widths = np.sqrt((parts * (values - centres) ** 2).sum(axis=0) / rates).clip(1e-3)
    x, periods = few_rows(samples), np.array([period or np.inf for period in samples.periods])
    slopes = np.where(np.isfinite(periods), 2 * np.pi / periods, 1 / x.std(axis=0).clip(1e-30))
    probes = placed(_Probes(rates, centres, widths, x.mean(axis=0), slopes, np.isfinite(periods)))
    problem, cores = problem_with(model, samples), padded_cores(combined_cores(model, functions))
    sums = sample_sums(problem, cores, "gradients", _kernel, probes)
    products, squares, residuals, forms, scatter = sums
    # So many coordinates are tried that a residual must exceed four standard errors.
    excess = (residuals**2 - 16 * scatter).clip(0)
    gains = (excess / forms.clip(1e-300)).sum(axis=1) / rates[:, None]
    return Gradients(products, squares / squares.sum(axis=1, keepdims=True).clip(1e-300), gains)
