"""Symmetric sums over rows, for little more than the cost of their distinct entries.

Only the upper triangle of a result is right: see `mirror_upper`. Its derivative is X + Xᵀ for one
product X, where autodiff would make two.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, full_precision, namespace, pad_to
from .blocks import flux
from .factors import outer_rows
from .tiles import CACHED_ENTRIES, materialise, power_of_two, sum_over_tiles


def pair_products(rows: Float[Any, "b n"]) -> Float[Any, "b pairs"]:
    """The upper triangle of each row's outer product with itself."""
    first, second = _pickers(rows.shape[1], rows.dtype)
    return (rows @ first) * (rows @ second)


@functools.lru_cache(maxsize=16)
def _pickers(n: int, dtype: np.dtype) -> list[Float[np.ndarray, "n pairs"]]:
    """Matrices that select columns. The product is exact, and needs no compiled gather."""
    return [np.eye(n, dtype=dtype)[:, picked] for picked in np.triu_indices(n)]


def upper_triangles(matrices: Float[jax.Array, "b n n"]) -> Float[jax.Array, "b pairs"]:
    """The distinct entries of symmetric matrices, in the order of `pair_products`."""
    return matrices[:, *np.triu_indices(matrices.shape[1])]


def pair_positions(n: int) -> np.ndarray:
    """(n, n): where `pair_products` puts each entry of the full outer product."""
    positions = np.zeros((n, n), int)
    positions[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(positions, positions.T)


def mirror_upper(upper: Float[Array, "*q r r"]) -> Float[Array, "*q r r"]:
    """The symmetric matrices with these upper triangles."""
    xp = namespace(upper)
    below = xp.tri(upper.shape[-1], k=-1, dtype=bool)
    return xp.where(xp.broadcast_to(below, upper.shape), upper.mT, upper)


def _strips(r: int) -> list[slice]:
    count = 1 if r < 32 else int(np.clip(r // 64, 2, 4))
    edges = [8 * round(r * k / count / 8) for k in range(count)] + [r]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def inner(left: jax.Array, right: jax.Array) -> jax.Array:
    """leftᵀ right. XLA's quicker CPU kernels refuse a left factor that is to be read transposed."""
    return materialise(left.T) @ right


@jax.custom_jvp
def quadratic_form(
    rows: Float[jax.Array, "b c r"], metric: Float[jax.Array, "b c ..."]
) -> Float[jax.Array, "r r"]:
    """Σ rowsᵀ·metric·rows, for symmetric matrices or diagonals `metric`."""
    r = rows.shape[2]
    left, right = rows.reshape(-1, r), flux(metric, rows).reshape(-1, r)
    strips = [
        jnp.pad(inner(left[:, strip], right[:, strip.start :]), ((0, 0), (strip.start, 0)))
        for strip in _strips(r)
    ]
    return jnp.concatenate(strips)


@quadratic_form.defjvp
@full_precision
def _quadratic_form_jvp(primals: Any, tangents: Any) -> Any:
    rows, metric = primals
    change = flux(metric, tangents[0]) + flux(tangents[1] / 2, rows)
    half = change.reshape(-1, rows.shape[2]).T @ rows.reshape(-1, rows.shape[2])
    return quadratic_form(rows, metric), half + half.T


@jax.custom_jvp
def _scaled_squares(
    rows: Float[jax.Array, "b r"], scales: Float[jax.Array, "b q"]
) -> Float[jax.Array, "q r r"]:
    """Σ scale·row·rowᵀ for each column of `scales`."""
    r, q = rows.shape[1], scales.shape[1]

    def strip_sums(rows: jax.Array, scales: jax.Array) -> list[jax.Array]:
        return [inner(rows[:, : s.stop], outer_rows(scales, rows[:, s])) for s in _strips(r)]

    tile = power_of_two(CACHED_ENTRIES // (q * r))
    # Shorter tiles would spend their time adding to the total.
    strips = sum_over_tiles(strip_sums, (rows, scales), tile if tile >= 2 * r else len(rows))
    strips = [strip.reshape(len(strip), q, -1).transpose(1, 0, 2) for strip in strips]
    return jnp.concatenate([pad_to(strip, (q, r, strip.shape[2])) for strip in strips], axis=2)


@_scaled_squares.defjvp
@full_precision
def _scaled_squares_jvp(primals: Any, tangents: Any) -> Any:
    rows, scales = primals
    change = outer_rows(scales, tangents[0]) + outer_rows(tangents[1] / 2, rows)
    half = (change.T @ rows).reshape(scales.shape[1], rows.shape[1], -1)
    return _scaled_squares(rows, scales), half + half.mT


def packed_moment(
    left: Float[jax.Array, "b r"], right: Float[jax.Array, "b n"], weights: Float[jax.Array, "b"]
) -> Float[jax.Array, "pairs many many"]:
    """Σ w φφᵀ for φ = left ⊗ right, as its distinct blocks."""
    few, many = (right, left) if right.shape[1] <= left.shape[1] else (left, right)
    return _scaled_squares(many, pair_products(few) * weights[:, None])


def unpack_moment(packed: Float[Array, "pairs many many"], n: int) -> Float[Array, "rn rn"]:
    """The full matrix from a `packed_moment` whose right factor had n columns."""
    pairs, many, _ = packed.shape
    r = many if many > n else math.isqrt(2 * pairs)
    blocks = mirror_upper(packed)[pair_positions(min(r, n))]
    return blocks.transpose((2, 0, 3, 1) if n <= r else (0, 2, 1, 3)).reshape(r * n, r * n)
