"""Going through the samples a piece at a time, for results with a few numbers a row."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._basis.traced import Points, TracedBasis
from .._fit.model import Model, combined_cores, problem_with
from .._generator.contraction import Cores, derivatives
from .._generator.dirichlet import energy_density, energy_matrices
from .._generator.galerkin import contraction_width
from .._samples.batches import Columns, at_states, map_rows, row_batches
from .._samples.closures import ConvertedFunction, closure_convert
from .._samples.columns import concatenate
from .._samples.fields import sample_columns, shared_dynamics, weight_column
from .._samples.ito import Batch, Dynamics
from .._samples.samples import Samples
from .._tensor.blocks import padded_cores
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


def values_on(name: str, function: ConvertedFunction, piece: Samples) -> Float[np.ndarray, "b k"]:
    """A user's function at each row, flattened."""
    rows = map_rows(at_states, function, Columns(piece.trajectories), piece.dim)
    if not np.isfinite(rows).all():
        raise ValueError(f"`{name}` gives NaN or infinity at a sample. Make it finite at all.")
    return np.asarray(rows, float).reshape(len(piece), -1)


def density_batches(
    model: Model, samples: Samples, functions: Float[np.ndarray, "r n"]
) -> Iterator[tuple[Float[jax.Array, "b n"], Float[jax.Array, "b n"]]]:
    """These combinations f of the model's features on each batch, and ½∇f·a∇f there.

    For samples with a drift, the second array holds Lf instead. Both stay on the device.
    """
    return _batches(_density_kernel, model, samples, functions)


def energy_batches(
    model: Model, samples: Samples, functions: Float[np.ndarray, "r n"]
) -> Iterator[tuple[Float[jax.Array, "b n"], Float[jax.Array, "b n *n"]]]:
    """`density_batches` with ½∇f·a∇g for all pairs of the functions, unless there is a drift."""
    kernel = _density_kernel if samples.has_drift else _matrix_kernel
    return _batches(kernel, model, samples, functions)


def _batches(
    kernel: Any, model: Model, samples: Samples, functions: Float[np.ndarray, "r n"]
) -> Iterator[Any]:
    problem, cores = problem_with(model, samples), padded_cores(combined_cores(model, functions))
    shared = (problem.basis, shared_dynamics(samples), cores, np.zeros(functions.shape[1], "f4"))
    width = contraction_width(problem, cores)
    return row_batches(problem.basis.program(kernel), shared, sample_columns(samples), width)


@compiled("form", "n")
def _leading(form: Any, n: int, value: jax.Array, channels: jax.Array, points: Points) -> Any:
    """The results of the first n functions, so that the host need not read the padding."""
    channels = channels[..., :n]
    other = form(points.covariance, channels) if points.drift is None else channels[:, 0]
    return value[:, :n], other


def _row_kernel(form: Any, shared: tuple[TracedBasis, Dynamics, Cores, Any], batch: Batch) -> Any:
    basis, dynamics, cores, wanted = shared
    points = basis.points(dynamics, batch)
    return _leading(form, len(wanted), *derivatives(basis, cores, points), points)


_density_kernel = functools.partial(_row_kernel, energy_density)
_matrix_kernel = functools.partial(_row_kernel, energy_matrices)


def map_trajectories(function: Callable[[Any], Any], result: Any) -> Any:
    """Apply `function` to what `evaluate` gave: an array, or one for each trajectory."""
    return [function(part) for part in result] if isinstance(result, list) else function(result)
