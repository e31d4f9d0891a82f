"""Threads that run several batches at once on a CPU, where one batch cannot use many cores."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from .arrays import on_cpu
from .compilation import with_these_settings

T = TypeVar("T")
R = TypeVar("R")
_MOST_WORKERS = 8  # Each holds a batch in memory, and all share the interpreter.


def _worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    debugging = jax.config.values["jax_disable_jit"] or jax.config.values["jax_debug_nans"]
    if not cores or cores == 1 or debugging or not on_cpu():
        return 1
    return min(_MOST_WORKERS, cores + 1)  # One is often waiting, for XLA or the interpreter.


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "tgedmd")


def map_in_workers(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Like `map`, in order, but in parallel threads. On an accelerator it is the plain `map`."""
    items, workers = iter(items), _worker_count()
    first = list(itertools.islice(items, 2))
    if workers == 1 or len(first) < 2:
        yield from map(function, itertools.chain(first, items))
        return
    run = with_these_settings(lambda item: jax.block_until_ready(function(item)))
    pool, pending = _pool(workers), collections.deque[Future[R]]()
    try:
        for item in itertools.chain(first, items):
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])
