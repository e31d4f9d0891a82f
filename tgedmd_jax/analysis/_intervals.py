"""Confidence intervals for timescales, from each sample's influence on the eigenvalues."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._fit.estimate import Estimate
from .._fit.intervals import Intervals
from .._fit.model import Model
from .._generator.galerkin import generator_eigenvalues
from .._generator.problem import Problem
from .._samples.fields import time_unit
from .._samples.samples import Samples
from .._tensor.arrays import placed, threads_for
from .._util.checks import explain_linalg_errors, number_between
from .._util.spelling import also_spelled
from .._util.warning import emit_warnings
from .._validation.blocks import FEWEST_BLOCKS
from .._validation.errors import effective_count, linearised_half_width
from ._arguments import checked_model, eigenfunction_count, require_decay, validate_problem
from ._influence import TOO_FEW, TermSums
from ._rows import density_batches


@explain_linalg_errors
@also_spelled(n="n_eigen")
def timescale_intervals(
    model: Model | Estimate, samples: Samples, n_eigen: int | None = None, *, level: float = 0.95
) -> Intervals:
    """Intervals for the sampling error of the slowest timescales, in one pass over the samples.

    Sample l moves κ by w_l·χ(x_l)·(Lφ − κφ)(x_l), where χ is the left eigenfunction; in the
    reversible estimator by −w_l·(½∇φᵀa∇φ + κφ²)(x_l). For the time-lagged estimator, the increment
    over a pair of frames takes the place of the derivative. These terms are summed over blocks that
    are long compared with the correlation time, and Student's t on the blocks gives an interval for
    log t. Weights from `reweight` or `reweight_umbrellas` bring blocks of their own, whose sums
    include what each block did to the weights.

    Args:
        model: from any solver, or an `Estimate`.
        samples: those that the model was fitted on, in the order of time. Others give the
            timescales that the model's eigenfunctions have on them, with their intervals.
        n_eigen: eigenvalues, counting the stationary one. By default 4, or all if there are fewer.
        level: the confidence level.

    Returns:
        The timescales and their intervals, which leave out the bias of the basis.

    Warns:
        FitWarning: if the samples are too few or too correlated for an interval.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=5000), covariance=2.0)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD())
        >>> found = tg.analysis.timescale_intervals(model, samples)
        >>> bool(found.lower[0] < 1 < found.upper[0] < 1.1)
        True
    """
    model = checked_model(model, "Its interval here means nothing.")
    problem = validate_problem(model, samples)
    n, level = eigenfunction_count(model, n_eigen), number_between("level", level, 0, 1)
    require_decay(model, n)
    if len(samples) < 2 * FEWEST_BLOCKS:
        raise ValueError(f"`samples` has {len(samples)} rows, too few for an interval. Pass more.")
    sums = _term_sums(model, problem, n)
    stiffness, mass, _ = sums.total.reshape(3, -1)
    ritz_values = stiffness / mass
    eigenvalues = generator_eigenvalues(ritz_values, problem.lag_time)
    # The derivative of κ with respect to the Ritz value.
    slopes = 1 if problem.lag_time is None else np.exp(-problem.lag_time * eigenvalues)
    if not (np.real(eigenvalues) < 0).all():
        raise ValueError(
            "An eigenfunction of `model` does not decay on `samples`. Pass the samples that it was "
            "fitted on."
        )

    def influence(terms: Inexact[np.ndarray, "b 3*k"]) -> Float[np.ndarray, "b k"]:
        of_stiffness, of_mass, _ = np.split(terms, 3, axis=1)
        changes = slopes * (of_stiffness - ritz_values * of_mass) / mass
        return changes.real / np.real(eigenvalues)

    # The influence can hide a slow tail under fast noise. The eigenfunctions show that tail.
    centred = sums.centred()
    terms, shares, independent = sums.blocks(
        np.c_[influence(centred), np.real(centred[:, 1 - n :])]
    )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = np.exp(linearised_half_width(influence(terms), shares, level))
    spread = np.where(spread >= 1, spread, np.inf)

    emit_warnings(_diagnostics(independent, effective_count(shares)))
    timescales = -1 / np.real(eigenvalues)
    unit = None if model.lag is None else time_unit(samples)
    ends = placed((timescales, timescales / spread, timescales * spread))
    return Intervals(*ends, level=level, n_blocks=len(shares), unit=unit)


def _reversible_terms(value: jax.Array, density: jax.Array, _: None) -> Float[jax.Array, "b 3*k"]:
    return jnp.hstack([-density, value**2, value])


def _general_terms(value: jax.Array, image: jax.Array, _: None) -> Inexact[jax.Array, "b 3*k"]:
    values, images = (jnp.split(rows, 4, axis=1) for rows in (value, image))
    phi, chi, generator = (jax.lax.complex(*each) for each in (values[:2], values[2:], images[:2]))
    return jnp.hstack([chi * generator, chi * phi, phi])


def _term_sums(model: Model, problem: Problem, n: int) -> TermSums:
    """The sums of each sample's parts of ⟨χ, Lφ⟩, ⟨χ, φ⟩ and ⟨1, φ⟩."""
    vectors = np.asarray(model.eigenvectors)
    columns, terms = vectors[:, 1:n], _reversible_terms if model.reversible else _general_terms
    if not model.reversible:
        with threads_for(len(vectors)):
            left = np.linalg.inv(vectors)[1:n].T
        columns = np.hstack([part(z) for z in (columns, left) for part in (np.real, np.imag)])
    sums = TermSums(problem.samples, density_batches(model, problem.samples, columns), terms, None)
    problem.require_finite(sums.total)
    return sums


def _diagnostics(independent: float, effective_blocks: float) -> Iterator[str]:
    if independent < TOO_FEW:
        yield (
            f"The samples hold only about {independent:.0f} independent stretches: they seldom "
            "change state, or are sorted. The timescales and their intervals may both be far off. "
            "Pass longer or more trajectories, in the order of time."
        )
    elif effective_blocks < FEWEST_BLOCKS / 2:
        yield (
            "A few samples carry nearly all the weight, so the intervals are unreliable. Pass "
            "samples that overlap more with the equilibrium."
        )
