"""A list of matrix products, recorded once for each layout of its arrays and run tile by tile.

Every operand has two leading axes, for a tile of samples and for an item in it. Either may be
broadcast, so a buffer with one tile is used again by each. Addresses come only from views whose
shapes are checked, so the machine code cannot leave its arrays.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from jaxtyping import Float

from .assembler import lanes, spare_registers
from .kernel import ADDRESSES, Extent, Form, Operand, driver, kernel
from .layout import aligned_zeros, as_vectors, buffer

Layout = tuple[tuple[int, ...], tuple[int, ...], np.dtype]  # A shape, its strides and the type.

_BLOCK = 256  # Vectors in half of the nearest cache.
_recording = threading.Lock()  # Batches that run side by side need the same program.


def run(
    write: Callable[..., None], arrays: Sequence[np.ndarray], tiles: int, *static: Hashable
) -> None:
    """The steps of `write(recorder, *static, *arrays)`, on the first so many tiles."""
    arrays = [array if min(array.strides) >= 0 else array.copy() for array in arrays]
    layouts = tuple((array.shape, array.strides, array.dtype) for array in arrays)
    with _recording:
        program = _record(write, layouts, static)
    program(arrays, tiles)


@functools.lru_cache(maxsize=256)
def _record(
    write: Callable[..., None], layouts: tuple[Layout, ...], static: tuple[Hashable, ...]
) -> Callable[[Sequence[np.ndarray], int], None]:
    recorder = Recorder(layouts[0][2])
    write(recorder, *static, *map(recorder.stand_in, layouts))
    return recorder.finish(len(layouts))


def _share(length: int, most: int) -> int:
    """The size of the fewest even parts of `length` that have `most` or less."""
    return math.ceil(length / math.ceil(length / most))


class Recorder:
    """Notes where in its array each operand lies. No array's values are read."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self._tiles = dtype, set[int]()
        self._arrays: list[np.ndarray] = []  # The number one, the arguments, then the buffers.
        self._numbers: dict[int, int] = {}  # Each one's place in that list, by its memory.
        self._one = self._register(np.ones(1, dtype).reshape(1, 1, 1, 1))
        self._steps: list[list[int]] = []
        self._owners: list[list[int]] = []

    def _register(self, array: np.ndarray) -> np.ndarray:
        self._numbers[id(array.base)] = len(self._arrays)
        self._arrays.append(array)
        return array

    def stand_in(self, layout: Layout) -> np.ndarray:
        """Make a stand-in array for the next argument."""
        shape, strides, dtype = layout
        span = dtype.itemsize + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
        return self._register(np.ndarray(shape, dtype, np.empty(span, np.uint8), strides=strides))

    def buffer(self, *shape: int) -> np.ndarray:
        """A `buffer` that each run has to itself."""
        return self._register(buffer(shape, self.dtype))

    def copy_to_buffer(self, rows: Float[np.ndarray, "t i r"]) -> Float[np.ndarray, "1 i whole"]:
        """A buffer that gets each tile of `rows` in turn. They must fill a vector."""
        held, r, size = self.buffer(1, *rows.shape[1:]), rows.shape[2], lanes(self.dtype)
        for part in (slice(r - r % size), slice(r - size, r)):  # The last vector overlaps.
            out, source = (as_vectors(array[:, :, None, part]) for array in (held, rows))
            self.multiply(out, self._one, source)
        return held

    def multiply(
        self,
        out: Float[np.ndarray, "#t #i a vectors lanes"],
        left: Float[np.ndarray, "#t #i a k"],
        right: Float[np.ndarray, "#t #i k *u vectors lanes"],
        mix: Float[np.ndarray, "#t #i #k *u"] | None = None,
        *,
        add: bool = False,
        upper: int = 0,
    ) -> None:
        """out = left @ right, where `mix` first combines the u slices of `right`.

        With `upper`, each item is so many rows of a matrix, and only its upper triangle is made.
        """
        right = right[:, :, :, None] if mix is None else right
        size = _share(out.shape[2], spare_registers())
        for start in range(0, out.shape[2], size):
            rows = slice(start, start + size)
            self._step(out[:, :, rows], left[:, :, rows], right, mix, add, upper)

    def _step(
        self,
        out: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        mix: np.ndarray | None,
        add: bool,
        upper: int,
    ) -> None:
        (items, rows, count), depth, terms = out.shape[1:4], left.shape[3], right.shape[3]
        width, shares = lanes(self.dtype), left[:, :, 0, :, None] if mix is None else mix
        o = self._strides(out, items, rows, count, width)
        a = self._strides(left, items, rows, depth)
        m = self._strides(shares, items, depth, terms)
        r = self._strides(right, items, depth, terms, count, width)
        assert o[4] == r[5] == self.dtype.itemsize
        terms, varies = (0, False) if mix is None else (terms, m[2] != 0)
        form = Form(self.dtype, rows, terms, o[2], a[2], m[3], r[3], varies)
        block = _share(depth, _BLOCK // max(2, terms))
        growth = -(-width // upper) if upper else items
        owners, offsets = zip(*map(self._place, (out, left, shares, right)), strict=True)
        self._owners.append(list(owners))
        self._steps.append(
            [
                kernel(form),
                *Extent(items, depth, count, block, growth, add),
                *Operand(offsets[0], o[0], o[1], 0, o[3]),
                *Operand(offsets[1], a[0], a[1], a[3], 0),
                *Operand(offsets[2], m[0], m[1], m[2], 0),
                *Operand(offsets[3], r[0], r[1], r[2], r[4]),
            ]
        )

    def _strides(self, view: np.ndarray, *shape: int) -> list[int]:
        """The strides of `view` when each tile is broadcast to `shape`."""
        assert view.dtype == self.dtype and min(shape) > 0
        assert all(own in (1, size) for own, size in zip(view.shape[1:], shape, strict=True))
        self._tiles.add(len(view))
        return [0 if n == 1 else step for n, step in zip(view.shape, view.strides, strict=True)]

    def _place(self, view: np.ndarray) -> tuple[int, int]:
        """Which array `view` is part of, and where it starts. A copy is part of none."""
        owner = self._numbers[id(view.base)]
        return owner, view.ctypes.data - self._arrays[owner].ctypes.data

    def finish(self, arguments: int) -> Callable[[Sequence[np.ndarray], int], None]:
        """A function of the arguments and the number of tiles. It holds none of the stand-ins."""
        steps, owners = np.array(self._steps, np.int64), np.array(self._owners)
        one, buffers = self._one, self._arrays[1 + arguments :]
        sizes = [len(array) * array.strides[0] // array.itemsize for array in buffers]
        drive, most = driver(), max(self._tiles)
        assert self._tiles <= {1, most}

        def program(arrays: Sequence[np.ndarray], tiles: int) -> None:
            assert tiles <= most
            arrays = [one, *arrays, *(aligned_zeros((size,), one.dtype) for size in sizes)]
            table = steps.copy()
            table[:, ADDRESSES] += np.array([array.ctypes.data for array in arrays])[owners]
            if tiles > 0:
                drive(table.ctypes.data, len(table), tiles)

        return program
