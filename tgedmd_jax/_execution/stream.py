"""The one loop over samples: batching, sharding, caching, progress and checkpoints."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import checkpoint_policies

from .._samples.batches import (
    Columns,
    default_batch_size,
    fitted_batch_size,
    host_batches,
    stacked_batches,
)
from .._samples.fields import log_weight_scale, sample_columns, weight_column
from .._samples.samples import Samples
from .._tensor.arrays import on_cpu, to_host, working_dtype
from .._tensor.compilation import Stage, compiled
from .._util.checks import device_memory
from .checkpoint import Checkpoint
from .devices import Devices, Kernel
from .progress import Progress

Merge = Callable[[Any, Any], Any]

CPU_CACHE_BYTES = 2**29
SAVED = "saved"  # The `checkpoint_name` of results that cost more to recompute than to store.
GROUP = 128  # Batches are summed in groups, so that rounding errors do not pile up over millions.
_QUEUED = 4  # The host runs this many batches ahead of the device, which bounds memory and Ctrl-C.


def cache_bytes() -> int:
    """The budget on each device for per-sample results that are kept from pass to pass."""
    return CPU_CACHE_BYTES if on_cpu() else device_memory() // 4


def _as_given(*arguments: Any) -> Any:
    return arguments


@dataclasses.dataclass(frozen=True)
class Pass:
    """One reduction over all samples.

    `kernel(shared, batch, cache)` returns a batch's part of the total, and a new cache for the
    batch. The cache holds per-sample results, and the next pass gets it back if it fits the memory
    budget. Otherwise that pass gets None, and its kernel recomputes the results.

    `prepare` may first turn those arguments into others for the kernel, by stages that other passes
    share. Off the host, a kernel that is one `Stage` adds to the total in the same program.
    """

    label: str
    kernel: Kernel
    shared: Any
    width: int  # Roughly the numbers per sample in the kernel. Passes that share caches must agree.
    merge: Merge = operator.add
    start: Any = None  # The initial total, if it is not zero.
    dynamics: bool = False  # Whether batches carry their noise and drift, or their later frames.
    cache_width: int = 0  # The numbers a sample takes in the new cache, or 0 to keep none.
    saved_width: int = 0  # The numbers a sample takes in the kernel's results named `SAVED`.
    precompiled: bool = True  # Whether the kernel has several stages, to be compiled side by side.
    prepare: Kernel = _as_given

    def columns(self, samples: Samples) -> Columns:
        return sample_columns(samples) if self.dynamics else Columns(*sample_columns(samples)[:2])


@functools.lru_cache(maxsize=64)
def _step(kernel: Kernel, prepare: Kernel) -> Kernel:
    return lambda shared, _, rows: kernel(*prepare(shared, *rows))


@functools.lru_cache(maxsize=64)
def _adding_step(kernel: Kernel, prepare: Kernel) -> Kernel:
    @compiled()
    def add_part(total: Any, *arguments: Any) -> Any:
        part, cache = kernel(*arguments)
        return jax.tree.map(jnp.add, total, part), cache

    return lambda shared, total, rows: add_part(total, *prepare(shared, *rows))


@functools.lru_cache(maxsize=8)
def _merge_kernel(merge: Merge) -> Kernel:
    return compiled()(lambda _, pair, __: (jax.tree.map(merge, *pair), None))


def merge_totals(devices: Devices, merge: Merge, total: Any, part: Any) -> Any:
    """Merge `part` into `total` on each device. Either may be None."""
    if total is None or part is None:
        return part if total is None else total
    if devices.is_host:  # This needs no compilation.
        return jax.tree.map(lambda a, b: merge(to_host(a), to_host(b)), total, part)
    return devices.run(_merge_kernel(merge), None, (total, part), None)[0]


def weight_scale(samples: Samples, devices: Devices) -> tuple[float, int, float]:
    """Over all processes: the factor that normalises the weights, m, and the effective size."""
    pieces = weight_column(samples)
    sums = [len(samples)] * 2
    if pieces is not None:
        sums = [sum(float(np.sum(piece**power)) for piece in pieces) for power in (1, 2)]
    own = float(log_weight_scale(samples))
    log_scales, counts, first, second = devices.gather([own, len(samples), *sums]).T
    factors = np.exp(log_scales - log_scales.max())
    total, squares = factors @ first, factors**2 @ second
    if not squares > 0:
        return 0.0, int(counts.sum()), 0.0
    return float(np.exp(own - log_scales.max()) / total), int(counts.sum()), total**2 / squares


class HostStream:
    """Feeds batches from the host, so samples need not fit on the device or in memory."""

    def __init__(
        self,
        samples: Samples,
        batch_size: int | None = None,
        devices: Devices | None = None,
        progress: Progress | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.samples, self.batch_size, self.checkpoint = samples, batch_size, checkpoint
        self.devices, self.progress = devices or Devices(), progress or Progress()
        self.scale, self.n_samples, self.effective_size = weight_scale(samples, self.devices)
        self._resident: dict[Any, list[Any]] = {}

    def over(self, samples: Samples) -> "HostStream":
        """The same settings on other samples."""
        return HostStream(samples, self.batch_size, self.devices, self.progress, self.checkpoint)

    def rows_per_batch(self, width: int) -> int:
        """The number of rows in a batch, on all of this process's devices together."""
        count = self.devices.count
        m = -(-len(self.samples) // count)
        wanted = -(-self.batch_size // count) if self.batch_size else default_batch_size(width, m)
        return count * fitted_batch_size(wanted, m)

    def batches(self, columns: Columns, size: int, first: int = 0) -> Iterator[Any]:
        if len(self.samples) > 0:
            return host_batches(columns, size, self.scale, first)
        # A process may hold no rows of a subset, and must still give a total of the right shape.
        blank = columns.mapped(lambda column: (np.ones((1, *column[0].shape[1:])),))
        return host_batches(blank, size, 0.0, first)

    def _device_batches(self, columns: Columns, size: int, first: int) -> Iterator[Any]:
        """Like `batches`, but samples that need little device memory stay there between passes."""
        layout, batches = (size, *map(bool, columns)), self.batches(columns, size, first)
        entries = sum(piece.size for column in columns for piece in column or ())
        if self.devices.is_host or first or 8 * entries * working_dtype().itemsize > cache_bytes():
            yield from batches
        elif layout in self._resident:
            yield from self._resident[layout]
        else:
            placed, self._resident = [], {}
            for batch in batches:
                placed.append(self.devices.split(batch))
                yield placed[-1]
            self._resident = {layout: placed}

    def reduce(self, job: Pass, caches: dict[int, Any] | None = None) -> tuple[Any, dict[int, Any]]:
        """Run a pass. Return its total, and the caches for the next pass. `caches` is emptied."""
        checkpoint, devices, caches = self.checkpoint, self.devices, caches or {}
        if checkpoint and (record := checkpoint.load(job.label)):
            return tuple(record), {}
        size, m = self.rows_per_batch(job.width), len(self.samples)
        # A partial total is valid only for one process and one way of batching: a mesh adds an axis
        # to it, and the host may leave out its padding. So the record's name says which.
        layout = "host" if devices.is_host else devices.count if devices.mesh else "device"
        partial = f"{job.label} part {size} on {layout}"
        partial_store = None if devices.distributed else checkpoint
        first, total = 0, None
        if partial_store and (record := partial_store.load(partial)):
            first, total = int(record[0]), devices.split(tuple(record[1:]))

        batch_bytes = job.cache_width * working_dtype().itemsize * size // devices.count
        room = cache_bytes() // batch_bytes if batch_bytes else 0
        caches = {k: caches.pop(k) for k in list(caches)}
        if room:  # The old caches of later batches would be held beside a full budget of new ones.
            caches = {k: cache for k, cache in caches.items() if k < room}
        group, kept, pending = None, {}, collections.deque()
        batches = enumerate(self._device_batches(job.columns(self.samples), size, first), first)
        items, add = self._summation(job, ((batch, caches.pop(k, None)) for k, batch in batches))
        for k, item in enumerate(items, first):
            group, cache = add(group, item)
            if k < room:
                kept[k] = cache
            pending.append(group)
            if len(pending) > _QUEUED:
                jax.block_until_ready(pending.popleft())
            self.progress.show(job.label, min(m, (k + 1) * size), m)
            if (k + 1) % GROUP == 0:
                total, group = merge_totals(devices, job.merge, total, group), None
                if partial_store:
                    partial_store.store(partial, [k + 1, *total])

        total = devices.combine(merge_totals(devices, job.merge, total, group), job.merge)
        if checkpoint:
            checkpoint.store(job.label, total)
            checkpoint.discard(partial)
        return total, kept

    def _summation(self, job: Pass, rows: Iterator[Any]) -> tuple[Iterator[Any], Kernel]:
        """An item for each batch, and `add(total, item)`, which gives the new total and a cache."""
        devices, step = self.devices, _step(job.kernel, job.prepare)
        shared, start = devices.replicate(job.shared), devices.split(devices.each(job.start))

        def merge(total: Any, result: Any) -> Any:
            total = start if total is None else total
            return merge_totals(devices, job.merge, total, result[0]), result[1]

        def run(total: Any, rows: Any) -> Any:
            if total is None:
                shapes = jax.eval_shape(functools.partial(devices.run, step), shared, None, rows)[0]
                total = devices.split(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
            return devices.run(_adding_step(job.kernel, job.prepare), shared, total, rows)

        is_plain_sum = job.merge is operator.add and job.start is None
        if is_plain_sum and isinstance(job.kernel, Stage) and not devices.is_host:
            return map(devices.split, rows), run
        return devices.map(step, shared, rows, job.precompiled), merge


class TracedStream:
    """The same passes as `lax.scan`s, for use under `jit`, `grad` and `vmap`.

    The backward pass recomputes each batch. All that is stored for each sample is the batch caches
    and the `SAVED` results, as far as the budget goes.
    """

    def __init__(
        self, samples: Samples, batch_size: int | None = None, devices: Devices | None = None
    ) -> None:
        self.samples, self.batch_size, self.devices = samples, batch_size, devices or Devices()
        self.n_samples = len(samples)
        self._budget = cache_bytes()

    def _reserve(self, width: int) -> bool:
        """Reserve `width` numbers per sample from the cache budget. Return whether they fit."""
        size = width * working_dtype().itemsize * self.n_samples // self.devices.count
        fits = 0 < size <= self._budget
        self._budget -= size * fits
        return fits

    def reduce(self, job: Pass, caches: Any = None) -> tuple[Any, Any]:
        devices = self.devices
        size = self.batch_size or default_batch_size(job.width) * devices.count
        batches = stacked_batches(job.columns(self.samples), size, devices.count)
        keep = self._reserve(2 * job.cache_width)  # Each cache has a cotangent.
        names = [SAVED] if self._reserve(job.saved_width) else []

        @functools.partial(jax.checkpoint, policy=checkpoint_policies.save_only_these_names(*names))
        def evaluate(rows: Any) -> Any:
            part, cache = devices.run(_step(job.kernel, job.prepare), job.shared, None, rows)
            return part, (cache if keep else None)

        def accumulate(total: Any, rows: Any) -> Any:
            part, cache = evaluate(rows)
            return merge_totals(devices, job.merge, total, part), cache

        start = devices.each(job.start)
        if start is None:
            row = jax.tree.map(lambda stack: stack[0], (batches, caches))
            start = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, row)[0])
        total, caches = jax.lax.scan(accumulate, start, (batches, caches))
        return devices.combine(total, job.merge), caches


Stream = HostStream | TracedStream
