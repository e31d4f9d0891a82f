"""The memory layout that the CPU kernel needs."""

import math

import numpy as np
from jaxtyping import Float

from .assembler import VECTOR_BYTES, lanes

GROUP = 8  # A product of this many rows keeps a CPU's multipliers busy. It divides a vector.
TILE = 64  # Samples that take all steps together. With fewer, large cores are read too often.


def whole_vectors(width: int, dtype: np.dtype) -> int:
    return width + -width % lanes(dtype)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array of zeros that is aligned to a cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + lanes(dtype), dtype)
    start = -spare.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return spare[start : start + size].reshape(shape)


def buffer(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros, with rows of whole vectors.

    Rows lie an odd number of cache lines apart, or they would evict each other. That number is
    one of a few, since it is compiled in.
    """
    width, line = whole_vectors(shape[-1], dtype), lanes(dtype)
    pitch = max(16 * line, 1 << (width - 1).bit_length()) + line
    return aligned_zeros((*shape[:-1], pitch), dtype)[..., :width]


def as_vectors(array: np.ndarray) -> np.ndarray:
    """A view with the last axis cut into vectors."""
    return array.reshape(*array.shape[:-1], -1, lanes(array.dtype))


def as_groups(array: np.ndarray) -> np.ndarray:
    """A view with the second axis cut into groups."""
    return array.reshape(len(array), -1, GROUP, *array.shape[2:])


def as_tiles(rows: np.ndarray, tile: int = TILE) -> np.ndarray:
    """The first axis cut into tiles, of which the last is filled up with zeros."""
    if missing := -len(rows) % tile:
        rows = np.concatenate([rows, np.zeros((missing, *rows.shape[1:]), rows.dtype)])
    return rows.reshape(-1, tile, *rows.shape[1:])


def tiles_in_use(weights: Float[np.ndarray, "t ..."]) -> int:
    """Count the tiles up to the last non-zero weight. The rest only pad the batch."""
    return int(np.flatnonzero(weights.reshape(len(weights), -1).any(axis=1)).max(initial=-1)) + 1


def widen(rows: np.ndarray, width: int) -> np.ndarray:
    """Rows that are contiguous and at least this wide, with zeros appended if need be."""
    if rows.shape[-1] >= width and rows.strides[-1] == rows.itemsize:
        return rows
    wider = np.zeros((*rows.shape[:-1], max(width, rows.shape[-1])), rows.dtype)
    wider[..., : rows.shape[-1]] = rows
    return wider


def pack_core(core: Float[np.ndarray, "r n s"]) -> Float[np.ndarray, "vectors r n lanes"]:
    """The core in the order in which the kernel reads it."""
    order = as_vectors(widen(core, whole_vectors(core.shape[2], core.dtype))).transpose(2, 0, 1, 3)
    result = aligned_zeros(order.shape, core.dtype)
    result[...] = order
    return result
