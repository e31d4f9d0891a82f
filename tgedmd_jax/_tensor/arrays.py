"""Helpers for the working precision, and for keeping small matrices on the host."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

Array = jax.Array | np.ndarray
F = TypeVar("F", bound=Callable[..., Any])


def working_dtype() -> np.dtype:
    """Float64 if JAX has it switched on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(working_dtype()).eps)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_traced(*trees: Any) -> bool:
    """Whether any of these values is a JAX tracer, or the caller runs under `jit`."""
    leaves = [*jax.tree.leaves(trees), jax.device_put(np.float32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def full_precision(function: F) -> F:
    """Make every matrix product in `function` use all bits; accelerators default to fewer."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def to_host(array: Array) -> Any:
    """Convert a small array to NumPy, unless it is traced.

    Use it for arrays whose size does not grow with the samples. Their shapes change with every
    rank, and on a device each operation would be compiled again for each shape.
    """
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def to_host_if_cpu(array: Array) -> Any:
    """Like `to_host` on a CPU. It is for a batch's rows, which should stay on an accelerator."""
    return to_host(array) if on_cpu() else array


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def threads_for(size: int) -> contextlib.AbstractContextManager[Any]:
    """A context that limits BLAS and LAPACK to one thread, if matrices of this `size` are small.

    More threads gain little there. They also spin between calls, on cores that batches need, and
    are tens of times slower on a machine that has other work.
    """
    if size > 1000:
        return contextlib.nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def namespace(*arrays: Any) -> Any:
    """NumPy if all these are NumPy's arrays or plain numbers, else `jax.numpy`."""
    return np if all(isinstance(each, np.ndarray | np.number | float) for each in arrays) else jnp


def lapack(array: Array) -> Any:
    """SciPy's linear algebra, or JAX's copy of it. NumPy's would turn float32 into float64."""
    return scipy.linalg if isinstance(array, np.ndarray) else jax.scipy.linalg


def eigh(matrix: Array) -> tuple[Any, Any]:
    """Eigenvalues in ascending order, and eigenvectors."""
    if isinstance(matrix, np.ndarray):
        return scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def run_ahead(results: Iterable[Any], count: int = 2) -> Iterator[Any]:
    """Yield the same results, but each only after `count` more have been dispatched.

    The device then has work queued while the host reads a result.
    """
    queue = collections.deque()
    for result in results:
        queue.append(result)
        if len(queue) > count:
            yield queue.popleft()
    yield from queue


def pad_to(array: Array, shape: tuple[int, ...]) -> Array:
    """Append zeros along each axis."""
    if array.shape == shape:
        return array
    widths = [(0, new - old) for old, new in zip(array.shape, shape, strict=True)]
    return namespace(array).pad(array, widths)


def placed(tree: Any) -> Any:
    """Put all the arrays on the device, in the working precision."""
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array, working_dtype())), tree)
