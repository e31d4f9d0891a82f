"""Exchange of arrays between processes, bit for bit in any precision, through one device each."""

import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_EACH = PartitionSpec("processes")

Routes = tuple[tuple[int, int], ...]  # Pairs of a sender and a receiver.


@functools.cache
def _mesh() -> Mesh:
    firsts = [jax.local_devices(process_index=k)[0] for k in range(jax.process_count())]
    return Mesh(np.array(firsts), ("processes",))


@functools.cache
def _collective(routes: Routes | None) -> Callable[[jax.Array], jax.Array]:
    def on_device(octets: jax.Array) -> jax.Array:
        if routes is None:
            return jax.lax.all_gather(octets, "processes", tiled=True)
        return jax.lax.ppermute(octets, "processes", routes)

    return jax.jit(jax.shard_map(on_device, mesh=_mesh(), in_specs=_EACH, out_specs=_EACH))


def _exchange(message: bytes, size: int, routes: Routes | None = None) -> np.ndarray:
    """A row of `size` bytes from every process, or from the one that `routes` sends here."""
    step = max(1024, 1 << (size // 8).bit_length())  # Few sizes, and so few compilations.
    octets = np.frombuffer(message.ljust(-(-max(1, size) // step) * step, b"\0"), np.uint8)
    whole = jax.make_array_from_process_local_data(NamedSharding(_mesh(), _EACH), octets[None])
    return np.asarray(_collective(routes)(whole).addressable_data(0))[:, :size]


def all_gather(array: np.ndarray) -> np.ndarray:
    """Every process's array, all of one shape, along a new first axis."""
    octets = np.array(_exchange(array.tobytes(), array.nbytes))
    return octets.view(array.dtype).reshape(len(octets), *array.shape)


def send(arrays: Sequence[np.ndarray], routes: Routes) -> list[np.ndarray] | None:
    """Send the arrays along `routes`. Return those that this process receives, or None."""
    index, buffer = jax.process_index(), io.BytesIO()
    for array in [np.array(len(arrays)), *arrays] if index in dict(routes) else ():
        np.save(buffer, array, allow_pickle=False)
    size = int(all_gather(np.array(buffer.tell(), np.int64)).max())
    received = io.BytesIO(_exchange(buffer.getvalue(), size, routes).tobytes())
    if index not in dict(routes).values():
        return None
    return [np.load(received, allow_pickle=False) for _ in range(np.load(received))]


def _levels() -> list[Routes]:
    """The routes up a binary tree of the processes, whose root is the first."""
    count = jax.process_count()
    gaps = [1 << level for level in range((count - 1).bit_length())]
    return [tuple((k, k - gap) for k in range(gap, count, 2 * gap)) for gap in gaps]


def from_first(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """The first process's arrays, on every process. What the others pass is ignored."""
    for routes in reversed(_levels()):
        arrays = send(arrays, tuple((parent, child) for child, parent in routes)) or arrays
    return arrays


def all_merge(arrays: list[np.ndarray], merge: Callable[[Any, Any], Any]) -> list[np.ndarray]:
    """Merge up a binary tree, in the order of the processes, and hand the result back down.

    `merge` need not be a sum, and no process ever holds more than two totals.
    """
    for routes in _levels():
        if (others := send(arrays, routes)) is not None:
            arrays = [np.asarray(merge(*pair)) for pair in zip(arrays, others, strict=True)]
    return from_first(arrays)
