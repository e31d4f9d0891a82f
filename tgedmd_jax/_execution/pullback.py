"""Reverse-mode derivatives of a sum over samples that are fed from the host."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax

from .._samples.ito import Batch
from .._tensor.compilation import compiled
from .devices import Kernel
from .stream import HostStream, Pass, Stream


@functools.cache
def _pullback(kernel: Kernel) -> Kernel:
    @compiled()
    def pull_back(shared: Any, batch: Batch, _: None) -> Any:
        numbers, indices, fixed, cotangent = shared

        def part(numbers: Any) -> Any:
            return kernel((eqx.combine(numbers, indices), fixed), batch, None)[0]

        return jax.vjp(part, numbers)[1](cotangent)[0], None

    return pull_back


def differentiable_total(stream: Stream, job: Pass) -> Any:
    """The total of `job`, differentiable in the first entry of the pair `job.shared`.

    For a `HostStream`, the gradient is a second pass over the samples. So its memory does not grow
    with the samples, and it works across processes, which one `jit` around everything would not.
    """
    if not isinstance(stream, HostStream):
        return stream.reduce(job)[0]
    moving, fixed = job.shared
    numbers, indices = eqx.partition(moving, eqx.is_inexact_array)

    def forward(numbers: Any) -> Any:
        shared = (eqx.combine(numbers, indices), fixed)
        return stream.reduce(dataclasses.replace(job, shared=shared))[0]

    def backward(numbers: Any, cotangent: Any) -> Any:
        shared = (numbers, indices, fixed, cotangent)
        second = dataclasses.replace(job, kernel=_pullback(job.kernel), shared=shared)
        return (stream.reduce(second)[0],)

    total = jax.custom_vjp(forward)
    total.defvjp(lambda numbers: (forward(numbers), numbers), backward)
    return total(numbers)
