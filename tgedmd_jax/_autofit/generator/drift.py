"""With a drift: the space in which the generator's own eigenfunctions have the least residual.

A current can carry the slowest functions of the Dirichlet form into others. There is no variational
principle to choose a space by, but an eigenfunction has no residual Lf − κf.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._execution.resident import ResidentStream
from ..._generator.contraction import derivatives
from ..._samples.fields import without_drift
from ..._samples.ito import Batch
from ..._tensor.spectral import general_spectrum
from ..._validation.forms import sample_forms, sample_sums
from ..found import Space, problem_of
from ..settings import AS_SLOW


def _kernel(shared: Any, batch: Batch, _: None) -> Any:
    """The mean products of the functions f and Lf."""
    basis, dynamics, cores = shared
    value, generator = derivatives(basis, cores, basis.points(dynamics, batch))
    rows = jnp.hstack([value, generator[:, 0]])
    return (rows.T @ (batch.weights[:, None] * rows),), None


def least_residual(
    spaces: Sequence[Space], rows: ResidentStream, wanted: Float[np.ndarray, "n"]
) -> tuple[Space, Float[np.ndarray, "n"]]:
    """The best number of leading functions of the best space, and the scatter of log t among them.

    The functions are orthonormal. Smooth functions have small residuals even if they miss a
    barrier, so under the Dirichlet form they must have nearly the `wanted` rates, or the first
    space's.
    """
    plain = rows.over(without_drift(rows.samples))
    forms = [sample_forms(problem_of(s.basis, plain), s.cores, "rates").energy for s in spaces]
    trials, n = [], len(wanted)
    wanted = np.maximum(wanted, np.linalg.eigvalsh(forms[0])[1 : 1 + n])
    for space, form in zip(spaces, forms, strict=True):
        (sums,) = sample_sums(problem_of(space.basis, rows), space.cores, "residuals", _kernel)
        products = sums.reshape(2, space.size, 2, space.size)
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
