"""How many samples a slow function's rate rests on, and where they are missing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._fit.model import Model
from ..._samples.samples import Samples
from ..._tensor.arrays import working_dtype
from ..._tensor.compilation import compiled
from ..._validation.errors import effective_count
from ...analysis._rows import density_batches
from ...analysis._table import empty_table, fill_table
from ..settings import FEWEST_ON_BARRIER, N_SHORT_BLOCKS

_SLICES, _NAMED = 5, 3


class Support(NamedTuple):
    """For each of n functions of unit variance.

    Attributes:
        rates: the Dirichlet form on the samples.
        counts: how many samples that rests on.
        headroom: how much longer log t gets if the function is refitted across its barrier.
        shores: the rows on either side of the largest jump in its values.
    """

    rates: Float[np.ndarray, "n"]
    counts: Float[np.ndarray, "n"]
    headroom: Float[np.ndarray, "n"]
    shores: Int[np.ndarray, "n 2"]

    def place(self, i: int, importance: Float[np.ndarray, "d"], samples: Samples) -> str:
        """The shores of function i, in the coordinates that carry it."""
        order = np.argsort(-importance)[:_NAMED]
        order = np.sort(order[importance[order] >= importance.max() / 10])
        states = (np.asarray(samples[row : row + 1].x)[0] for row in self.shores[i].tolist())
        first, second = (
            ", ".join(f"{samples.names[j]} = {x[j]:.3g}" for j in order) for x in states
        )
        return f"between ({first}) and ({second})"


@compiled()
def _support(values: jax.Array, densities: jax.Array, weights: Float[jax.Array, "m"]) -> Any:
    def of_one(rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        f, parts = rows[0], weights * rows[1]
        block_of_row = jnp.arange(len(f)) // -(-len(f) // N_SHORT_BLOCKS)
        blocks = effective_count(jax.ops.segment_sum(parts, block_of_row, N_SHORT_BLOCKS))
        # A row without weight takes the place of the heaviest, so that it bridges no gap.
        rows_used = jnp.where(weights > 0, jnp.arange(len(f)), jnp.argmax(weights))
        order = jnp.argsort(f[rows_used])
        levels, own = f[rows_used][order], weights[order]
        jumps = -jnp.diff(levels) * jnp.cumsum(own * (levels - own @ levels))[:-1]
        # Each count is misled in its own way: that of the Dirichlet form where the function is flat
        # at all samples, or they belong to one slow crossing; that of the jumps by light samples.
        blocks = jnp.where(blocks < FEWEST_ON_BARRIER / 2, blocks, jnp.inf)
        count = jnp.minimum(effective_count(parts), blocks)
        count = jnp.minimum(count, 2 * effective_count(jumps) - 1)
        # Slices with equal shares in the variance are resistors in series, and should cost alike.
        slices = (_SLICES * jnp.cumsum(jnp.pad(jumps, (1, 0))) / jumps.sum()).astype(jnp.int32)
        spent = jax.ops.segment_sum(parts[order], slices.clip(0, _SLICES - 1), _SLICES)
        spent = spent / spent.sum() + 0.5 / count  # A slice may just have missed a sample.
        shores = rows_used[order][jnp.argmax(jumps) + jnp.arange(2)]
        return parts.sum(), count, jnp.log(spent.mean() * (1 / spent).mean()), shores

    return jax.lax.map(of_one, (values.T, densities.T))


def support_of(model: Model, samples: Samples, functions: Float[np.ndarray, "r n"]) -> Support:
    """The support of these combinations of the model's features, on samples with no drift."""
    tables = tuple(empty_table(len(samples), functions.shape[1], exact=True) for _ in range(2))
    values, densities = fill_table(tables, density_batches(model, samples, functions))
    weights = np.asarray(samples.weights / len(samples), working_dtype())
    *numbers, shores = _support(values, densities, weights)
    rates, counts, headroom = (np.nan_to_num(np.asarray(each, float)) for each in numbers)
    return Support(rates.clip(1e-300), counts, headroom, np.asarray(shores))
