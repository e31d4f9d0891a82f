"""The explicit cores of ∇Ψ and LΨ. `fit` contracts the same cores without forming them."""

from typing import Any

import jax
import jax.numpy as jnp

from .._basis.basis import TensorBasis
from .._basis.traced import TracedBasis, trace_basis
from .._samples.batches import stacked_batches
from .._samples.columns import concatenate, require_finite, state_column
from .._samples.fields import sample_columns, shared_dynamics
from .._samples.ito import Batch, Dynamics, value_and_jacobian
from .._samples.samples import Samples, require_samples
from .._tensor.arrays import working_dtype
from .._tensor.blocks import flux
from .._tensor.compilation import compiled
from .._tensor.train import TensorTrain
from .._util.checks import require_memory
from .contraction import jets_of


@compiled()
def _gradient_cores(basis: TracedBasis, x: jax.Array) -> TensorTrain:
    def at(x: jax.Array) -> TensorTrain:
        identity, cores = jnp.eye(len(x) + 1), []
        for mode in basis.modes:

            def psi(x: jax.Array, mode: Any = mode) -> jax.Array:
                return mode(basis.variables(x[None])[0, mode.columns])

            core = identity[:, None, :] * psi(x)[None, :, None]
            cores.append(core.at[0, :, 1:].set(value_and_jacobian(psi, x)[1]))
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][:, :, 1:]
        return TensorTrain([*cores, identity[1:, 1:, None]])

    return jax.vmap(at)(x)


@compiled()
def _generator_cores(basis: TracedBasis, dynamics: Dynamics, batches: Batch) -> TensorTrain:
    points = basis.points(dynamics, jax.tree.map(lambda stack: stack[0], batches))
    jets = jets_of(basis, points)
    slopes = [
        jnp.zeros((*points.y.shape, jet.shape[2])).at[:, mode.columns].set(jet[:, 1:-1])
        for mode, jet in zip(basis.modes, jets, strict=True)
    ]
    fluxes = [flux(points.covariance, slope) for slope in slopes]
    terms = ([jet[:, 0] for jet in jets], [jet[:, -1] for jet in jets], fluxes, slopes)
    return jax.vmap(TensorTrain.from_terms)(*terms)


def _require_room(basis: TracedBasis, m: int, rank: int) -> None:
    entries = 2 * m * rank**2 * sum(basis.sizes)
    require_memory(entries, f"The explicit train for {m:,} samples", "Pass fewer `samples`.")


def gradient_train(basis: TensorBasis, samples: Any) -> TensorTrain:
    """Build ∇Ψ at each sample, as a tensor train of rank d + 1: the paper's Corollary 3.5.

    Args:
        basis: the product basis Ψ. Even if it has a descriptor, the gradient is taken in the d
            original coordinates.
        samples: `Samples`, or an array (m, d) of points.

    Returns:
        A train whose cores have a leading axis over samples. Its `full()` has shape
        (m, n_1, …, n_p, d).

    Example:
        The gradient of x·y at (2, 3):

        >>> train = tg.gradient_train(tg.TensorBasis([tg.Monomials(1)] * 2), np.array([[2.0, 3.0]]))
        >>> print(train.full()[0, 1, 1])
        [3. 2.]
    """
    column = samples.trajectories if isinstance(samples, Samples) else state_column(samples)
    require_finite("x", column)
    traced = trace_basis(basis, column[0].shape[1])
    _require_room(traced, sum(map(len, column)), traced.dim + 1)
    return _gradient_cores(traced, jnp.asarray(concatenate(column), working_dtype()))


def generator_train(basis: TensorBasis, samples: Samples) -> TensorTrain:
    """Build LΨ at each sample, as a tensor train of rank D + 2: the paper's Corollary 3.8.

    D is the number of variables that the modes read. Where the paper has g = h = ∇ψ σ, these cores
    have g = ∇ψ a and h = ∇ψ. That gives the same tensor, and needs no square root of a.

    Args:
        basis: the product basis Ψ.
        samples: `Samples` that have a drift.

    Returns:
        A train whose cores have a leading axis over samples. Its `full()` has shape
        (m, n_1, …, n_p).

    Example:
        For dX = −X dt + √2 dW, L maps 1, x and x² to 0, −x and 2 − 2x²:

        >>> samples = tg.Samples(np.array([3.0]), covariance=2, drift=lambda x: -x)
        >>> print(tg.generator_train(tg.TensorBasis([tg.Monomials(2)]), samples).full())
        [[  0.  -3. -16.]]
    """
    require_samples(samples)
    if not samples.has_drift:
        raise ValueError("`samples` has no drift, which LΨ needs. Pass `drift` to `Samples`.")
    traced = trace_basis(basis, samples.dim)
    _require_room(traced, len(samples), len(traced.used) + 2)
    return _generator_cores(
        traced, shared_dynamics(samples), stacked_batches(sample_columns(samples), len(samples))
    )
