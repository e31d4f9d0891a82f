"""The SDE of the reduced variables (the paper's section 4.2)."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.basis import TensorBasis
from .._basis.traced import Points, TracedBasis
from .._execution.stream import Pass
from .._fit.estimate import Estimate
from .._fit.model import Model, combined_cores, evaluate
from .._generator.contraction import Cores, derivatives, values
from .._generator.dirichlet import half_flux
from .._generator.galerkin import contraction_width
from .._samples.fields import shared_dynamics
from .._samples.ito import Batch, Dynamics
from .._samples.samples import Samples
from .._tensor.arrays import to_host
from .._tensor.blocks import padded_cores
from .._tensor.compilation import compiled
from .._tensor.whitening import regress
from .._util.checks import explain_linalg_errors
from .._util.warning import emit_warnings
from ._arguments import checked_model, require_generator, validate_problem
from ._rows import map_trajectories


class EffectiveDynamics(eqx.Module):
    """dY = b(Y) dt + σ(Y) dW for the reduced variables. `effective_dynamics` makes it.

    Its functions take values y of the descriptor, or states if there is none. They are
    least-squares fits that hold only where there are samples. Elsewhere a need not be positive.

    Attributes:
        variables: the D entries of y that the modes read, which are those that b and a describe.

    Example:
        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> tg.analysis.effective_dynamics(model, samples).variables
        (0,)
    """

    variables: tuple[int, ...] = eqx.field(static=True)
    _model: Model
    _drift: Float[jax.Array, "r+1 D"]  # The mean, then the coefficients of the rest.
    _covariance: Float[jax.Array, "r+1 D*D"]

    def drift(self, y: Any) -> Any:
        """The drift b(y) = E[Lξ | ξ = y].

        Args:
            y: values of the reduced variables, in any form that `Model.features` takes.

        Returns:
            An array (m, D); (D,) for one point, and a list of arrays for a list.

        Example:
            >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
            >>> print(tg.analysis.effective_dynamics(model, samples).drift(0.5).round(3))
            [-0.5]
        """
        return self._at(y, self._drift, (len(self.variables),))

    def covariance(self, y: Any) -> Any:
        """The diffusion a(y) = σσᵀ = E[∇ξ a ∇ξᵀ | ξ = y].

        Args:
            y: values of the reduced variables, in any form that `Model.features` takes.

        Returns:
            An array (m, D, D); (D, D) for one point, and a list of arrays for a list.

        Example:
            >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
            >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
            >>> print(tg.analysis.effective_dynamics(model, samples).covariance(0.5).round(3))
            [[2.]]
        """
        return self._at(y, self._covariance, (len(self.variables),) * 2)

    def _at(self, y: Any, expansion: jax.Array, shape: tuple[int, ...]) -> Any:
        def finish(rows: jax.Array) -> jax.Array:
            rows = rows + jnp.broadcast_to(expansion[0], rows.shape)
            return rows.reshape(*rows.shape[:-1], *shape)

        return map_trajectories(finish, evaluate(self._model, y, to_host(expansion)[1:]))

    def __repr__(self) -> str:
        count, rank = len(self.variables), self._model.ranks[-1]
        return f"EffectiveDynamics(drift and covariance of {count} variables, on {rank} features)"


@explain_linalg_errors
def effective_dynamics(model: Model | Estimate, samples: Samples) -> EffectiveDynamics:
    """The SDE of the variables that the modes read (the paper's section 4.2).

    Their drift and diffusion are projected on the features. The general estimator regresses Lξ. The
    reversible one needs no drift, because integration by parts gives ⟨η, b⟩ = −½ E[a∇η]; that holds
    for angles too, but gives a noisier b.

    Args:
        model: best from `GlobalSVD`, which keeps many features.
        samples: those that the model was fitted on.

    Returns:
        The `EffectiveDynamics`, whose drift and covariance are functions of the variables.

    Warns:
        FitWarning: for a model from `Sweeps`, whose few features cannot hold these functions.

    Example:
        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> effective = tg.analysis.effective_dynamics(model, samples)
        >>> print(effective.drift(0.5).round(3), effective.covariance(0.5).round(3))
        [-0.5] [[2.]]
    """
    model = checked_model(model, "The effective dynamics across its barrier are not known.")
    require_generator(model, "`effective_dynamics`")
    problem = validate_problem(model, samples)
    basis, rank = problem.basis, model.ranks[-1]
    cores = padded_cores(combined_cores(model, None))
    width = contraction_width(problem, cores) + len(basis.used) ** 2
    shared = (basis, shared_dynamics(problem.samples), cores)
    sums = problem.reduce(Pass("effective dynamics", _kernel, shared, width, dynamics=True))[0]
    mass, drift, covariance = (np.asarray(total, float)[: rank + 1] for total in sums)

    def expansion(overlaps: np.ndarray) -> np.ndarray:
        """Row 0 belongs to the exact constant, which the features may hold only nearly."""
        centred = overlaps[1:] - np.outer(mass[1:, 0], overlaps[0])
        return np.vstack([overlaps[:1], regress(mass[1:, 1 : rank + 1], centred)])

    order = np.argsort(basis.used)
    if covariance.ndim == 2:
        covariance = covariance[:, :, None] * np.eye(len(order))
    covariance = covariance[:, order][:, :, order].reshape(rank + 1, -1)
    if model.report is not None:
        coarse = (
            f"The model has only its {rank} slow eigenfunctions as features, so the drift and the "
            "diffusion are averaged coarsely. Fit with `tg.GlobalSVD` to resolve them."
        )
        emit_warnings([coarse])
    modes = TensorBasis(model.basis.modes, model.basis.coords)
    dim = model.dim if basis.descriptor is None else int(np.prod(basis.descriptor.shape))
    reduced = dataclasses.replace(model, basis=modes, dim=dim)
    expansions = (jnp.asarray(expansion(overlaps)) for overlaps in (drift[:, order], covariance))
    return EffectiveDynamics(tuple(sorted(basis.used)), reduced, *expansions)


def _kernel(shared: tuple[TracedBasis, Dynamics, Cores], batch: Batch, _: None) -> Any:
    basis, dynamics, cores = shared
    points = basis.points(dynamics, batch)
    if points.drift is None:
        return _sums(*derivatives(basis, cores, points), points), None
    return _sums(values(basis, cores, points.y), None, points), None


@compiled()
def _sums(value: Any, gradient: Any, points: Points) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The overlaps of (1, η) with themselves, with b and with a."""
    functions = jnp.pad(value, ((0, 0), (1, 0)), constant_values=1)
    weighted = (functions * points.weights[:, None]).T
    if points.drift is None:
        by_parts = jnp.tensordot(points.weights, half_flux(points.covariance, gradient), 1).T
        drift = -jnp.pad(by_parts, ((1, 0), (0, 0)))
    else:
        drift = weighted @ points.drift
    return weighted @ functions, drift, jnp.tensordot(weighted, points.covariance, 1)
