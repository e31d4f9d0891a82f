"""Keeping a batch's intermediate results in a CPU's cache. An accelerator takes the batch whole."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import on_cpu, pad_to

CACHED_ENTRIES = 2**17  # About what one core's own cache holds.
_FEWEST_TILES = 8  # A loop over fewer does not repay its compilation.
_ROWS_AT_ONCE = 6  # In XLA's matrix kernels for a CPU.


def power_of_two(number: int) -> int:
    """The largest power of two that is not above `number`, or 1."""
    return 1 << max(0, number.bit_length() - 1)


def materialise(array: jax.Array) -> jax.Array:
    """Make XLA store `array` in this order, and not fold a transposition into what reads it."""
    if not on_cpu():
        return array
    return jax.lax.optimization_barrier(array.reshape(-1)).reshape(array.shape)


def sum_over_tiles(function: Callable[..., Any], rows: tuple[Any, ...], size: int) -> Any:
    """Evaluate `function(*rows)` about `size` rows at a time, and add the results.

    `function` must be a sum over rows, to which rows of zeros add nothing.
    """
    length = len(jax.tree.leaves(rows)[0])
    count = length // size
    if count < _FEWEST_TILES or not on_cpu():
        return function(*rows)
    if length % size:
        size = _ROWS_AT_ONCE * -(-length // (count * _ROWS_AT_ONCE))
        count = -(-length // size)

    def as_tiles(array: jax.Array) -> Any:
        row = array.shape[1:]
        return pad_to(array, (count * size, *row)).reshape(count, size, *row)

    def add_tile(total: Any, tile: Any) -> Any:
        return jax.tree.map(jnp.add, total, traced_once(*tile)), None

    tiles, traced_once = jax.tree.map(as_tiles, rows), jax.jit(jax.checkpoint(function))
    tile = jax.tree.map(lambda stack: jax.ShapeDtypeStruct(stack.shape[1:], stack.dtype), tiles)
    start = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(*tile))
    return jax.lax.scan(add_tile, start, tiles)[0]
