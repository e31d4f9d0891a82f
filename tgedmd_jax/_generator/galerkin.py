"""The Galerkin step that serves every solver: the generator's matrix on a given subspace."""

from typing import Any, NamedTuple

import jax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float, Inexact

from .._basis.traced import Points, TracedBasis
from .._execution.stream import SAVED, HostStream, Pass
from .._samples.batches import default_batch_size
from .._samples.fields import shared_dynamics
from .._samples.ito import Batch, Dynamics
from .._tensor.arrays import Array, epsilon, full_precision, namespace, on_cpu
from .._tensor.blocks import padded_cores
from .._tensor.compilation import compiled
from .._tensor.spectral import general_spectrum, sign_probe, slowest_first, symmetric_spectrum
from .._tensor.symmetric import inner, mirror_upper, quadratic_form
from .._tensor.tiles import CACHED_ENTRIES, sum_over_tiles
from .._tensor.whitening import cholesky_whitening
from .backend import choose_dirichlet_pass
from .contraction import Cores, Reads, derivatives, forward_contraction, jets_of, runs_forward
from .dirichlet import dirichlet_form
from .problem import Problem


class Moments(NamedTuple):
    """The Galerkin matrices of functions η, as weighted means over the samples."""

    mass: Inexact[Array, "r r"]  # ⟨η, η⟩, the paper's Ĉ
    stiffness: Inexact[Array, "r r"]  # ⟨η, Lη⟩, the paper's Â
    probe: Inexact[Array, "r"]  # ⟨g, η⟩ for the function g that fixes signs

    @full_precision
    def of(self, coefficients: Inexact[Array, "r n"]) -> "Moments":
        """The moments of the functions η·coefficients."""
        left = coefficients.conj().T
        mass, stiffness = (left @ matrix @ coefficients for matrix in self[:2])
        return Moments(mass, stiffness, self.probe @ coefficients)


@compiled()
def batch_moments(
    value: Float[jax.Array, "b r"], channels: Float[jax.Array, "b c r"], points: Points
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One batch's part of the `Moments`. Symmetric matrices have only their upper triangle."""
    weights = points.weights[:, None]
    if points.drift is None:
        stiffness = -dirichlet_form(points, channels)
    else:
        value, image = checkpoint_name((value, channels[:, 0]), SAVED)
        stiffness = inner(value * weights, image)
    mass = quadratic_form(value[:, None], weights)
    return mass, stiffness, sign_probe(points.y) @ (value * weights)


def _is_tiled(basis: TracedBasis, cores: Cores, sums_gradients: bool) -> bool:
    return sums_gradients and runs_forward(basis, cores)


def _tile(cores: Cores, channels: int) -> int:
    """How many samples go through all the cores together."""
    widest = max(s * (r + 2 * channels) for r, _, s in (core.shape for core in cores))
    # Adding a tile's sums to the total takes r², which must stay small beside making them.
    return max(CACHED_ENTRIES // widest, 3 * cores[-1].shape[2] // channels, 16)


@compiled("reads")
def _dirichlet_moments(cores: Cores, jets: list[jax.Array], points: Points, reads: Reads) -> Any:
    """`batch_moments` for the Dirichlet form, in tiles whose gradients stay in a CPU's cache."""
    contract, tile = forward_contraction(reads, cores), _tile(cores, points.y.shape[1])
    return sum_over_tiles(
        lambda jets, points: batch_moments(*contract(jets), points), (jets, points), tile
    )


def _kernel(shared: tuple[TracedBasis, Dynamics, Cores], batch: Batch, _: None) -> Any:
    basis, dynamics, cores = shared
    points = basis.points(dynamics, batch)
    if _is_tiled(basis, cores, points.drift is None and points.later is None):
        return _dirichlet_moments(cores, jets_of(basis, points), points, basis.reads), None
    return batch_moments(*derivatives(basis, cores, points), points), None


def contraction_width(problem: Problem, cores: Cores) -> int:
    """Roughly how many numbers each sample occupies in `derivatives`."""
    few = problem.lag_time is not None or (not problem.reversible and problem.diagonal)
    channels = 2 if few else min(len(problem.basis.used), 2 * cores[-1].shape[2]) + 1
    step = max((r + s) * (n + channels) for r, n, s in (core.shape for core in cores))
    stored = sum(core.shape[2] for core in cores) if problem.reversible else 0
    return problem.points_width + 2 * step + stored


def _pass(problem: Problem, cores: Cores, label: str) -> Pass:
    """The `Pass` that sums the moments, by the quickest route for this device and basis."""
    basis, on_host = problem.basis, isinstance(problem.stream, HostStream)
    padded = padded_cores(cores) if on_host else cores
    shared, width = (
        (basis, shared_dynamics(problem.samples), padded),
        contraction_width(problem, padded),
    )
    sums_gradients = problem.reversible and problem.lag_time is None
    if not (on_host and on_cpu() and _is_tiled(basis, padded, sums_gradients)):
        saved = 0 if problem.reversible else 2 * cores[-1].shape[2]
        return Pass(label, basis.program(_kernel), shared, width, dynamics=True, saved_width=saved)
    # Only one tile at a time needs the full width, so a batch of many tiles can be longer.
    many = default_batch_size(width) >= 4 * _tile(padded, len(basis.used))
    width = max(problem.points_width, width // (8 if many else 2))
    job = Pass(label, _kernel, shared, width, dynamics=True)
    return choose_dirichlet_pass(job, cores) if problem.stream.devices.is_host else job


def project(problem: Problem, cores: Cores, label: str = "generator") -> Moments:
    """The moments of the functions Ψ·cores, in one pass over the samples."""
    sums, rank = problem.reduce(_pass(problem, cores, label))[0], cores[-1].shape[2]
    mass, stiffness = mirror_upper(sums[0][:rank, :rank]), sums[1][:rank, :rank]
    return Moments(
        mass, mirror_upper(stiffness) if problem.reversible else stiffness, sums[2][:rank]
    )


def generator_eigenvalues(ritz_values: Inexact[Array, "*r"], lag_time: Any) -> Inexact[Array, "*r"]:
    """The eigenvalues κ = log(1 + τμ)/τ that the Ritz values μ of the time-lagged estimator imply.

    A real Koopman eigenvalue 1 + τμ of zero or less belongs to a process that has decayed within
    the lag. It counts as the least positive number that rounding can tell from zero.
    """
    if lag_time is None:
        return ritz_values
    xp, change = namespace(ritz_values, lag_time), lag_time * ritz_values
    if not xp.iscomplexobj(change):
        return xp.log1p(xp.maximum(change, epsilon() - 1)) / lag_time
    real, imag = xp.real(change), xp.imag(change)
    near_one = xp.log1p(xp.maximum(real * (2 + real) + imag**2, -0.5))
    elsewhere = xp.log(xp.maximum((1 + real) ** 2 + imag**2, epsilon() ** 2))
    modulus = xp.where(xp.abs(change) < 0.25, near_one, elsewhere) / 2
    return (modulus + 1j * xp.arctan2(xp.where(imag == 0, 0, imag), 1 + real)) / lag_time


@full_precision
def spectrum(
    matrix: Inexact[Array, "r r"],
    probe: Inexact[Array, "r"],
    reversible: bool,
    lag_time: Any = None,
) -> tuple[Inexact[Array, "r"], Inexact[Array, "r r"]]:
    """The eigenvalues, and eigenvectors of unit norm and fixed sign, in an orthonormal basis."""
    xp = namespace(matrix)
    values, vectors = (symmetric_spectrum if reversible else general_spectrum)(matrix)
    values = generator_eigenvalues(values, lag_time)
    if lag_time is not None and not reversible:  # The modulus of 1 + τμ decides, not its real part.
        order = slowest_first(values)
        values, vectors = values[order], vectors[:, order]
    overlaps = probe @ vectors
    overlaps = xp.where(overlaps == 0, 1, overlaps)
    norms = xp.sqrt((xp.abs(vectors) ** 2).sum(axis=0))
    return values, vectors * (xp.abs(overlaps) / overlaps / norms)[None]


@full_precision
def galerkin_spectrum(
    moments: Moments, reversible: bool, lag_time: Any = None
) -> tuple[Array, Array]:
    """The Galerkin eigenvalues, and the coefficients of the eigenfunctions in η."""
    white = cholesky_whitening(moments.mass)
    values, vectors = spectrum(*moments.of(white)[1:], reversible, lag_time)
    return values, white @ vectors
