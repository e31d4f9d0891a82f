"""Functions that map a state to a few variables."""

import numpy as np

from .closures import ConvertedFunction, closure_convert
from .ito import DIRECTIONS_AT_ONCE

USE_JAX = "Write it with `jax.numpy`, for one state"


def descriptor_width(descriptor: ConvertedFunction, dim: int) -> int:
    return 2 * dim * (int(np.prod(descriptor.shape)) + DIRECTIONS_AT_ONCE) + descriptor.width


def trace_descriptor(descriptor: object, dim: int, name: str) -> ConvertedFunction:
    if not callable(descriptor):
        raise TypeError(f"`{name}` is not callable. Pass a function of one state.")
    mend = f"{USE_JAX}, and check that `x` has a row for each sample and is not transposed."
    traced = closure_convert(descriptor, (dim,), name, mend)
    if len(traced.shape) > 1 or 0 in traced.shape:
        raise ValueError(f"`{name}` returns shape {traced.shape}. Return a vector for one state.")
    return traced
