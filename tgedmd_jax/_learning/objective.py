"""What `learn` minimises: the quality of a model's slow functions, carried to a moved basis."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._basis.basis import TensorBasis
from .._basis.traced import TracedBasis, trace_basis
from .._execution.pullback import differentiable_total
from .._execution.stream import Pass, TracedStream
from .._fit.estimate import Estimate, model_of
from .._fit.model import Model, as_real, combined_cores, problem_on, require_model, slowest
from .._generator.contraction import Cores, derivatives
from .._generator.dirichlet import dirichlet_form
from .._generator.galerkin import contraction_width
from .._generator.problem import Problem
from .._samples.fields import shared_dynamics, without_drift
from .._samples.ito import Batch
from .._samples.samples import Samples
from .._tensor.arrays import Array, epsilon, full_precision, namespace, to_host
from .._tensor.blocks import padded_cores
from .._tensor.compilation import compiled
from .._tensor.spectral import symmetric_spectrum
from .._tensor.symmetric import mirror_upper
from .._tensor.train import with_least_ranks
from .._tensor.whitening import cholesky_whitening
from .._util.checks import whole_number


class Reference(NamedTuple):
    """The slowest n eigenfunctions of a model: Ψ·cores·recombine, on the basis of its fit."""

    basis: TracedBasis
    cores: list[Array]
    recombine: Inexact[Array, "k n"]


@full_precision
def reference_functions(model: Model, n_eigen: int) -> Reference:
    columns, recombine = as_real(slowest(model, n_eigen))
    if model.lag is not None and not model.reversible:
        columns, recombine = _real_span(model, n_eigen), np.eye(n_eigen, dtype=columns.dtype)
    cores = with_least_ranks(combined_cores(model, columns))
    *cores, last = padded_cores(cores)
    cores.append(last[:, :, : len(recombine)])
    return Reference(trace_basis(model.basis, model.dim), cores, recombine)


def _real_span(model: Model, n: int) -> Float[Array, "r n"]:
    """Real functions that span the slowest n. A conjugate pair gives its two parts."""
    vectors, values = slowest(model, n), to_host(model.eigenvalues)[:n]
    xp = namespace(vectors, values)
    return xp.where(xp.imag(values)[None] < 0, xp.imag(vectors), xp.real(vectors))


@compiled()
def _overlaps(shared: tuple[TracedBasis, TracedBasis], batch: Batch, _: None) -> Any:
    weights = batch.weights[:, None]
    pairs = zip(*(basis.mode_values(batch.x) for basis in shared), strict=True)
    return [(new * weights).T @ jnp.hstack([new, old - new]) for new, old in pairs], None


@compiled()
def _transport(overlaps: list[jax.Array], cores: Cores) -> list[jax.Array]:
    """Cores in which each function of an old mode is replaced by its best fit in the new mode.

    Coefficients on overlapping bumps are large and cancel. Held fixed, they would ruin the
    functions at the first step. This way the functions change only as the spans of the modes do.
    """
    moved = []
    for overlap, core in zip(overlaps, cores, strict=True):
        gram, change = jnp.split(overlap, 2, axis=1)
        norms = gram.diagonal()
        ridge = jnp.diag(epsilon() ** (2 / 3) * (norms + epsilon() * norms.max()))
        moved.append(core + jnp.linalg.solve(gram + ridge, change) @ core)
    return moved


@compiled()
def _products(shared: Any, batch: Batch, _: None) -> Any:
    """⟨f, f⟩ and ⟨f, Lf⟩, and ⟨Lf, Lf⟩ too if there is a drift."""
    (basis, cores), dynamics = shared
    points = basis.points(dynamics, batch)
    value, channels = derivatives(basis, cores, points)
    weights = points.weights[:, None]
    mass = (value * weights).T @ value
    if points.drift is not None:
        image = channels[:, 0]
        return (mass, (value * weights).T @ image, (image * weights).T @ image), None
    return (mass, -mirror_upper(dirichlet_form(points, channels))), None


@compiled()
def _rayleigh(mass: jax.Array, stiffness: jax.Array) -> jax.Array:
    white = cholesky_whitening(mass)
    rates = -symmetric_spectrum(white.T @ stiffness @ white)[0]
    return jnp.log(rates[1:] + rates[0] + 16 * epsilon() * rates[-1]).mean()


@compiled()
def _residual(products: Any, recombine: jax.Array) -> jax.Array:
    mass, stiffness, images = (recombine.conj().T @ matrix @ recombine for matrix in products)
    inside = (stiffness.conj() * jnp.linalg.solve(mass, stiffness)).sum(axis=0)
    squares = jnp.abs(images.diagonal() - inside) + 64 * epsilon() * jnp.abs(inside)
    return jnp.log((squares / mass.diagonal().real).mean()) / 2


def loss_on(problem: Problem, reference: Reference) -> Float[jax.Array, ""]:
    """Two passes over the samples, differentiable in `problem.basis`."""
    basis, stream, recombine = problem.basis, problem.stream, reference.recombine
    width = contraction_width(problem, reference.cores)
    job = Pass("overlap", _overlaps, (basis, reference.basis), width)
    cores = _transport(differentiable_total(stream, job), reference.cores)
    dynamics = shared_dynamics(problem.samples)
    if problem.lag_time is not None and not problem.reversible:
        # The residual of a pair is mostly its noise, so the real span is judged as if reversible.
        dynamics = shared_dynamics(without_drift(problem.samples))
    shared = ((basis, cores), dynamics)
    products = differentiable_total(stream, Pass("loss", _products, shared, width, dynamics=True))
    if problem.samples.has_drift:
        return _residual(products, recombine)
    return _rayleigh(*products)


@eqx.filter_jit
def traced_loss(basis: TracedBasis, samples: Samples, reference: Reference) -> Float[jax.Array, ""]:
    return loss_on(Problem(basis, TracedStream(samples)), reference)


def variational_loss(
    basis: TensorBasis,
    model: Model | Estimate,
    samples: Samples,
    n_eigen: int,
    *,
    lag: int | None = None,
) -> Float[jax.Array, ""]:
    """The objective of `learn`, differentiable in `basis` and fit for `jit`. Lower is better.

    The slowest `n_eigen` eigenfunctions of `model` are carried over to `basis`, a nearby basis of
    the same shape, so a step costs that many functions. Fit again every few steps.

    For a reversible model it is the mean of log(λ_i + λ_0) over i ≥ 1, where λ = −κ are the
    Galerkin rates of those functions. No basis has rates below the exact ones. For a general model
    it is the logarithm of the root mean square of ‖Lf − κf‖/‖f‖, which vanishes only for
    eigenfunctions. For a time-lagged model, reversible or not, it is the first of these, with the
    rates λ = ⟨Δf²⟩/2τ⟨f²⟩ of the increments over the model's lag.

    Args:
        basis: the one to judge, with modes of the same sizes as the model's.
        model: fitted on this basis, or on an earlier state of it. No gradient flows into it.
        samples: on which the loss is taken.
        n_eigen: how many eigenfunctions, counting the stationary one.
        lag: judges the functions by the time-lagged estimator, at this lag in rows. By default the
            model's own estimator and lag are used.

    Returns:
        The loss, a scalar.

    Example:
        The rates are 1 and 2, so the loss is ½ log 2:

        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> round(float(tg.variational_loss(model.basis, model, samples, 3)), 3)
        0.347
    """
    model = model_of(model)
    require_model(model)
    model = model if lag is None else dataclasses.replace(model, lag=whole_number("lag", lag, 1))
    samples, traced = problem_on(model, samples).samples, trace_basis(basis, model.dim)
    if traced.sizes != model.train.shape:
        raise ValueError(
            f"`basis` has modes of sizes {traced.sizes}, and `model` of {model.train.shape}. Pass "
            "a model fitted on this basis, or on an earlier state of it."
        )
    reference = reference_functions(model, whole_number("n_eigen", n_eigen, 2, model.ranks[-1]))
    return traced_loss(traced, samples, jax.lax.stop_gradient(reference))
