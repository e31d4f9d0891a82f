"""With a drift: the space in which the generator's own eigenfunctions have the least residual.

A current can carry the slowest functions of the Dirichlet form into others. There is no variational
principle to choose a space by, but an eigenfunction has no residual Lf − κf.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis.traced import trace_basis
from ..._execution.stream import HostStream, Pass
from ..._generator.contraction import derivatives
from ..._generator.galerkin import contraction_width
from ..._generator.problem import Problem
from ..._samples.ito import Batch
from ..._samples.samples import Samples, shared_dynamics, without_drift
from ..._tensor.spectral import general_spectrum
from ..._validation.forms import sample_forms
from ..found import Space
from ..settings import AS_SLOW


def _kernel(shared: Any, batch: Batch, _: None) -> Any:
    basis, dynamics, cores = shared
    value, generator = derivatives(basis, cores, basis.points(dynamics, batch))
    rows = jnp.hstack([value, generator[:, 0]])
    return (rows.T @ (batch.weights[:, None] * rows),), None


def _products(space: Space, samples: Samples) -> Float[np.ndarray, "2 r 2 r"]:
    """The mean products of the functions f and Lf."""
    problem = Problem(trace_basis(space.basis, samples.dim), HostStream(samples))
    shared = (problem.basis, shared_dynamics(samples), space.cores)
    job = Pass("residuals", _kernel, shared, contraction_width(problem, space.cores), dynamics=True)
    return np.asarray(problem.reduce(job)[0][0], float).reshape(2 * (2, space.size))


def _dirichlet_form(space: Space, samples: Samples) -> Float[np.ndarray, "r r"]:
    problem = Problem(trace_basis(space.basis, samples.dim), HostStream(without_drift(samples)))
    return sample_forms(problem, space.cores, "rates").energy


def least_residual(
    spaces: Sequence[Space], samples: Samples, wanted: Float[np.ndarray, "n"]
) -> tuple[Space, Float[np.ndarray, "n"]]:
    """The best number of leading functions of the best space, and the scatter of log t among them.

    The functions are orthonormal. Smooth functions have small residuals even if they miss a
    barrier, so under the Dirichlet form they must have nearly the `wanted` rates, or the first
    space's.
    """
    forms = [_dirichlet_form(space, samples) for space in spaces]
    trials, n = [], len(wanted)
    wanted = np.maximum(wanted, np.linalg.eigvalsh(forms[0])[1 : 1 + n])
    for space, form in zip(spaces, forms, strict=True):
        products = _products(space, samples)
        for size in range(1 + n, 1 + space.size):
            if (AS_SLOW * np.linalg.eigvalsh(form[:size, :size])[1 : 1 + n] > wanted).any():
                continue
            own = products[:, 1:size, :, 1:size]
            values, vectors = (np.asarray(each)[..., :n] for each in general_spectrum(own[0, :, 1]))
            errors = np.stack([-values * vectors, vectors])
            residuals = np.einsum("ain,aibj,bjn->n", errors.conj(), own, errors, optimize=True)
            rates = (-np.real(values)).clip(1e-150)
            trials.append((np.log(1e-3 + np.abs(residuals) / rates**2).sum(), space, size, rates))
    (_, space, size, rates), *others = sorted(trials, key=lambda trial: trial[0])
    scatter = np.abs(np.log([each[-1] / rates for each in others[:4]] or [np.ones(n)])).max(axis=0)
    return space._replace(cores=[*space.cores[:-1], space.cores[-1][..., :size]]), scatter
