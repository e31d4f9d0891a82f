"""Timing, memory and tables."""

import concurrent.futures
import gc
import multiprocessing
import threading
import time
import warnings
from pathlib import Path

import jax
import numpy as np


def timed(function, *args):
    """Seconds until the result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def steady(function, *args, repeats=3):
    """The median time once everything is compiled, and the result."""
    function(*args)
    runs = [timed(function, *args) for _ in range(repeats)]
    return float(np.median([seconds for seconds, _ in runs])), runs[0][1]


def in_turn(*functions, rounds):
    """Each function's median time. Taking turns, they meet the same load on a shared machine."""
    return np.median([[timed(function)[0] for function in functions] for _ in range(rounds)], 0)


class PeakMemory:
    """The most GB that this process held, without the pages of mapped files. NaN but on Linux."""

    def __enter__(self):
        self.gigabytes, self._done = np.nan, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self):
        status = Path("/proc/self/status")
        while status.exists():
            kibibytes = int(status.read_text().split("RssAnon:")[1].split()[0])
            self.gigabytes = np.fmax(self.gigabytes, kibibytes * 1024e-9)
            if self._done.wait(0.02):
                return

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()


def _configured(x64, function, args):
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    gc.collect()  # The imports have made one due, and it would fall into the first timing.
    return function(*args)


def in_new_process(function, *args, x64=True):
    """One process at a time holds the device, and each starts with nothing compiled."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_configured, x64, function, args).result()


def print_table(title, rows):
    """Rows are dictionaries from column names to text or numbers."""

    def text(value):
        if isinstance(value, float):
            return "–" if np.isnan(value) else f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        return str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([text(row.get(name, "–")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print(f"| {' | '.join(map(str.ljust, line, widths))} |", flush=True)


def listed(numbers):
    return ", ".join(f"{number:.3g}" for number in np.asarray(numbers).real)
