"""The small factor of a tall matrix's SVD, accumulated over batches of its rows."""

import jax
import numpy as np
from jaxtyping import Float

from .arrays import Array, eigh, epsilon, lapack, namespace, threads_for


def outer_rows(
    left: Float[jax.Array, "b r"], right: Float[jax.Array, "b n"]
) -> Float[jax.Array, "b r*n"]:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def stacked_factor(top: Float[Array, "_ n"], bottom: Float[Array, "_ n"]) -> Float[Array, "_ n"]:
    """R from the QR factorisation of the two stacked: it has their singular values."""
    stacked = namespace(top, bottom).concatenate([top, bottom])
    return lapack(stacked).qr(stacked, mode="r")[0][: stacked.shape[1]]


def svd_of_factor(factor: Float[Array, "k n"]) -> tuple[Float[Array, "_"], Float[Array, "n _"]]:
    """Descending singular values, and right singular vectors as columns."""
    xp, linalg = namespace(factor), lapack(factor)
    # With its columns by falling size, and transposed, the small values keep many more digits.
    order = xp.argsort(-xp.linalg.norm(factor, axis=0))
    with threads_for(len(factor)):
        graded = linalg.qr(factor[:, order], mode="r")[0][: factor.shape[1]]
        vectors, singular, _ = linalg.svd(graded.T, full_matrices=False)
    return singular, vectors[xp.argsort(order)]


def svd_of_moment(moment: Float[Array, "n n"]) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """The same from RᵀR, for less work. Values below `moment_resolution` are not reliable."""
    xp = namespace(moment)
    with threads_for(len(moment)):
        values, vectors = eigh(moment)
    return xp.sqrt(xp.maximum(values[::-1], 0)), vectors[:, ::-1]


def moment_resolution() -> float:
    """The smallest s/s₁ taken from a moment matrix: s² then keeps a third of the digits."""
    return epsilon() ** (1 / 3)


def with_fixed_signs(vectors: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """Undo LAPACK's arbitrary choice of sign, by a fixed direction that no symmetry shares."""
    xp = namespace(vectors)
    direction = np.sin(np.arange(1, len(vectors) + 1) ** 2.0).astype(vectors.dtype)
    return xp.where((vectors * direction[:, None]).sum(0, keepdims=True) < 0, -vectors, vectors)
