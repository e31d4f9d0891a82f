"""Checks that warn when the result of a fit is probably wrong."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from .._basis.basis import TensorBasis
from .._basis.families import BSplines, Fourier, PeriodicGaussians
from .._basis.traced import TracedBasis
from .._generator.problem import Problem
from .._samples.batches import Columns, map_rows
from .._samples.ito import Batch
from .._tensor.arrays import Array, epsilon, full_precision, threads_for, to_host, working_dtype
from .model import Model

NEAR_ZERO = 0.05  # The largest acceptable stationary eigenvalue, relative to the slowest rate.
NOISY = 0.05  # The share of a slow eigenfunction that may be rounding error.


def _variables(basis: TracedBasis, batch: Batch) -> jax.Array:
    return basis.variables(batch.x)


def basis_diagnostics(basis: TensorBasis, problem: Problem) -> Iterator[str]:
    """Yield a warning for modes that do not suit the data or the estimator."""
    angular = [
        k
        for k, mode in enumerate(basis.modes)
        if isinstance(mode, PeriodicGaussians)
        or (isinstance(mode, Fourier) and math.isclose(mode.period, 2 * math.pi))
    ]
    if angular:
        few = problem.samples[:: -(-len(problem.samples) // 1024)]
        y = map_rows(_variables, problem.basis, Columns(few.trajectories), few.dim)
        for k in angular:
            reach = np.abs(y[:, problem.basis.reads[k]]).max()
            reach = np.abs(np.asarray(getattr(basis.modes[k], "centers", 0))).max(initial=reach)
            if reach > 6 * math.pi:
                yield (
                    f"`modes[{k}]` has period 2π, but its inputs or centres reach {reach:.4g} "
                    "and look like degrees. Convert angles, and their noise, to radians."
                )
                break
    for k, mode in enumerate(basis.modes if problem.samples.has_drift else ()):
        linear = isinstance(mode, BSplines) and mode.degree == 1
        if linear or getattr(mode, "activation", None) is jax.nn.relu:
            yield (
                f"`modes[{k}]` has kinks, whose second derivative the general estimator cannot "
                "see. Use a smooth mode (tanh, not relu; splines of degree 2 or more), or "
                "`reversible=True`."
            )
            break


@full_precision
def rounding_share(model: Model) -> Float[Array, ""]:
    """The largest share of rounding error in one of the slowest eigenfunctions.

    Dividing by small singular values magnifies that error.
    """
    last, vectors = to_host(model.train.cores[-1]), to_host(model.eigenvectors)[:, :4]
    with threads_for(len(vectors)):
        coefficients = (
            last.reshape(-1, len(vectors)) @ vectors * to_host(model.singular_values[-1])[0]
        )
    return epsilon() * (abs(coefficients) ** 2).sum(axis=0).max() ** 0.5


def model_diagnostics(model: Model, effective_size: float) -> Iterator[str]:
    """Yield a warning for impossible eigenvalues, or a rank that the samples cannot support."""
    eigenvalues = np.asarray(model.eigenvalues)
    rates, rank = -np.real(eigenvalues), len(eigenvalues)
    rounding = 4 * epsilon() * np.abs(eigenvalues).max()
    decaying = rates[1:][rates[1:] > rounding]
    margin = max(rounding, NEAR_ZERO * (decaying[0] if decaying.size else 0))
    if rates[0] < -margin or (rank > 1 and rates[1] < -rounding):
        check = "the sign of `drift`" if model.lag is None else "that the runs are in equilibrium"
        yield (
            f"An eigenvalue has a clearly positive real part, {-rates[0]:.3g}, which no generator "
            f"has. Check {check}, truncate more, add samples, or pass `reversible=True` "
            "if the system is reversible."
        )
    elif rank > 1 and rates[0] > margin:
        yield (
            f"The first eigenvalue, {-rates[0]:.3g}, is not near zero compared with the second, "
            f"{-rates[1]:.3g}: the subspace lacks the constant, and the timescales are too short. "
            "Truncate less, give the modes `constant=True`, or use `tg.Sweeps` in many dimensions."
        )
    elif rank > 1 and rates[1] <= rounding:
        yield (
            f"The second eigenvalue, {-rates[1]:.3g}, is zero within the precision "
            f"({working_dtype()}), so t₁ is not reliable. Check that the samples connect all "
            "states and that the noise reaches every coordinate."
        )
    if rank == 1:
        yield "The subspace has rank 1, and so no timescales. Truncate less, or add functions."
    if 3 * rank > effective_size or 4 * rank > model.n_samples:
        yield (
            f"The rank, {rank}, is close to the effective sample size, {effective_size:.0f}, so "
            "slow processes may be spurious. Lower the rank or add samples, and check the "
            "timescales on other samples with `eigenvalues_on`."
        )
    if model.singular_values and rounding_share(model) > NOISY:
        yield (
            f"A slow eigenfunction is largely rounding error: the tolerance is below what the "
            f"precision ({working_dtype()}) resolves. Raise `tol` or `rtol`, or lower the ranks."
        )
