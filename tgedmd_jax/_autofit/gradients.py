"""The gradients of a few functions at every row of the working set, which stay on the device.

Beside each gradient ∇f lies its flux a∇f. Both are linear in f, so the noise is applied only once,
to a new candidate. Rows run along the last axis, and the stages take one coordinate at a time.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Inexact

from .._samples.ito import Batch, Dynamics
from .._tensor.compilation import compiled
from .working_set import map_each_row

Gradients = Float[jax.Array, "d 2 W M"]  # In float32.
WithEnergies = tuple[Gradients, Float[jax.Array, "M W"]]
_UNROLLED = 8


def finest_precision() -> contextlib.AbstractContextManager[Any]:
    """A slow rate is a small difference of sums, so they get all the digits that a device has."""
    return jax.enable_x64(jax.default_backend() in ("cpu", "gpu"))


def _with_energies(function: Callable[..., jax.Array], *arrays: Gradients) -> WithEnergies:
    """A linear `function` of each (W, M) part of the arrays, and ½∇f·a∇f of the results."""
    shape = arrays[0].shape
    parts = [array.reshape(-1, *shape[2:]) for array in arrays]
    gradients = jax.lax.map(lambda each: function(*each), parts).reshape(shape)

    def step(total: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
        return total + pair[0].astype(total.dtype) * pair[1], None

    return gradients, jax.lax.scan(step, jnp.zeros(shape[2:]), gradients)[0].T.clip(0) / 2


@compiled()
def with_fluxes(
    dynamics: Dynamics, batch: Batch, jacobian: Float[jax.Array, "M W d"]
) -> WithEnergies:
    def at(row: Batch, jacobian: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes = jacobian.astype(row.x.dtype).T
        flux = dynamics.at(row, None)[1].flux(slopes)
        return flux.astype(jnp.float32), (slopes * flux).sum(axis=0).clip(0) / 2

    fluxes, energies = map_each_row(at, batch, jacobian)
    return jnp.stack([jacobian.astype(jnp.float32).T, jnp.moveaxis(fluxes, 0, -1)], 1), energies


@compiled()
def chain_rule(slopes: Float[jax.Array, "W W M"], inner: Gradients) -> WithEnergies:
    def of(part: jax.Array) -> jax.Array:
        if len(slopes) > _UNROLLED:
            return jnp.einsum("wvm,vm->wm", slopes, part)
        return functools.reduce(jnp.add, (slopes[:, v] * part[None, v] for v in range(len(part))))

    return _with_energies(of, inner)


@compiled()
def mix(matrix: Float[jax.Array, "2*W W"], first: Gradients, second: Gradients) -> WithEnergies:
    return _with_energies(lambda *parts: matrix.T @ jnp.concatenate(parts), first, second)


@compiled()
def energy_sums(
    weights: Float[jax.Array, "M"], first: Gradients, second: Gradients
) -> Float[jax.Array, "2*W 2*W"]:
    """½ Σ w ∇f a ∇gᵀ of the functions of both."""

    def of(pairs: Any) -> jax.Array:
        slopes, fluxes = jnp.concatenate(pairs, axis=1).astype(weights.dtype)
        return (slopes * weights[None]) @ fluxes.T

    sums = jax.lax.map(of, (first, second)).sum(axis=0)
    return (sums + sums.T) / 4


@compiled()
def metric(gradients: Gradients) -> Float[jax.Array, "M W W"]:
    """∇f a ∇fᵀ at each row."""

    def step(total: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
        return total + pair[0, :, None].astype(total.dtype) * pair[1, None], None

    width, rows = gradients.shape[2:]
    total = jax.lax.scan(step, jnp.zeros((width, width, rows)), gradients)[0]
    return (total.T + jnp.moveaxis(total, 2, 0)) / 2


@compiled()
def outer_products(
    weights: Float[jax.Array, "W M"], gradients: Gradients
) -> Float[jax.Array, "d d"]:
    """Σ w ∇f ∇fᵀ over the rows and the functions."""
    rows = (gradients[:, 0] * jnp.sqrt(weights)[None]).reshape(len(gradients), -1)
    return rows @ rows.T


@compiled()
def coordinate_shares(
    variances: Float[jax.Array, "M d"], gradients: Inexact[jax.Array, "d _ W M"]
) -> Float[jax.Array, "W d"]:
    """Each coordinate's part in Σ w·a_jj·|∂_j f|², where `variances` are w·a_jj."""
    sums = (jnp.abs(gradients[:, 0]) ** 2 * variances.T[:, None]).sum(axis=2).T
    return sums / sums.sum(axis=1, keepdims=True).clip(jnp.finfo(sums.dtype).tiny)
