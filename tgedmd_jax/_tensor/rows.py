"""A batch of the rows left ⊗ ψ that the global SVD factorises, and what it needs of them.

On a CPU, values that are not traced go to BLAS. It has a product for symmetric results, and unlike
XLA compiles nothing for each rank.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, namespace, small
from .blocks import value_step
from .compilation import compiled
from .factors import outer_rows
from .symmetric import packed_moment

_packed_moment = compiled()(packed_moment)
_pairs = functools.cache(np.triu_indices)


def _for_blas(*arrays: Array) -> list[np.ndarray] | None:
    placed = [small(array) for array in arrays]
    return placed if namespace(*placed) is np else None


def _columns(
    left: Float[np.ndarray, "b r"], right: Float[np.ndarray, "b n"]
) -> Float[np.ndarray, "r*n b"]:
    """`outer_rows`, transposed: NumPy is quick only along a long last axis."""
    first, second = np.ascontiguousarray(left.T), np.ascontiguousarray(right.T)
    return (first[:, None] * second).reshape(-1, len(left))


@np.errstate(all="ignore")  # Here and below, the caller finds the cause of a NaN.
def projected(
    core: Float[Array, "r n s"], left: Float[Array, "b r"], psi: Float[Array, "b n"]
) -> Float[Array, "b s"]:
    """The rows times the core."""
    if not (host := _for_blas(core, left, psi)):
        return value_step(core, left, psi)
    return (host[0].reshape(-1, core.shape[2]).T @ _columns(*host[1:])).T


@np.errstate(all="ignore")
def moment(
    left: Float[Array, "b r"], psi: Float[Array, "b n"], weights: Float[Array, "b"]
) -> Float[Array, "pairs many many"]:
    """`packed_moment`, for weights that are not negative."""
    if not (host := _for_blas(left, psi, weights)):
        return _packed_moment(left, psi, weights)
    few, many = sorted((host[1], host[0]), key=lambda factor: factor.shape[1])
    columns = _columns(few * np.sqrt(host[2])[:, None], many)
    first, second = _pairs(few.shape[1])
    return (columns @ columns.T).reshape(2 * (few.shape[1], many.shape[1]))[first, :, second]


@compiled()
def _weighted(left: jax.Array, psi: jax.Array, weights: jax.Array) -> jax.Array:
    left, psi, weights = jax.lax.stop_gradient((left, psi, weights))
    return outer_rows(left, psi * jnp.sqrt(weights)[:, None])


@np.errstate(all="ignore")
def weighted(
    left: Float[Array, "b r"], psi: Float[Array, "b n"], weights: Float[Array, "b"]
) -> Float[Array, "b r*n"]:
    """The rows times √w, without a derivative."""
    if not (host := _for_blas(left, psi, weights)):
        return _weighted(left, psi, weights)
    return _columns(host[0], host[1] * np.sqrt(host[2])[:, None]).T
