"""Sharding. Each device works on its own rows, and only totals are ever exchanged."""

import contextlib
import dataclasses
import functools
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.core
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._tensor.arrays import on_cpu, pad_to, to_host
from .._tensor.compilation import precompile
from .._tensor.workers import map_in_workers
from .exchange import all_gather, all_merge

Kernel = Callable[..., Any]
_ROWS, _ALL = PartitionSpec("samples"), PartitionSpec()


class OtherProcessError(RuntimeError):
    """Another process of the job met an error."""


@functools.lru_cache(maxsize=64)
def _shard_kernel(kernel: Kernel, mesh: Mesh) -> Kernel:
    def on_device(shared: Any, totals: Any, rows: Any) -> Any:
        totals, rows = kernel(shared, jax.tree.map(lambda total: total[0], totals), rows)
        return jax.tree.map(lambda total: total[None], totals), rows

    specs = {"in_specs": (_ALL, _ROWS, _ROWS), "out_specs": _ROWS}
    return jax.jit(jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs))


@dataclasses.dataclass(frozen=True)
class Devices:
    """This process's devices in the user's mesh.

    Processes communicate only in `gather` and `combine`. So they need not stay synchronised within
    a pass, and their numbers of samples may differ.
    """

    mesh: Mesh | None = None
    distributed: bool = False

    @staticmethod
    def of(mesh: Any) -> "Devices":
        if mesh is None:
            return Devices()
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"`mesh` is a {type(mesh).__name__}. Pass a `jax.sharding.Mesh`, such as "
                "`jax.make_mesh((jax.device_count(),), ('samples',))`."
            )
        processes = {device.process_index for device in mesh.devices.flat}
        if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
            raise ValueError(
                "`mesh` spans only some processes. Use devices of this process alone, or of all."
            )
        return Devices(Mesh(np.array(mesh.local_devices), ("samples",)), len(processes) > 1)

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def is_host(self) -> bool:
        """Whether batches and totals stay NumPy's arrays: on a CPU without a mesh."""
        return self.mesh is None and on_cpu()

    @property
    def index(self) -> int:
        """This process's place in `gather`."""
        return jax.process_index() if self.distributed else 0

    @property
    def is_first(self) -> bool:
        """Whether this is the one process that writes and reports."""
        return self.index == 0

    def replicate(self, tree: Any) -> Any:
        """Copy each leaf to all devices, unless it is already there."""
        wanted = None if self.mesh is None else NamedSharding(self.mesh, _ALL)

        def place(leaf: Any) -> Any:
            there = isinstance(leaf, jax.Array) and (wanted is None or leaf.sharding == wanted)
            return leaf if there else jax.device_put(leaf, wanted)

        return jax.tree.map(place, tree)

    def split(self, rows: Any) -> Any:
        return jax.device_put(rows, None if self.mesh is None else NamedSharding(self.mesh, _ROWS))

    def on_first(self, tree: Any) -> Any:
        """The whole of each leaf on one device, for work that cannot be shared out."""
        return jax.device_put(tree, None if self.mesh is None else self.mesh.devices.flat[0])

    @property
    def local(self) -> "Devices":
        """These devices, for work that each process does by itself."""
        return Devices(self.mesh)

    def each(self, total: Any) -> Any:
        """A copy of `total` for each device to add to."""
        if self.mesh is None:
            return total
        return jax.tree.map(lambda array: array[None].repeat(self.count, axis=0), total)

    def run(self, kernel: Kernel, shared: Any, totals: Any, rows: Any) -> tuple[Any, Any]:
        """`kernel(shared, totals, rows) -> (totals, rows)` on each device's own totals and rows."""
        kernel = kernel if self.mesh is None else _shard_kernel(kernel, self.mesh)
        return kernel(shared, totals, rows)

    def map(
        self, kernel: Kernel, shared: Any, batches: Iterable[Any], precompiled: bool = True
    ) -> Iterator[Any]:
        """Apply `run` to each batch in turn, with no totals. The first may `precompile` it."""

        def one(rows: Any) -> tuple[Any, Any]:
            return self.run(kernel, shared, None, rows)

        def precompile_for(rows: Any) -> Any:
            precompile(kernel, shared, None, rows)
            return rows

        if self.mesh is not None:
            return map(one, map(self.split, batches))
        # A CPU reads NumPy's arrays in place.
        batches = iter(batches) if on_cpu() else map(self.split, batches)
        first = map(precompile_for, itertools.islice(batches, 1)) if precompiled else ()
        return map_in_workers(one, itertools.chain(first, batches))

    def gather(self, array: Any) -> np.ndarray:
        """Every process's array along a new first axis, bit for bit in any precision."""
        array = np.asarray(array)
        return all_gather(array) if self.distributed else array[None]

    def gather_rows(self, rows: np.ndarray) -> list[np.ndarray]:
        """Every process's array, where their lengths may differ."""
        lengths = self.gather(len(rows))
        padded = pad_to(rows, (max(1, int(lengths.max())), *rows.shape[1:]))
        return [each[:length] for each, length in zip(self.gather(padded), lengths, strict=True)]

    def gather_json(self, value: Any) -> list[Any]:
        """Every process's text, numbers, or lists and dictionaries of them."""
        octets = np.frombuffer(json.dumps(value).encode(), np.uint8)
        return [json.loads(each.tobytes()) for each in self.gather_rows(octets)]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Make an error on one process an error on all. The work inside must not call `gather`."""
        try:
            yield
        except (OSError, TypeError, ValueError) as error:
            self.gather_json(str(error))
            raise
        for k, message in enumerate(self.gather_json(None)):
            if message is not None:
                raise OtherProcessError(f"Process {k} failed: {message}")

    def combine(self, totals: Any, merge: Callable[[Any, Any], Any]) -> Any:
        """Merge the devices' totals, and then the processes'. All processes get the same bits."""

        leaves, structure = jax.tree.flatten(jax.tree.map(to_host, totals))
        if self.mesh is not None:
            leaves = [functools.reduce(merge, list(leaf)) for leaf in leaves]
        return jax.tree.unflatten(
            structure, all_merge(leaves, merge) if self.distributed else leaves
        )
