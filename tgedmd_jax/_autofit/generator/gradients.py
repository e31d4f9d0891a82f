"""Along which coordinates a slow function varies, and along which it should but does not.

An eigenfunction f of rate λ has the residual r(g) = ½⟨∇f·a∇g⟩ − λ⟨fg⟩ = 0 for every function g.
Otherwise a multiple of g lowers the rate by about r(g)² over the Dirichlet form of g. For each
coordinate, two such g tilt and bend the step of f along it. A function of an angle has two steps or
more, which may tilt in opposite ways. So each g is also tried times a wave of f's main coordinate.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._basis.traced import Points, TracedBasis
from ..._execution.stream import HostStream, Pass
from ..._fit.model import Model, combined_cores
from ..._generator.contraction import Cores, derivatives
from ..._generator.galerkin import contraction_width
from ..._samples.fields import shared_dynamics
from ..._samples.ito import Batch, Dynamics, linearised_rows
from ..._samples.samples import Samples
from ..._tensor.arrays import Array, namespace, placed
from ..._tensor.blocks import small_products
from ..._tensor.compilation import compiled
from ..found import problem_of
from ..proposals.steps import few_rows
from ..settings import CLEAR_RESIDUAL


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


class _Rows(NamedTuple):
    """At each sample: f, ½a∇f, ½∇f·a∇f, and the diagonal of ½a."""

    values: Float[Array, "b n"]
    fluxes: Float[jax.Array, "b n d"]
    densities: Float[jax.Array, "b n"]
    variances: Float[jax.Array, "b d"]


class _Shapes(NamedTuple):
    """Two smooth functions of each coordinate, with a mean of zero."""

    origins: Float[Array, "d"]
    slopes: Float[Array, "d"]  # One over the spread, or 2π over the period.
    periodic: Float[Array, "d"]
    means: Float[Array, "2 d"]

    @staticmethod
    def of(samples: Samples) -> "_Shapes":
        x, periods = few_rows(samples), np.array([period or np.inf for period in samples.periods])
        is_angle, turns = np.isfinite(periods), 2 * np.pi / periods
        slopes = np.where(is_angle, turns, 1 / x.std(axis=0).clip(1e-30))
        origins = np.where(
            is_angle, np.angle(np.exp(1j * turns * x).sum(axis=0)) / slopes, x.mean(0)
        )
        shapes = _Shapes(origins, slopes, is_angle, np.zeros((2, len(slopes))))
        return shapes._replace(means=shapes(x).mean(axis=0))

    def __call__(self, x: Float[Array, "b d"]) -> Float[Any, "b 2 d"]:
        xp, u = namespace(x), (x - self.origins[None]) * self.slopes[None]
        soft = 3 * xp.tanh(u / 3)
        waves, powers = xp.stack([xp.sin(u), xp.cos(u)], 1), xp.stack([soft, soft**2], 1)
        return xp.where(self.periodic[None, None] > 0, waves, powers) - self.means[None]


class _Steps(NamedTuple):
    """Each function's main coordinate, its rate, and where its step lies among its values."""

    main: Int[Array, "n"]
    rates: Float[Array, "n"]
    centres: Float[Array, "n"]
    widths: Float[Array, "n"]


def _linearised(shared: tuple[TracedBasis, Dynamics, Cores], batch: Batch, _: None) -> Any:
    """The arguments of `_differentiate`. The search has compiled the descriptor's part already."""
    basis, dynamics, cores = shared
    assert basis.descriptor is not None
    variables, jacobians = linearised_rows((basis.descriptor, dynamics), batch)
    train = dataclasses.replace(basis, descriptor=None, dim=variables.x.shape[1])
    return (train, dynamics, cores), batch, variables.x, jacobians


@compiled()
def _differentiate(
    shared: tuple[TracedBasis, Dynamics, Cores],
    batch: Batch,
    variables: Float[jax.Array, "b k"],
    jacobians: Float[jax.Array, "b k d"],
) -> Any:
    train, dynamics, cores = shared
    y = train.variables(variables)
    values, slopes = derivatives(train, cores, Points(y, batch.weights, y, None))
    gradients = small_products(slopes.mT, jacobians[:, np.array(train.used)])

    def at(row: Batch, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise = dynamics.at(row, None)[1]
        return noise.flux(gradient.T).T / 2, noise.variances() / 2

    fluxes, variances = jax.vmap(at)(batch, gradients)
    densities, weighted = (fluxes * gradients).sum(axis=2), batch.weights[:, None, None] * gradients
    parts = batch.weights[:, None] * densities
    moments = jnp.stack([parts, parts * values, parts * values**2]).sum(axis=1)
    products = jnp.einsum("bni,bnj->nij", weighted, gradients)
    squares = (weighted * gradients * variances[:, None]).sum(axis=0)
    return (products, squares, moments), _Rows(values, fluxes, densities, variances)


@compiled()
def _residuals(
    shapes: _Shapes, steps: _Steps, x: jax.Array, weights: jax.Array, rows: _Rows
) -> Any:
    """r(g), its variance and the form of g, for g = window(f)·wave(x_main)·shape(x_j)."""
    shape, change = jax.jvp(shapes, (x,), (jnp.ones_like(x),))
    offsets = (rows.values - steps.centres[None]) / steps.widths[None]
    window = jnp.exp(-(offsets**2) / 2)[..., None]
    slope = -(offsets / steps.widths[None])[..., None] * window
    waves, turns = (
        jnp.pad(each[:, :, steps.main].mT, ((0, 0), (0, 0), (1, 0)), constant_values=first)
        for each, first in ((shape, 1), (change, 0))
    )
    flux = jnp.take_along_axis(rows.fluxes, steps.main[None, :, None], axis=2)
    densities, sizes = rows.densities[..., None], window * waves
    along = densities * slope * waves + flux * window * turns
    along -= (steps.rates[None] * rows.values)[..., None] * sizes
    steepness = densities * (slope * waves) ** 2
    steepness += rows.variances[:, steps.main, None] * (window * turns) ** 2
    moved, w = rows.fluxes[:, :, None] * change[:, None], weights[:, None, None]

    def total(left: jax.Array, right: jax.Array) -> jax.Array:
        return jnp.einsum("bnl,bsd->nlsd" if right.ndim == 3 else "bnl,bnsd->nlsd", left, right)

    along, weighted = w * along, w * sizes
    residuals = total(along, shape) + total(weighted, moved)
    scatter = total(along**2, shape**2) + total(weighted**2, moved**2)
    scatter += total(2 * along * weighted, shape[:, None] * moved)
    forms = total(w * steepness, shape**2)
    forms += total(weighted * sizes, rows.variances[:, None] * change**2)
    return (residuals, scatter, forms), None


def _with_rows(shared: Any, batch: Batch, rows: _Rows | None) -> Any:
    rows = rows or _differentiate(*_linearised(shared[0], batch, None))[1]
    return *shared[1:], batch.x, batch.weights, rows


def gradients_of(
    model: Model, functions: Float[np.ndarray, "r n"], stream: HostStream, few: Samples
) -> Gradients:
    """For these combinations of features, which have unit variance, on samples with no drift.

    `few` are some of the samples, on the host.
    """
    problem, cores = problem_of(model.basis, stream), combined_cores(model, functions)
    shared, n = (problem.basis, shared_dynamics(stream.samples), cores), functions.shape[1]
    stored = (n + 1) * (stream.samples.dim + 2)
    width = contraction_width(problem, cores) + 8 * stored
    job = Pass("gradients", _differentiate, shared, width, dynamics=True, prepare=_linearised)
    sums, rows = problem.reduce(dataclasses.replace(job, cache_width=stored))
    products, squares, (rates, first, second) = (np.asarray(each, float) for each in sums)
    rates = rates.clip(1e-30)
    widths = np.sqrt((second / rates - (first / rates) ** 2).clip(1e-6))
    steps = _Steps(squares.argmax(axis=1).astype(np.int32), *placed((rates, first / rates, widths)))
    shared = (shared, placed(_Shapes.of(few)), steps)
    job = dataclasses.replace(job, kernel=_residuals, shared=shared, prepare=_with_rows)
    residuals, scatter, forms = (np.asarray(each, float) for each in problem.reduce(job, rows)[0])
    excess = (residuals**2 - CLEAR_RESIDUAL**2 * scatter).clip(0)
    # Where f has one step, the waves are nearly constant on it. So only the best of them counts.
    gains = (excess / forms.clip(1e-300)).sum(axis=2).max(axis=1) / rates[:, None]
    return Gradients(products, squares / squares.sum(axis=1, keepdims=True).clip(1e-300), gains)
