"""Mass and stiffness of a few functions at many lags, from their values along the trajectories."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._fit.model import Model, value_batches
from ..._generator.galerkin import generator_eigenvalues
from ..._preprocess.pairing import Pairing, require_real_time, weighted_pairs
from ..._samples.clock import read_clock
from ..._samples.fields import has_unbiased_weights
from ..._samples.samples import Samples
from ..._tensor.arrays import epsilon, working_dtype
from ..._tensor.compilation import compiled
from ..._tensor.whitening import padded_whitening
from ..._validation.errors import replicates
from ..._validation.forms import Forms
from .._states.subspace import slow_span
from .._table import empty_table, fill_table

N_BLOCKS = 20  # Enough for Student's t, and long against any timescale that is well sampled.
DECAYED = 2.5  # In timescales. At a longer lag, under a tenth of a process's correlation is left.
_MOST_ROWS = 2**15  # A longer block is summed in parts, which bounds the memory of its products.
# Functions at every frame. Several arrays count as their columns side by side, without a copy.
_Values = Float[jax.Array, "m k"] | tuple[Float[jax.Array, "m _"], ...]


class LaggedSums:
    """Pairs the frames of one set of samples at any lag."""

    def __init__(self, samples: Samples, reversible: bool) -> None:
        require_real_time(samples)
        self.reversible = reversible
        self.samples, self.clock = samples, read_clock(samples.trajectories, samples.times)
        self._reweighted: dict[int, Pairing] = {}  # Their weights are dear to estimate again.

    def pairing(self, lag: int) -> Pairing:
        if lag in self._reweighted:
            return self._reweighted[lag]
        found = weighted_pairs(self.samples, lag, self.clock, self.reversible)
        if has_unbiased_weights(self.samples):
            self._reweighted[lag] = found
        return found

    def ladder(self) -> Iterator[Pairing]:
        """The lags 1, 2, 5, 10, …, while they leave a quarter of the pairs and fit in a block."""
        most, fault = 0, None
        for lag in (step * 10**power for power in itertools.count() for step in (1, 2, 5)):
            if lag > max(2, len(self.samples) // N_BLOCKS):
                break
            try:
                pairing = self.pairing(lag)
            except ValueError as error:  # This lag does not suit the spacings or the lengths.
                fault = fault or error
                continue
            most = max(most, len(pairing.weights))
            if 4 * len(pairing.weights) < most:
                break
            yield pairing
        if not most and fault:
            raise fault

    def forms(self, values: _Values, pairing: Pairing, reversible: bool) -> Forms:
        """Each block's forms of 1 and of these functions, whose weights sum to one in all."""
        parts = N_BLOCKS * -(-len(self.samples) // (N_BLOCKS * _MOST_ROWS))
        size = parts * -(-len(self.samples) // parts)
        later, weights = np.zeros(size, np.int32), np.zeros(size, working_dtype())
        later[pairing.pairs.first] = pairing.pairs.second
        weights[pairing.pairs.first] = pairing.weights / np.sum(pairing.weights)
        sums = _block_sums(values, later.reshape(parts, -1), weights.reshape(parts, -1))
        sums = np.asarray(sums, float).reshape(N_BLOCKS, -1, *sums.shape[1:])
        mass, cross, squares = sums.sum(axis=1).swapaxes(0, 1)
        if reversible:
            return Forms(mass + (cross + cross.mT + squares) / 2, squares / (2 * pairing.time))
        return Forms(mass, -cross / pairing.time)

    def rates(
        self, values: Float[jax.Array, "m k"], pairing: Pairing, reversible: bool
    ) -> Float[np.ndarray, "1+blocks k"]:
        """The implied rates, slowest first: of all blocks, and then without each."""
        forms = Forms(*map(replicates, self.forms(values, pairing, reversible)))
        return implied_rates(forms, pairing.time, reversible)


def by_lag(found: dict[int, tuple[float, np.ndarray]]) -> tuple[np.ndarray, ...]:
    """The lags in ascending order, their times and their rates, from the last two at each lag."""
    lags = sorted(found)
    return np.array(lags), *(np.array([found[lag][k] for lag in lags]) for k in (0, 1))


@compiled()
def _block_sums(
    values: _Values, later: Int[jax.Array, "blocks b"], weights: jax.Array
) -> Float[jax.Array, "blocks 3 1+k 1+k"]:
    """The weighted sums of ffᵀ, fΔfᵀ and ΔfΔfᵀ."""

    def with_constant(rows: jax.Array) -> jax.Array:
        parts = [jnp.take(each, rows, axis=0, mode="clip") for each in jax.tree.leaves(values)]
        taken = jnp.hstack(parts).astype(weights.dtype)
        return jnp.pad(taken, ((0, 0), (1, 0)), constant_values=1)

    def of_block(rows: Any) -> jax.Array:
        first, second = map(with_constant, (rows[0] + jnp.arange(later.shape[1]), rows[1]))
        change = second - first
        left, moved = ((each * rows[2][:, None]).T for each in (first, change))
        return jnp.stack([left @ first, left @ change, moved @ change])

    return jax.lax.map(of_block, (jnp.arange(len(later)) * later.shape[1], later, weights))


def centred(forms: Forms) -> Forms:
    """The covariances and the stiffness of all functions after the first, which is 1."""
    mass, energy = (matrix / forms.mass[..., :1, :1].clip(1e-300) for matrix in forms)
    means = mass[..., 1:, :1]
    covariance = mass[..., 1:, 1:] - means * means.mT
    return Forms(covariance, energy[..., 1:, 1:] - means * energy[..., :1, 1:])


def implied_rates(forms: Forms, lag_time: float, reversible: bool) -> Float[np.ndarray, "... k"]:
    """−Re κ of the functions after the constant, in ascending order."""
    mass, energy = centred(forms)
    # A function that does not vary on these frames then counts as one that decays at once.
    floor = 100 * epsilon() * np.abs(mass).max() * np.eye(mass.shape[-1]) + 1e-300
    white = padded_whitening(mass + floor)
    matrix = white.mT @ (energy + floor / lag_time) @ white
    values = np.linalg.eigvalsh(matrix) if reversible else np.linalg.eigvals(matrix) + 0j
    rates = np.sort(-np.real(generator_eigenvalues(-values, lag_time)), axis=-1)
    return rates.clip(epsilon() / lag_time)


def slow_values(model: Model, samples: Samples, n: int) -> Float[jax.Array, "m k"]:
    """Real functions that span the slowest n eigenfunctions, less the stationary one.

    There is one more where n would split a conjugate pair.
    """
    return frame_values(model, samples, slow_span(model, n)[:, 1:])


def frame_values(
    model: Model, samples: Samples, functions: Float[np.ndarray, "r k"]
) -> Float[jax.Array, "m k"]:
    """These combinations of the model's features at every frame."""
    table = empty_table(len(samples), functions.shape[1])
    return fill_table(table, value_batches(model, samples, functions))
