"""Galerkin's method for Lu = f outside some sets, with u given on them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._fit.model import Model, combined_cores
from ..._generator.contraction import Cores
from ..._generator.galerkin import project
from ..._generator.problem import Problem
from ..._samples.closures import ConvertedFunction
from ..._samples.samples import Samples
from ..._tensor.arrays import threads_for
from ..._tensor.whitening import regress, rounding_floor, whitening
from ..._validation.folds import Folds, deal_blocks, fold_rows
from ..._validation.forms import Forms, sample_forms
from .._arguments import validate_problem
from .._states.subspace import slow_span
from .sets import layer_widths
from .trial_space import CONSTANT, LIFT, N_WIDTHS, trial_model

_MOST_FEATURES = 200  # The slowest ones. The solutions are smooth, so faster ones add only noise.
_FOLDS = 4
_RUNS = 2048

Matrix = Float[np.ndarray, "k k"]


class Solution(NamedTuple):
    """u = functions.features·coefficients. The rest of that model means nothing."""

    functions: Model
    coefficients: Float[np.ndarray, "k"]
    energy: float  # ½E[∇uᵀa∇u]
    excess: float  # The energy on held-out samples over that on the samples that chose u.
    missed: float  # The share of the energy that the general estimator's drift does not act on.


def solve(model: Model, samples: Samples, levels: dict[str, ConvertedFunction]) -> Solution:
    """The passage time to one set, or the committor from the first of two to the second."""
    own = validate_problem(model, samples)
    n = min(model.ranks[-1], _MOST_FEATURES)
    vectors = slow_span(model, n)
    widths = layer_widths(levels, samples, n, N_WIDTHS)
    functions, trial = trial_model(model, own.basis, vectors, [*levels.values()], widths)

    # The sums are taken fold by fold, so the held-out check needs no further pass.
    problem = validate_problem(functions, samples, symmetric=True)
    parts = _fold_forms(problem, combined_cores(functions, None))
    whole = parts.total()
    current = rest_of = np.zeros_like(whole.mass)
    if not model.reversible:
        generator = np.asarray(project(own, combined_cores(model, vectors)).stiffness, float)
        current, rest_of = _current(whole.mass, -whole.energy, generator)

    def train(forms: Forms) -> tuple[Float[np.ndarray, "k"], float]:
        """The solution, and its energy for each unit of weight."""
        weight = forms.mass[CONSTANT, CONSTANT]
        u = _solve_weak_form(forms.mass, current * weight - forms.energy, trial, len(levels))
        return u, float(u @ forms.energy @ u / weight)

    seen = unseen = 0.0
    with threads_for(len(current)):
        for training, held_out in parts.splits() if len(parts.mass) > 1 else ():
            u, energy = train(training)
            seen += energy * held_out.mass[CONSTANT, CONSTANT]
            unseen += u @ held_out.energy @ u
        u, energy = train(whole)
        missed = float(rest_of @ u @ whole.energy @ (rest_of @ u)) / energy
    return Solution(functions, u, energy, float(unseen / seen) if seen > 0 else np.inf, missed)


def _fold_forms(problem: Problem, cores: Cores) -> Forms:
    """On folds of runs so short that sorted samples leave no fold without a set's edge."""
    m, parts = len(problem.samples), []
    size, whole = -(-m // _RUNS), problem.host_stream("A fold").scale
    edges = [*range(0, m, size), m]
    for fold in Folds(problem, fold_rows(edges, deal_blocks(len(edges) - 1, _FOLDS))):
        if (scale := fold.host_stream("A fold").scale) > 0:
            parts.append(whole / scale * np.array(sample_forms(fold, cores, "fold")))
    return Forms(*np.stack(parts, axis=1))


def _current(
    mass: Matrix, stiffness: Matrix, generator: Float[np.ndarray, "n n"]
) -> tuple[Matrix, Matrix]:
    """What ⟨v, Lu⟩ has beyond the Dirichlet form, and the map from u to the part that this misses.

    It is taken through the features, the last n columns, on which `generator` is ⟨η, Lη⟩. That
    needs no second derivative of a ramp, whose sample mean would be mostly noise. Its symmetric
    part is kept, though zero in the limit, because it cancels the error in the samples' density.
    """
    first = len(mass) - len(generator)
    onto = regress(mass[first:, first:], mass[first:])
    # Centred, because a current carries a constant nowhere.
    centred = onto - np.outer(onto[:, CONSTANT], mass[CONSTANT])
    current = onto.T @ (generator - stiffness[first:, first:]) @ centred
    return current, np.eye(len(mass)) - np.pad(centred, ((first, 0), (0, 0)))


def _solve_weak_form(
    mass: Matrix, generator: Matrix, trial: slice, n_sets: int
) -> Float[np.ndarray, "k"]:
    coefficients = np.zeros(len(mass))
    if n_sets == 2:
        coefficients[LIFT] = 1
    load = -(generator[trial, LIFT] if n_sets == 2 else mass[trial, CONSTANT])
    # Features that live inside a set are all but zero now, and wide ramps nearly coincide.
    white = whitening(mass[trial, trial], rtol=rounding_floor())
    reduced = white.T @ generator[trial, trial] @ white
    coefficients[trial] = white @ np.linalg.lstsq(reduced, white.T @ load)[0]
    return coefficients
