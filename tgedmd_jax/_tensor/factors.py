"""The small factor of a tall matrix's SVD, accumulated over batches of its rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from .arrays import Array, eigh, epsilon, lapack, namespace, on_cpu, pad_to, threads_for
from .blocks import padded_rank
from .compilation import compiled

LARGEST_ON_HOST = 1000
_PANEL = 32  # LAPACK's usual number of columns at a time.


def outer_rows(
    left: Float[jax.Array, "b r"], right: Float[jax.Array, "b n"]
) -> Float[jax.Array, "b r*n"]:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def stacked_factor(top: Float[Array, "n n"], bottom: Float[Array, "_ n"]) -> Float[Array, "n n"]:
    """R from the QR factorisation of a triangle above more rows: it has their singular values."""
    if namespace(top, bottom) is not np:
        return jnp.linalg.qr(jnp.concatenate([top, bottom]), mode="r")
    under_triangle: Any = scipy.linalg.get_lapack_funcs("tpqrt", (top, bottom))
    return under_triangle(0, min(len(top), _PANEL), top, bottom)[0]


def _on_device_if_large(svd: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Run an SVD on the accelerator only if it is large. Small ones would compile for each size."""
    stage = compiled()(svd)

    @functools.wraps(svd)
    def factorise(matrix: Array) -> Any:
        k, n = matrix.shape
        if on_cpu() or min(k, n) <= LARGEST_ON_HOST or not isinstance(matrix, np.ndarray):
            with threads_for(k):
                return svd(matrix)
        padded = pad_to(matrix, (padded_rank(k), padded_rank(n)))
        singular, vectors = jax.device_get(stage(padded))
        return singular[: min(k, n)], vectors[:n, : min(k, n)]

    return factorise


@_on_device_if_large
def svd_of_factor(factor: Float[Array, "k n"]) -> tuple[Float[Array, "_"], Float[Array, "n _"]]:
    """Descending singular values, and right singular vectors as columns."""
    xp, linalg = namespace(factor), lapack(factor)
    # Sorting the columns by size, and transposing, keeps many more digits of the small values.
    order = xp.argsort(-xp.linalg.norm(factor, axis=0))
    graded = linalg.qr(factor[:, order], mode="r")[0][: factor.shape[1]]
    vectors, singular, _ = linalg.svd(graded.T, full_matrices=False)
    return singular, vectors[xp.argsort(order)]


@_on_device_if_large
def svd_of_moment(moment: Float[Array, "n n"]) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """`svd_of_factor` from RᵀR, for less work. Values below `moment_resolution` are unreliable."""
    xp = namespace(moment)
    values, vectors = eigh(moment)
    return xp.sqrt(xp.maximum(values[::-1], 0)), vectors[:, ::-1]


def moment_resolution() -> float:
    """The smallest s/s₁ taken from a moment matrix: s² then keeps a third of the digits."""
    return epsilon() ** (1 / 3)


def with_fixed_signs(vectors: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """Fix LAPACK's arbitrary signs, by each vector's overlap with a fixed irregular direction."""
    xp = namespace(vectors)
    direction = np.sin(np.arange(1, len(vectors) + 1) ** 2.0).astype(vectors.dtype)
    return xp.where((vectors * direction[:, None]).sum(0, keepdims=True) < 0, -vectors, vectors)
