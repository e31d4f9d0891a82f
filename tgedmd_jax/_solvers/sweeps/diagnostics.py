"""Signs that the subspace which the sweeps found gives wrong timescales."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._generator.contraction import Cores, derivatives, jets_of
from ..._generator.problem import Problem
from ..._samples.ito import Batch
from ..._tensor.arrays import pad_to, working_dtype
from ..._tensor.blocks import padded_cores
from ..._tensor.compilation import compiled
from ..._tensor.whitening import DEPENDENT, whitening
from ..._validation.forms import Forms, sample_sums
from ..base import Report
from .kernels import N_FOLDS, TRAINING

_MOST_SHIFT = 1.5  # The factor by which further functions may change a rate of a general system.


def sweep_diagnostics(report: Report, forms: Forms) -> Iterator[str]:
    if not report.converged:
        yield (
            f"`Sweeps` was still improving after {report.sweeps} sweeps, so the timescales may be "
            "too short. Raise `max_sweeps`."
        )
    # How far the held-out rates may be off by chance, from the scatter between training folds.
    mass, energy = (np.einsum("fii->fi", matrix)[:, 1:] for matrix in forms.part(TRAINING))
    scatter = (energy / energy.mean(axis=0) - mass / mass.mean(axis=0)).std(axis=0, ddof=1)
    error = scatter * np.sqrt(1 / len(mass) + 1 / (N_FOLDS - len(mass)))
    training, held_out = np.asarray([report.training_timescales, report.held_out_timescales])
    allowed = np.exp(np.clip(3 * error, np.log(1.25), np.log(2)))
    apart = ~((training < allowed * held_out) & (held_out < allowed * training))
    if apart.any():
        i = int(np.argmax(apart))
        yield (
            f"The training and held-out timescales disagree: t{i + 1} is {training[i]:.3g} on the "
            f"samples that chose the subspace, and {held_out[i]:.3g} on the others. Add samples, "
            "or use smoother modes or a lower `max_rank`."
        )


@compiled()
def _wider_moments(
    value: jax.Array, image: jax.Array, jets: Any, extras: Any, weights: jax.Array
) -> Any:
    more = [jet @ extra for jet, extra in zip(jets, extras, strict=True)]
    value = jnp.hstack([value, *(jet[:, 0] for jet in more)])
    image = jnp.hstack([image[:, 0], *(jet[:, -1] for jet in more)])
    return (value * weights[:, None]).T @ value, (value * weights[:, None]).T @ image


def _kernel(shared: Any, batch: Batch, _: None) -> Any:
    basis, dynamics, cores, extras = shared
    points = basis.points(dynamics, batch)
    jets = jets_of(basis, points)
    value, image = derivatives(basis, cores, points, jets)
    return _wider_moments(value, image, jets, extras, points.weights), None


def _rates(mass: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    white = whitening(mass, atol=DEPENDENT)
    return np.sort(-np.real(np.linalg.eigvals(white.T @ stiffness @ white)))


def invariance_diagnostics(
    problem: Problem, cores: Cores, transforms: list[np.ndarray]
) -> Iterator[str]:
    """The Dirichlet form is blind to circulation, which may carry slow functions into fast ones.

    Then the rates change when each mode's smoothest function joins the subspace.
    """
    n, cores = cores[-1].shape[2], padded_cores(cores)
    extras = [pad_to(each[:, 1:2], (len(each), 1)).astype(working_dtype()) for each in transforms]
    mass, stiffness = sample_sums(problem, cores, "invariance", _kernel, extras)
    own, wider = _rates(mass[:n, :n], stiffness[:n, :n]), _rates(mass, stiffness)
    for i, (rate, other) in enumerate(zip(own[1:], wider[1:], strict=False), 1):
        if not rate / _MOST_SHIFT <= other <= rate * _MOST_SHIFT:
            yield (
                f"The subspace that `Sweeps` found is not invariant under this drift: rate {i} "
                f"goes from {rate:.3g} to {other:.3g} when functions are added. Raise `n_eigen`, "
                "use `tg.GlobalSVD` on fewer variables, or pass `reversible=True` if that holds."
            )
            return
