"""Keeping JAX off the accelerator, whose memory the simulation needs."""

import contextlib
import threading
from collections.abc import Iterator

import jax
from jax._src.xla_bridge import backends_are_initialized
from jax.extend.backend import clear_backends

_LOCK = threading.RLock()  # One export must not stop JAX while another uses it.


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Compute on the CPU, and leave JAX as it was found.

    JAX starts all its platforms at its first operation, whichever device that is meant for. So if
    it has not started, it is started with the CPU alone, and is stopped again afterwards. The
    caller's own first operation then finds the accelerator as usual.
    """
    with _LOCK:
        if backends_are_initialized() or jax.distributed.is_initialized():
            with jax.default_device(_cpu()):
                yield
            return
        platforms = jax.config.values["jax_platforms"]
        jax.config.update("jax_platforms", "cpu")
        try:
            with jax.default_device("cpu"):
                yield
        finally:
            jax.config.update("jax_platforms", platforms)
            clear_backends()


def _cpu() -> object:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The caller has started JAX without the CPU.
        return jax.config.values["jax_default_device"]
