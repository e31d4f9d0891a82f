"""A model's functions at every frame, evaluated once for analyses that read them many times."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._basis.basis import TensorBasis
from .._fit.estimate import Estimate, model_of
from .._fit.model import Model, evaluate
from .._samples.samples import Samples, has_unbiased_weights, with_states
from .._tensor.arrays import Array, working_dtype
from .._tensor.train import TensorTrain

_PIECE = 2**18
_MOST_EXACT = 2**21  # With more frames, the sampling error is over 10⁴ times that of float32.
_MOST_FEATURES = 32  # A table of more would take more memory than its uses are worth.


def empty_table(m: int, k: int) -> Float[np.ndarray, "m k"]:
    """Room for functions of unit norm. Their sums are taken in the working precision."""
    return np.empty((m, k), working_dtype() if m <= _MOST_EXACT else np.float32)


def fill_table(
    table: Float[np.ndarray, "m k"],
    function: Callable[[Samples], Float[Array, "b k"]],
    samples: Samples,
) -> Float[np.ndarray, "m k"]:
    """The table, with the function's values written into it a piece at a time."""
    for start in range(0, len(samples), _PIECE):
        table[start : start + _PIECE] = function(samples[start : start + _PIECE])
    return table


class Tabulated(NamedTuple):
    """A result, and samples on which it has the values that the original has on the frames."""

    result: Model | Estimate
    samples: Samples

    @property
    def model(self) -> Model:
        return model_of(self.result)


def _identity(features: Float[jax.Array, "r"]) -> Float[jax.Array, "r"]:
    return features


def tabulate(result: Model | Estimate, samples: Samples) -> Tabulated:
    """Make a time-lagged model's features the coordinates, so that it costs little to evaluate.

    The originals are returned where an analysis needs more than those values: the generator
    differentiates them, and the weights from `reweight` are estimated again from the coordinates.
    """
    model = model_of(result)
    rank = model.ranks[-1]
    if model.lag is None or rank > _MOST_FEATURES or has_unbiased_weights(samples):
        return Tabulated(result, samples)
    table = empty_table(len(samples), rank)
    fill_table(table, lambda piece: evaluate(model, piece, None), samples)
    basis = TensorBasis([_identity], [tuple(range(rank))])
    train = TensorTrain([jax.device_put(np.eye(rank, dtype=working_dtype())[None])])
    model = dataclasses.replace(model, basis=basis, train=train, dim=rank)
    result = dataclasses.replace(result, model=model) if isinstance(result, Estimate) else model
    return Tabulated(result, with_states(samples, table))
