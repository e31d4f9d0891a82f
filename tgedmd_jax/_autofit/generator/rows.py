"""What the generator's search and its verdict need to know of a model's slow functions."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._basis.traced import TracedBasis
from ..._fit.model import Model, combined_cores, problem_with
from ..._generator.contraction import Cores, derivatives
from ..._generator.dirichlet import energy_density
from ..._generator.galerkin import contraction_width
from ..._samples.batches import map_rows
from ..._samples.ito import Batch, Dynamics
from ..._samples.samples import Samples, sample_columns, shared_dynamics, without_drift
from ..._tensor.blocks import padded_cores
from ..._tensor.compilation import compiled


@compiled()
def _densities(covariance: jax.Array, gradient: jax.Array) -> jax.Array:
    return energy_density(covariance, gradient)


def _row_kernel(shared: tuple[TracedBasis, Dynamics, Cores], batch: Batch) -> Any:
    basis, dynamics, cores = shared
    points = basis.points(dynamics, batch)
    value, gradient = derivatives(basis, cores, points)
    return value, _densities(points.covariance, gradient)


def prepared(
    model: Model, samples: Samples, functions: Float[np.ndarray, "r n"]
) -> tuple[Any, Any, int]:
    problem = problem_with(model, without_drift(samples))
    cores = padded_cores(combined_cores(model, functions))
    return (
        problem,
        (problem.basis, shared_dynamics(problem.samples), cores),
        contraction_width(problem, cores),
    )


def values_and_densities(
    model: Model, samples: Samples, functions: Float[np.ndarray, "r n"]
) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, "m n"]]:
    """These combinations f of the model's features, and ½∇f·a∇f, at each sample."""
    problem, shared, width = prepared(model, samples, functions)
    value, density = map_rows(_row_kernel, shared, sample_columns(problem.samples), width)
    return value[:, : functions.shape[1]], density[:, : functions.shape[1]]
