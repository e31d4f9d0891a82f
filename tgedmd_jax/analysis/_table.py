"""A model's functions at every frame, evaluated once for analyses that read them many times."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._basis.basis import TensorBasis
from .._fit.estimate import Estimate, model_of
from .._fit.model import Model, value_batches
from .._samples.fields import has_unbiased_weights, with_states
from .._samples.samples import Samples
from .._tensor.arrays import threads_for, working_dtype
from .._tensor.compilation import compiled
from .._tensor.train import TensorTrain

_MOST_EXACT = 2**16  # More frames are kept in float32, whose rounding averages out over them.
_MOST_FEATURES = 32  # A table of more would take more memory than its uses are worth.


def empty_table(m: int, k: int, exact: bool = False) -> Float[jax.Array, "m k"]:
    """Room on the device for functions of unit norm. Their sums are in the working precision."""
    return jax.device_put(np.zeros((m, k), working_dtype() if exact or m <= _MOST_EXACT else "f4"))


@compiled(donated=("table",))
def _written(table: Any, rows: Int[jax.Array, "b"], values: Any) -> Any:
    def write(whole: jax.Array, part: jax.Array) -> jax.Array:
        return whole.at[rows].set(part[:, : whole.shape[1]].astype(whole.dtype), mode="drop")

    return jax.tree.map(write, table, values)


def fill_table(table: Any, batches: Iterable[Any], rows: Int[np.ndarray, "k"] | None = None) -> Any:
    """The tables with these batches in these rows, by default in all. The old ones are used up."""
    m = len(jax.tree.leaves(table)[0])
    rows = np.arange(m, dtype=np.int32) if rows is None else rows.astype(np.int32)
    with threads_for(0):  # The batches take all cores.
        for k, batch in enumerate(batches):
            size = len(jax.tree.leaves(batch)[0])
            own = rows[k * size : (k + 1) * size]
            table = _written(table, np.pad(own, (0, size - len(own)), constant_values=m), batch)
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
    table = fill_table(empty_table(len(samples), rank), value_batches(model, samples, None))
    basis = TensorBasis([_identity], [tuple(range(rank))])
    train = TensorTrain([jax.device_put(np.eye(rank, dtype=working_dtype())[None])])
    model = dataclasses.replace(model, basis=basis, train=train, dim=rank)
    result = dataclasses.replace(result, model=model) if isinstance(result, Estimate) else model
    return Tabulated(result, with_states(samples, np.asarray(table)))
