"""A cost model for contracting a sample with cores on a CPU. Times are in multiply-adds."""

import functools
import math

from .arrays import on_cpu
from .tiles import CACHED_ENTRIES

Shape = tuple[int, ...]

_WRITE, _READ = 9, 8  # A product takes at least this long for each number of a large operand.
_SMALL_PRODUCT = 1500  # Starting one point's own matrix product.
_LARGEST_WHOLE_CORE = CACHED_ENTRIES // 2  # It shares the cache with its transfer matrices.
_STRIP = 32  # Columns, as many as XLA's matrix kernels take at once.
_LONGEST_RUN = 4


def _by_blocks(shape: Shape, channels: int) -> int:
    r, n, s = shape
    return channels * r * n * (s + _WRITE)


def strip_width(shape: Shape) -> int:
    """How many columns of this core to make transfer matrices of at a time."""
    return shape[2] if math.prod(shape) <= _LARGEST_WHOLE_CORE else min(_STRIP, shape[2])


def _by_transfer(shape: Shape, channels: int) -> int | float:
    r, n, s = shape
    fits = r * n * strip_width(shape) <= CACHED_ENTRIES
    entry = max(n, _WRITE) + max(channels, _READ)
    return r * s * entry + _SMALL_PRODUCT if fits else math.inf


def transfer_pays(shape: Shape, channels: int) -> bool:
    """Whether to carry these channels through a core by each point's transfer matrix."""
    return on_cpu() and _by_transfer(shape, channels) < _by_blocks(shape, channels)


def _run_time(shapes: tuple[Shape, ...], channels: int) -> int | float:
    r, n, s = shapes[0][0], math.prod(shape[1] for shape in shapes), shapes[-1][2]
    if len(shapes) > 1 and r * n * s > _LARGEST_WHOLE_CORE:
        return math.inf
    carried = min(way((r, n, s), channels) for way in (_by_blocks, _by_transfer))
    opened = n * s * (max(r, _WRITE) + _READ) + _SMALL_PRODUCT
    return carried + opened + 2 * _WRITE * (channels + 1) * s


@functools.lru_cache(maxsize=256)
def _quickest_runs(shapes: tuple[Shape, ...], channels: tuple[int, ...]) -> list[slice]:
    best: list[tuple[float, list[slice]]] = [(0, [])]
    for stop in range(1, len(shapes) + 1):
        options = []
        for start in range(max(0, stop - _LONGEST_RUN), stop):
            time = best[start][0] + _run_time(shapes[start:stop], channels[start])
            options.append((time, [*best[start][1], slice(start, stop)]))
        best.append(min(options, key=lambda option: option[0]))
    return best[-1][1]


def runs_of_cores(shapes: tuple[Shape, ...], channels: tuple[int, ...]) -> list[slice]:
    """Group neighbouring cores to be contracted as one. `channels[k]` channels enter core k.

    Storing a transfer matrix takes longer than summing a few slices into it, so one matrix for two
    small modes beats two.
    """
    if not on_cpu():
        return [slice(k, k + 1) for k in range(len(shapes))]
    return _quickest_runs(shapes, channels)
