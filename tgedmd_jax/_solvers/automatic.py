"""What `fit` does when it is given no solver."""

import math

import equinox as eqx
import numpy as np

from .._generator.galerkin import Moments, galerkin_spectrum
from .._generator.problem import Problem
from .._tensor.arrays import epsilon, threads_for
from .._validation.folds import contiguous_folds
from .._validation.forms import Forms, ritz
from .._validation.score import cross_validated
from .base import Solver, Subspace
from .global_svd import GlobalSVD
from .sweeps.solver import FEWEST_SAMPLES, Sweeps

MOST_RANK = 500
_FOLDS = 5
_SLACK = 0.01  # A higher rank is kept unless its held-out timescales are shorter by this much each.
_AGREEMENT = 0.15  # How far held-out eigenvalues of the general estimator may be from their own.


class Automatic(Solver):
    """A global SVD whose last rank is cross-validated, or `Sweeps` where that would lose much."""

    n_eigen: int = eqx.field(static=True, default=6)
    # The global SVD is not even tried on a larger product basis.
    most_functions: int = eqx.field(static=True, default=10_000)
    last_rank: int = eqx.field(static=True, default=MOST_RANK)  # The most that validation may keep.

    def _subspace(self, problem: Problem) -> Subspace:
        size, sizes = problem.host_stream("The default solver").effective_size, problem.basis.sizes
        can_sweep = size >= FEWEST_SAMPLES and sum(n > 1 for n in sizes) > 2
        if can_sweep and math.prod(sizes) > self.most_functions:
            return Sweeps(self.n_eigen)._subspace(problem)
        cap = int(min(MOST_RANK, max(16, self.n_eigen, size / 4)))
        subspace = GlobalSVD(rtol=max(1e-5, 30 * epsilon()), max_rank=cap)._subspace(problem)
        if can_sweep and subspace.diagnostics:
            return Sweeps(self.n_eigen)._subspace(problem)
        if size < FEWEST_SAMPLES or subspace.cores[-1].shape[2] <= self.n_eigen:
            return subspace
        return self._truncate(problem, subspace)

    def _truncate(self, problem: Problem, subspace: Subspace) -> Subspace:
        """The leading functions, as many as the samples support."""
        *cores, last = subspace.cores
        folds = contiguous_folds(problem, _FOLDS).forms(subspace.cores)
        highest = min(last.shape[2], self.last_rank)
        ranks = np.unique(np.geomspace(self.n_eigen, highest, 12).round().astype(int))[::-1]
        choose = _best_by_dirichlet_form if problem.reversible else _highest_that_agrees
        with threads_for(last.shape[2]):
            rank = choose(folds, ranks.tolist(), self.n_eigen)
        return subspace._replace(cores=[*cores, last[:, :, :rank]])


def _best_by_dirichlet_form(whole: Forms, ranks: list[int], n: int) -> int:
    """Down from the highest rank, for as long as the score does not fall."""
    rates = ritz(whole.total(), float(np.median(whole.total().energy.diagonal())) or 1.0)[0]
    # The score cannot see a rate far below the shift, and the slowest matters most.
    shift = max(rates[1], 1e-12 * rates[-1], 1e-300)
    best = None
    for rank in ranks:
        forms = whole.leading(rank)
        score = cross_validated(forms.complements(), forms, shift, np.ones(n))
        if best is None or score.beats(best[0], _SLACK * n):
            best = (score, rank)
        elif best[0].beats(score, _SLACK * n, errors=2):
            break
    return ranks[0] if best is None else best[1]


def _highest_that_agrees(whole: Forms, ranks: list[int], n: int) -> int:
    """The general estimator has no bound to climb to, so only its consistency can be judged."""
    gaps = {}
    for rank in ranks:
        try:
            tested = [_test_fold(*split, n) for split in whole.leading(rank).splits()]
        except np.linalg.LinAlgError:
            continue
        values, norms, energies = np.mean(tested, axis=0)
        scale = np.maximum(np.abs(values), np.median(np.abs(values[1:])))
        gaps[rank] = np.max(np.abs(energies / norms + values) / scale.clip(1e-300))
        if gaps[rank] <= _AGREEMENT:
            return rank
    return min(gaps, key=lambda rank: gaps[rank], default=ranks[-1])


def _test_fold(training: Forms, held_out: Forms, n: int) -> list[np.ndarray]:
    """The slowest n eigenvalues in training, and each function's two forms on held-out samples."""
    moments = Moments(training.mass, -training.energy, np.ones(len(training.mass)))
    values, vectors = map(np.asarray, galerkin_spectrum(moments, reversible=False)[:2])
    return [values[:n], *(each.diagonal() for each in held_out.of(vectors[:, :n]))]
