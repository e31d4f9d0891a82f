"""What an accelerator's route through the code costs besides arithmetic, counted on a CPU."""

import contextlib
import ctypes
import dataclasses
import time
import weakref
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import tgedmd_jax as tg
from tgedmd_jax._tensor.compilation import Stage

from . import workloads
from .measure import in_new_process, print_table, timed

_COMPILATION = "/jax/core/compile/backend_compile_duration"
_GETBUFFER, _AS_BUFFER = 1, 20  # CPython's number of that slot, and its place in a type object.


@dataclasses.dataclass
class Counts:
    """A round trip is a read of device arrays, or several with no compiled stage between them."""

    compilations: int = 0
    round_trips: int = 0
    bytes_to_device: int = 0
    bytes_to_host: int = 0
    compiled_seconds: float = 0


@contextlib.contextmanager
def _without_buffer_protocol(kind):
    """NumPy reads a CPU's array in place. Without this protocol it asks for a copy."""
    slot = ctypes.c_void_p.from_address(id(kind) + _AS_BUFFER * ctypes.sizeof(ctypes.c_void_p))
    getter = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)
    expected = getter(("PyType_GetSlot", ctypes.pythonapi))(kind, _GETBUFFER)
    table = slot.value
    if not table or ctypes.c_void_p.from_address(table).value != expected:
        raise RuntimeError("This Python lays out its types differently: reads cannot be counted.")
    slot.value = None
    try:
        yield
    finally:
        slot.value = table


@contextlib.contextmanager
def counting():
    """Take an accelerator's route, and count. Compiled code from the CPU's route must be cleared.

    Uploads are NumPy's arrays that reach a compiled stage, `device_put` or `jnp.asarray`.
    """
    counts, busy, kind = Counts(), True, type(jax.device_put(0))
    seen = weakref.WeakValueDictionary()

    def compiled(event, *_, **__):
        counts.compilations += event == _COMPILATION

    def uploading(function, runs=False):
        def wrapped(*args, **kwargs):
            nonlocal busy
            start, result = time.perf_counter(), function(*args, **kwargs)
            if all(isinstance(leaf, kind) for leaf in jax.tree.leaves(result)):
                jax.block_until_ready(result)
                counts.compiled_seconds += runs * (time.perf_counter() - start)
                arrays = (x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, np.ndarray))
                counts.bytes_to_device += sum(array.nbytes for array in arrays)
                busy |= runs
            return result

        return wrapped

    def read(array, value=kind._value.fget):
        nonlocal busy
        if id(array) not in seen:  # JAX keeps the host's copy.
            seen[id(array)] = array
            counts.bytes_to_host += array.nbytes
            counts.round_trips, busy = counts.round_trips + busy, False
        return value(array)

    jax.monitoring.register_event_duration_secs_listener(compiled)
    try:
        with (
            mock.patch.object(jax, "default_backend", lambda: "gpu"),
            mock.patch.object(jax, "device_put", uploading(jax.device_put)),
            mock.patch.object(jnp, "asarray", uploading(jnp.asarray)),
            mock.patch.object(Stage, "__call__", uploading(Stage.__call__, runs=True)),
            mock.patch.object(kind, "_value", property(read)),
            _without_buffer_protocol(kind),
        ):
            yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(compiled)


def _fit(solver):
    return lambda samples: tg.fit(tg.systems.LemonSlice().basis(), samples, solver)


def _learn(seed):
    basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1, 1, 5), 0.7)] * 2, [0, 1])
    key = jax.random.key(seed)
    return lambda samples: tg.learn(basis, samples, n_eigen=4, key=key, steps=50)


def _autofit(seed):
    key = jax.random.key(seed) if seed else None
    return lambda samples: tg.autofit(samples, key=key)


def _lagged(seed):
    """The points are put in an order in which they change sides about every fifty rows."""

    def call(samples):
        x = np.abs(samples.x)
        x[:, 0] *= (-1) ** np.cumsum(np.random.default_rng(seed).random(len(x)) < 0.02)
        return tg.autofit(tg.Samples(x))

    return call


# Each case makes a call, and a second one that differs a little. Both take the samples.
CASES = {
    "`GlobalSVD`, `tol=1e-3` and then `9e-4`": lambda: [
        _fit(tg.GlobalSVD(tol=tol)) for tol in (1e-3, 9e-4)
    ],
    "`Sweeps(4)`, and then at `max_rank=10`": lambda: [_fit(tg.Sweeps(4, r)) for r in (None, 10)],
    "`learn`, 50 steps, and then with another key": lambda: [_learn(seed) for seed in (0, 1)],
    "`autofit`, and then with another key": lambda: [_autofit(seed) for seed in (0, 1)],
    "time-lagged `autofit`, and then on other data": lambda: [_lagged(seed) for seed in (0, 1)],
}


def _count(name, m, x64=True):
    samples, row = tg.Samples(workloads.lemon_points(4, m), sigma=2**0.5), {"case": name}
    jax.config.update("jax_enable_x64", x64)
    first, second = CASES[name]()
    with counting() as counts:
        first(samples)
    with counting() as again:
        seconds = timed(lambda: second(samples))[0]
    row |= {"m": f"{m:,}", "compilations": counts.compilations, "second call": again.compilations}
    row |= {"round trips": counts.round_trips, "to the device (MB)": counts.bytes_to_device / 1e6}
    row |= {"to the host (MB)": counts.bytes_to_host / 1e6, "bits": 64 if x64 else 32}
    return row | {"compiled share of the second call": again.compiled_seconds / seconds}


def run(sizes=(2000, 100_000)):
    rows = [in_new_process(_count, name, m) for name in CASES for m in sizes]
    for name in filter(lambda name: "autofit" in name, CASES):
        rows += [in_new_process(_count, name, *each) for each in ((100_000, False), (10**6,))]
    print_table("An accelerator's route on the Lemon Slice, counted on a CPU", rows)
