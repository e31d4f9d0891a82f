"""The small factor of a tall matrix's SVD, accumulated over batches of its rows."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, eigh, epsilon, lapack, namespace, threads_for


def outer_rows(
    left: Float[jax.Array, "b r"], right: Float[jax.Array, "b n"]
) -> Float[jax.Array, "b r*n"]:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def pair_products(rows: Float[jax.Array, "b n"]) -> Float[jax.Array, "b pairs"]:
    """The upper triangle of each row's outer product with itself."""
    first, second = np.triu_indices(rows.shape[1])
    return rows[:, first] * rows[:, second]


def pair_positions(n: int) -> np.ndarray:
    """(n, n): where `pair_products` puts each entry of the full outer product."""
    positions = np.zeros((n, n), int)
    positions[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(positions, positions.T)


def packed_shape(r: int, n: int) -> tuple[int, int, int]:
    few, many = sorted((r, n))
    return few * (few + 1) // 2, many, many


def packed_moment(
    left: Float[jax.Array, "b r"], right: Float[jax.Array, "b n"], weights: Float[jax.Array, "b"]
) -> Float[jax.Array, "pairs many many"]:
    """Σ w φφᵀ for φ = left ⊗ right, at about half the cost: only its distinct blocks."""
    few, many = (right, left) if right.shape[1] <= left.shape[1] else (left, right)
    scaled = outer_rows(pair_products(few) * weights[:, None], many)
    return (scaled.T @ many).reshape(packed_shape(left.shape[1], right.shape[1]))


def unpack_moment(packed: Float[Array, "pairs many many"], r: int, n: int) -> Float[Array, "rn rn"]:
    """The full matrix from a `packed_moment`."""
    blocks = packed[pair_positions(min(r, n))]
    return blocks.transpose((2, 0, 3, 1) if n <= r else (0, 2, 1, 3)).reshape(r * n, r * n)


def symmetric_product(
    left: Float[jax.Array, "b r"], right: Float[jax.Array, "b r"]
) -> Float[jax.Array, "r r"]:
    """leftᵀ right where that is symmetric. Only the upper triangle is right: see `mirrored`."""
    r = left.shape[1]
    edges = np.linspace(0, r, min(4, max(1, r // 96)) + 1).astype(int)
    strips = [
        jnp.pad(left[:, start:stop].T @ right[:, start:], ((0, 0), (start, 0)))
        for start, stop in itertools.pairwise(edges)
    ]
    return jnp.concatenate(strips)


def mirrored(upper: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The symmetric matrix with this upper triangle."""
    xp = namespace(upper)
    return xp.triu(upper) + xp.triu(upper, 1).T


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
