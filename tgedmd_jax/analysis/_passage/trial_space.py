"""Functions that vanish on given sets, as one more mode on the model's tensor train.

Smooth features cannot vanish on a set, nor follow the kink that a solution has at its edge. So each
is multiplied by a ramp that rises from 0 at the edge to 1 a thin layer away. Wider ramps, times the
slowest few features, make up for what the thin one distorts.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis.basis import TensorBasis
from ..._basis.traced import TracedBasis
from ..._fit.model import Model, combined_cores
from ..._samples.closures import ConvertedFunction
from ..._tensor.arrays import working_dtype
from ..._tensor.train import TensorTrain

N_WIDTHS = 6
_FEW = 5  # The constant and the slowest features, which the wider ramps multiply.
CONSTANT, LIFT, FIRST_TRIAL = 0, 1, 2  # Columns of the extended model.


class _WithConstant(eqx.Module):
    mode: Callable[..., Any]

    def __call__(self, t: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ones(1, t.dtype), jnp.asarray(self.mode(t), t.dtype)])


class _WithLevels(eqx.Module):
    descriptor: ConvertedFunction | None
    levels: tuple[ConvertedFunction, ...]

    def __call__(self, x: jax.Array) -> jax.Array:
        y = x if self.descriptor is None else self.descriptor(x)
        return jnp.concatenate([y.reshape(-1), *(level(x).reshape(1) for level in self.levels)])


class _Ramps(eqx.Module):
    """Of the sets' levels: 1, the lift, the product of the thinnest ramps, and wider products.

    The lift is 1 on the last set, 0 on any other, and 0 beyond the thin layer.
    """

    widths: Float[jax.Array, "sets widths"]

    def __call__(self, levels: Float[jax.Array, "sets"]) -> Float[jax.Array, "k"]:
        ramps = 1 - (1 - jnp.clip(levels[:, None] / self.widths, 0, 1)) ** 2
        other = ramps[::-1, 0] if len(ramps) == 2 else jnp.ones(1, levels.dtype)
        inside = other[-1] * (1 - ramps[-1, 0])
        total = inside + ramps[-1, 0]
        lift = inside / jnp.where(total > 0, total, 1)
        thinnest = ramps[0, 0] * other[0]
        wider = (ramps[:, 1:] * other[:, None]).reshape(-1)
        return jnp.concatenate([jnp.stack([jnp.ones_like(lift), lift, thinnest]), wider])


def trial_model(
    model: Model,
    basis: TracedBasis,
    vectors: Float[np.ndarray, "r n"],
    levels: Sequence[ConvertedFunction],
    widths: Float[np.ndarray, "sets widths"],
) -> tuple[Model, slice]:
    """A model whose features are 1, the lift, the trial functions, and last η·vectors; and where
    the trial functions are. A reversible model has no use for the last, and leaves them out.

    In the trial functions the exact constant replaces the first vector, the stationary one.
    """
    cores = []
    for k, core in enumerate(map(np.asarray, combined_cores(model, vectors))):
        # Index 0 of every rank carries the exact constant.
        cores.append(np.pad(core, ((int(k > 0), 0), (1, 0), (1, 0))))
        cores[-1][0, 0, 0] = 1
    n, n_ramps = vectors.shape[1] + 1, 3 + widths[:, 1:].size
    factors = [0, *range(2, n)]
    products = [(0, 0), (0, 1), *((i, 2) for i in factors)]
    products += [(i, ramp) for ramp in range(3, n_ramps) for i in factors[:_FEW]]
    trial = slice(FIRST_TRIAL, len(products))
    products += [] if model.reversible else [(i, 0) for i in range(1, n)]
    last = np.zeros((n, n_ramps, len(products)), working_dtype())
    last[(*np.transpose(products), np.arange(len(products)))] = 1

    size = model.dim if basis.descriptor is None else int(np.prod(basis.descriptor.shape))
    modes = [*map(_WithConstant, model.basis.modes), _Ramps(jnp.asarray(widths))]
    coords = [*(model.basis.coords or range(size)), range(size, size + len(levels))]
    functions = TensorBasis(modes, coords, _WithLevels(basis.descriptor, tuple(levels)))
    return dataclasses.replace(model, basis=functions, train=TensorTrain([*cores, last])), trial
