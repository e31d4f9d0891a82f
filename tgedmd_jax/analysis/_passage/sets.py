"""Sets of states, each given by a level function that is negative inside it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._samples.closures import ConvertedFunction
from ..._samples.samples import Samples
from ..._tensor.arrays import working_dtype
from .._rows import of_one_state, pieces, values_on

_LOOKED_AT = 200_000
_FEWEST = 100  # Samples in the thinnest layer. A ramp that no sample sees would be a free jump.
_HOW = (
    "Pass a function of one state that is negative inside the set and passes through zero at its "
    "edge: `x[0] - 1` for x[0] < 1, `jnp.maximum` of two for an intersection, or `states.core(i)`."
)


def level_function(name: str, function: Callable[..., Any], dim: int) -> ConvertedFunction:
    if not callable(function):
        raise TypeError(f"`{name}` is a {type(function).__name__}. {_HOW}")
    level = of_one_state(name, function, dim)
    state = jax.ShapeDtypeStruct((dim,), working_dtype())
    result = jax.eval_shape(lambda x: jnp.asarray(function(x)), state)
    if result.dtype.kind != "f" or result.size != 1:
        raise TypeError(f"`{name}` returns {result.dtype} of shape {result.shape}. {_HOW}")
    return level


def layer_widths(
    levels: Mapping[str, ConvertedFunction], samples: Samples, rank: int, count: int
) -> Float[np.ndarray, "sets count"]:
    """Levels below which lie ever more of the samples outside the sets, from few to all."""
    outside, inside = [], np.zeros(len(levels))
    names = " and ".join(f"`{name}`" for name in levels)
    step = -(-len(samples) // _LOOKED_AT)
    for piece, weights in pieces(samples):
        values = np.hstack([values_on(name, level, piece) for name, level in levels.items()])
        values = values[weights > 0]
        if ((values < 0).sum(axis=1) > 1).any():
            raise ValueError(f"{names} overlap. Shrink one set.")
        inside += (values <= 0).sum(axis=0)
        outside.append(values[(values > 0).all(axis=1)][::step])
    values = np.concatenate(outside)
    for name, found in zip(levels, inside, strict=True):
        if found == 0:
            raise ValueError(f"No sample lies in `{name}`. Enlarge it. {_HOW}")
    if len(values) * step < _FEWEST:
        raise ValueError(
            f"Only {len(values) * step} samples lie outside {names}, too few to solve anything "
            "there. Pass smaller sets or more samples."
        )
    thinnest = np.clip((_FEWEST + 4 * rank) / (len(values) * step), 0.002, 0.3)
    widths = np.quantile(values, np.geomspace(thinnest, 1, count), axis=0).T
    for name, column, row in zip(levels, values.T, widths, strict=True):
        if column.min() == row[-1]:
            raise ValueError(f"`{name}` jumps at the edge of its set. {_HOW}")
    return widths
