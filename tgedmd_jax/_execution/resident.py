"""Samples that stay on the devices, for work that makes many short passes over a bounded set."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._samples.batches import Columns
from .._samples.descriptors import descriptor_width, trace_descriptor
from .._samples.fields import (
    as_variables,
    noise_width,
    sample_columns,
    shared_dynamics,
    with_columns,
)
from .._samples.ito import Batch, projected_rows
from .._samples.samples import Samples
from .._tensor.arrays import working_dtype
from .._tensor.compilation import compiled
from .devices import Devices, Kernel
from .stream import HostStream, merge_totals

_JOINED = 32  # A program that joins more batches than this is slow to compile.


class ResidentStream(HostStream):
    """Each trajectory of its samples is one batch, which lies on the devices.

    Only the weights stay on the host. A subset is therefore a change of weights: it copies nothing
    and compiles nothing, and passes skip the batches that have no weight.
    """

    @staticmethod
    def of(samples: Samples, batches: Iterable[Batch], devices: Devices) -> "ResidentStream":
        """These batches of `samples`, which all have one size."""
        placed = [
            devices.split(batch._replace(weights=None))._replace(weights=batch.weights)
            for batch in batches
        ]
        return ResidentStream(with_columns(samples, _columns(placed)), devices=devices)

    @property
    def weights(self) -> Float[np.ndarray, "batches b"]:
        """The weights, which sum to one."""
        return self.scale * np.stack(sample_columns(self.samples).weights or ())

    def over(self, samples: Samples) -> "ResidentStream":
        return ResidentStream(samples, devices=self.devices)

    def with_weights(self, weights: Float[np.ndarray, "batches b"]) -> "ResidentStream":
        columns = sample_columns(self.samples)._replace(weights=tuple(weights))
        return self.over(with_columns(self.samples, columns))

    def rows_per_batch(self, width: int) -> int:
        return self.samples.lengths[0]

    def batches(self, columns: Columns, size: int = 0, first: int = 0) -> Iterator[Batch]:
        for k, weights in enumerate(self.weights.astype(working_dtype())):
            pieces: Any = (column and column[k] for column in columns)
            yield Batch(*pieces)._replace(weights=weights)

    def _device_batches(self, columns: Columns, size: int, first: int) -> Iterator[Batch]:
        batches = list(self.batches(columns))
        return iter([batch for batch in batches if batch.weights.any()] or batches[:1])

    def sum_joined(self, kernel: Callable[[Any, Batch], Any], shared: Any) -> Any:
        """The sum of `kernel(shared, batch)` over a few long batches, for a large result."""
        batches, total = self.batches(sample_columns(self.samples)), None
        groups = iter(lambda: tuple(itertools.islice(batches, _JOINED)), ())
        for part, _ in self.devices.map(_on_joined(kernel), self.devices.replicate(shared), groups):
            total = merge_totals(self.devices, operator.add, total, part)
        return self.devices.combine(total, operator.add)


def _columns(batches: Iterable[Batch]) -> Columns:
    columns: Any = (None if pieces[0] is None else pieces for pieces in zip(*batches, strict=True))
    return Columns(*columns)


def joined(batches: Iterable[Any]) -> Any:
    """The rows of all these batches as one."""
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *batches)


@functools.cache
def _on_joined(kernel: Callable[[Any, Batch], Any]) -> Kernel:
    return compiled()(lambda shared, _, batches: (kernel(shared, joined(batches)), None))


def _project(shared: Any, _: None, batch: Batch) -> tuple[None, Batch]:
    return None, projected_rows(shared, batch)


def projected(stream: HostStream, xi: Callable[..., Any]) -> ResidentStream:
    """`Samples.project`, whose result stays on the devices."""
    samples, devices = stream.samples, stream.devices
    descriptor = trace_descriptor(xi, samples.dim, "xi")
    size = stream.rows_per_batch(descriptor_width(descriptor, samples.dim) + noise_width(samples))
    weights = []

    def batches() -> Iterator[Batch]:
        for batch in stream.batches(sample_columns(samples), size):
            weights.append(np.asarray(batch.weights, float))
            yield batch

    shared = devices.replicate((descriptor, shared_dynamics(samples)))
    found = [rows for _, rows in devices.map(_project, shared, batches(), precompiled=False)]
    columns = _columns(found)._replace(weights=tuple(weights))
    return ResidentStream(as_variables(with_columns(samples, columns), columns), devices=devices)
