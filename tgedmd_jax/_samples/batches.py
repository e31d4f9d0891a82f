"""Cutting samples into batches of one shape, so that one compiled kernel serves any length."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._tensor.arrays import Array, is_traced, on_cpu, run_ahead, threads_for, working_dtype
from .._tensor.compilation import compiled
from .._tensor.tiles import power_of_two
from .._tensor.workers import map_in_workers
from .columns import Column, concatenate, cut, offsets
from .ito import Batch


class Columns(NamedTuple):
    """Everything that is given per sample, in the order of `Batch`.

    `later` consists of views of `x`, so it may be cut into more pieces than the other columns.
    """

    x: Column
    weights: Column | None = None
    noise: Column | None = None
    drift: Column | None = None
    later: Column | None = None
    pair_shares: Column | None = None

    def mapped(self, function: Callable[[Column], Column]) -> "Columns":
        return Columns(function(self.x), *(column and function(column) for column in self[1:]))


def default_batch_size(width: int, m: int = 0) -> int:
    """Rows at a time, a power of two, for work that holds `width` numbers a row.

    A CPU wants a batch to stay near its cache. An accelerator wants one large enough to fill it.
    Where the m samples are many, fewer calls save more than filling up the last batch costs.
    """
    entries, most = (2**22, 2**12 if m >= 2**14 else 2**10) if on_cpu() else (2**26, 2**15)
    return min(most, power_of_two(entries // max(1, width)))


def fitted_batch_size(size: int, m: int) -> int:
    """A batch size no larger than m samples need, rounded so that similar m share one size."""
    return min(size, max(256, 1 << (m - 1).bit_length()))


def host_batches(
    columns: Columns, size: int, scale: float = 1.0, first: int = 0
) -> Iterator[Batch]:
    """Batches from number `first` on, with weights times `scale`.

    The last is filled up with copies of a row, at weight zero: a row of zeros might be a state at
    which a mode is not defined.
    """
    edges, dtype = [offsets(column or ()) for column in columns], working_dtype()
    starts = edges[0]

    def block(k: int, rows: range) -> Any:
        if (column := columns[k]) is None:
            return None
        array = np.asarray(concatenate(cut(column, edges[k], rows)), dtype)
        if len(rows) == size:
            return array
        return np.concatenate([array, np.repeat(array[:1], size - len(rows), axis=0)])

    for start in range(first * size, starts[-1], size):
        rows = range(start, min(start + size, starts[-1]))
        weights = np.zeros(size, dtype)
        given = 1.0 if columns.weights is None else concatenate(cut(columns.weights, starts, rows))
        weights[: len(rows)] = given * scale
        yield Batch(block(0, rows), weights, *(block(k, rows) for k in range(2, len(columns))))


def stacked_batches(columns: Columns, size: int, multiple: int = 1) -> Batch:
    """All batches along a leading axis, for `lax.scan`, with weights that sum to one."""
    m = offsets(columns.x)[-1]
    count = -(-m // size)
    size = -(-m // (count * multiple)) * multiple

    def stack(rows: Array, mode: Any) -> jax.Array:
        rows = jnp.asarray(rows, working_dtype())
        padding = [(0, count * size - m)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding, mode).reshape(count, size, *rows.shape[1:])

    weights = jnp.ones(m) if columns.weights is None else concatenate(columns.weights)
    rest = (
        None if column is None else stack(concatenate(column), "edge") for column in columns[2:]
    )
    return Batch(
        stack(concatenate(columns.x), "edge"), stack(weights / weights.sum(), "constant"), *rest
    )


@compiled()
def at_states(function: Callable[[jax.Array], jax.Array], batch: Batch) -> jax.Array:
    """The kernel that evaluates a function of one state, which must be a pytree, on a batch."""
    return jax.vmap(function)(batch.x)


def row_batches(
    kernel: Callable[[Any, Batch], Any], shared: Any, columns: Columns, width: int
) -> Iterator[Any]:
    """`kernel(shared, batch)` for each batch in order. The last has padding after the samples."""
    m = offsets(columns.x)[-1]
    size = fitted_batch_size(default_batch_size(width, m), m)
    work = functools.partial(kernel, jax.device_put(shared))
    return run_ahead(map_in_workers(work, host_batches(columns, size)))


def map_rows(kernel: Callable[[Any, Batch], Any], shared: Any, columns: Columns, width: int) -> Any:
    """`kernel(shared, batch)`, which gives rows for rows, over all samples in order."""
    m = offsets(columns.x)[-1]
    if m > 0 and is_traced(shared, columns):
        step = jax.checkpoint(lambda batch: kernel(shared, batch))
        stacked = jax.lax.map(step, stacked_batches(columns, default_batch_size(width)))
        return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:m], stacked)

    if m == 0:
        x = np.zeros((1, columns.x[0].shape[1]), working_dtype())
        shapes = jax.eval_shape(kernel, shared, Batch(x, x[:, 0]))
        return jax.tree.map(lambda like: np.zeros((0, *like.shape[1:]), like.dtype), shapes)
    result = None
    with threads_for(0):  # The batches take all cores.
        for k, rows in enumerate(row_batches(kernel, shared, columns, width)):
            if result is None:
                result = jax.tree.map(lambda like: np.empty((m, *like.shape[1:]), like.dtype), rows)
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(rows), strict=True):
                whole[k * len(part) : (k + 1) * len(part)] = np.asarray(part)[: m - k * len(part)]
    return result
