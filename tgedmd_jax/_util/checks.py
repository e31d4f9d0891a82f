"""Checks of users' arguments, with errors that say what is wrong and how to fix it."""

import functools
import math
import numbers
import os
from pathlib import Path
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._tensor.arrays import Array, F, working_dtype

CHUNK_ENTRIES = 2**20


class DegenerateError(ValueError):
    """The basis is not finite on the samples, or its functions are linearly dependent.

    `learn` catches this error and returns to an earlier basis.
    """


class FactorisationError(DegenerateError):
    """LAPACK could not factorise a matrix."""


def explain_linalg_errors(function: F) -> F:
    """Replace LAPACK's error by one that gives the likely cause and how to fix it."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except np.linalg.LinAlgError as error:
            raise FactorisationError(
                "The functions that were kept are linearly dependent on these samples, within the "
                f"precision ({working_dtype()}). Raise `tol` or `rtol`, ask for lower ranks or "
                "fewer states, or add samples."
            ) from error

    return cast(F, wrapped)


def real_array(name: str, value: Any) -> Array:
    """Convert `value` to a real array, without a copy or a change of type if none is needed."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Drop those rows, or fill them in.")
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not a rectangular array of numbers ({error}). Give every row the same "
            "length and drop columns of text; pass trajectories as a list of arrays."
        ) from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        kind = array.dtype if hasattr(value, "dtype") else type(value).__name__
        raise TypeError(f"`{name}` must hold real numbers, but got {kind}. Pass an array of them.")
    return array


def first_non_finite(array: Array) -> int | None:
    """The first row with a NaN or an entry that is infinite in the working precision."""
    if not isinstance(array, np.ndarray) or array.dtype.kind in "iub" or array.size == 0:
        return None
    largest = float(np.finfo(working_dtype()).max)
    step = max(1, CHUNK_ENTRIES * len(array) // array.size)
    for start in range(0, len(array), step):
        chunk = array[start : start + step]
        entries = chunk.reshape(-1).astype(np.result_type(chunk, np.float32), copy=False)
        if not np.sqrt(float(np.einsum("i,i", entries, entries))) <= largest:  # One quick look.
            good = (np.abs(chunk.astype(float)) <= largest).reshape(len(chunk), -1).all(axis=1)
            if not good.all():
                return start + int(np.argmin(good))
    return None


def finite_array(name: str, value: Any) -> Array:
    """Convert a small parameter to a finite array in the working precision."""
    array = real_array(name, value)
    if first_non_finite(array.reshape(-1)) is not None:
        raise ValueError(f"`{name}` has a NaN or an infinity. Pass finite numbers.")
    return array.astype(working_dtype())


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, Array) and value.ndim == 0 and not isinstance(value, jax.core.Tracer):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but got {value!r}. Pass a Python int.")
    number = int(value)
    if number < least or (most is not None and number > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"`{name}` is {number}, which is out of range. Pass a number {bounds}.")
    return number


def number_between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    array = real_array(name, value)
    if array.ndim != 0 or not low < array < high:
        bounds = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"`{name}` is {value!r}. Pass one finite number {bounds}.")
    return float(array)


@jax.jit
def _bits(key: Any) -> jax.Array:
    return jax.random.bits(key, (2,), np.uint32)


def seed_from_key(key: Any) -> list[int]:
    """Turn a JAX key into a seed for NumPy's random generators."""
    try:
        return np.asarray(_bits(key)).tolist()
    except (TypeError, ValueError):
        raise TypeError(f"`key` is {key!r}. Pass one key, such as `jax.random.key(0)`.") from None


def device_memory() -> int:
    """Bytes that one device can hold: an accelerator's limit, or else the host's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_memory()


def host_memory() -> int:
    """Bytes that this machine or container has."""
    if not hasattr(os, "sysconf"):  # Windows
        return 2**35
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.is_file() else ""
    return min(total, int(text)) if text.isdigit() else total


def require_memory(entries: int, what: str, mend: str) -> None:
    """Refuse, before allocating, work that needs more numbers at once than a device holds."""
    needed, available = entries * working_dtype().itemsize, device_memory()
    if needed > available:
        amount = f"about {needed / 1e9:.3g} GB" if needed < 1e24 else "over 10¹⁵ GB"
        raise ValueError(
            f"{what} needs {amount} of memory, and the device has {available / 1e9:.3g} GB. {mend}"
        )
