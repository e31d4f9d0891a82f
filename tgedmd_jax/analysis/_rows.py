"""Going through the samples a piece at a time, for results with a few numbers a row."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._samples.batches import Columns, map_rows
from .._samples.closures import ConvertedFunction, closure_convert
from .._samples.columns import concatenate
from .._samples.ito import Batch
from .._samples.samples import Samples, weight_column
from .._tensor.compilation import compiled

_PIECE = 2**18


def pieces(samples: Samples) -> Iterator[tuple[Samples, Float[np.ndarray, "b"]]]:
    """Consecutive views of the samples, with weights that sum to one over all of them."""
    given = weight_column(samples)
    total = len(samples) if given is None else sum(float(np.sum(part)) for part in given)
    for start in range(0, len(samples), _PIECE):
        piece = samples[start : start + _PIECE]
        weights = weight_column(piece)
        weights = np.ones(len(piece)) if weights is None else np.array(concatenate(weights))
        yield piece, weights / total


def of_one_state(name: str, function: Callable[..., Any], dim: int) -> ConvertedFunction:
    if not callable(function):
        raise TypeError(f"`{name}` is a {type(function).__name__}. Pass a function of one state.")
    return closure_convert(function, (dim,), name, "Write it with `jax.numpy`, for one state.")


@compiled()
def _apply(function: ConvertedFunction, batch: Batch) -> jax.Array:
    return jax.vmap(function)(batch.x)


def values_on(name: str, function: ConvertedFunction, piece: Samples) -> Float[np.ndarray, "b k"]:
    """A user's function at each row, flattened."""
    rows = map_rows(_apply, function, Columns(piece.trajectories), piece.dim)
    if not np.isfinite(rows).all():
        raise ValueError(f"`{name}` gives NaN or infinity at a sample. Make it finite at all.")
    return np.asarray(rows, float).reshape(len(piece), -1)


def map_trajectories(function: Callable[[Any], Any], result: Any) -> Any:
    """Apply `function` to what `evaluate` gave: an array, or one for each trajectory."""
    return [function(part) for part in result] if isinstance(result, list) else function(result)
