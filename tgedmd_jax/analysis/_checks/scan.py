"""Choosing a tolerance or a rank on samples that the model has not seen."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..._basis.basis import TensorBasis
from ..._execution.devices import Devices
from ..._execution.progress import Progress
from ..._execution.stream import HostStream
from ..._fit.diagnostics import basis_diagnostics, model_diagnostics
from ..._fit.fit import describe, tgedmd, validate_inputs
from ..._fit.model import Model, as_real, combined_cores, implied_times, slowest
from ..._generator.galerkin import generator_eigenvalues
from ..._generator.problem import Problem
from ..._samples.samples import Samples
from ..._solvers.base import Solver
from ..._tensor.arrays import epsilon, is_traced
from ..._util.checks import DegenerateError, explain_linalg_errors, whole_number
from ..._util.spelling import also_spelled
from ..._util.text import table
from ..._util.warning import emit_warnings
from ..._validation.folds import Folds, contiguous_folds
from ..._validation.forms import Forms, sample_forms
from ..._validation.score import discounted

_TIE = 0.01  # Scores this close, in log t, go to the lower rank.
_UNCONFIRMED = 2.0
_FEWEST_PER_FOLD = 10


class Scan(eqx.Module):
    """Candidate solvers, each fitted and cross-validated. `scan` makes it.

    Attributes:
        solvers: the candidates.
        ranks: the last rank of each, on all samples; 0 if it failed.
        timescales: of each on all samples, (candidates, n − 1); NaN if it failed.
        held_out_timescales: the same on the folds that it had not seen.
        scores: about the mean logarithm of the timescales that can be trusted; −∞ if it failed.
        best: the index of the recommended candidate.
        model: that candidate, fitted on all samples.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> solvers = [tg.GlobalSVD(max_rank=1), tg.GlobalSVD()]
        >>> scan = tg.analysis.scan(tg.TensorBasis([tg.Monomials(2)]), samples, solvers, 2)
        >>> scan.ranks, scan.best
        ((0, 3), 1)
    """

    solvers: tuple[Solver, ...]
    ranks: tuple[int, ...] = eqx.field(static=True)
    timescales: Float[jax.Array, "candidates n-1"]
    held_out_timescales: Float[jax.Array, "candidates n-1"]
    scores: Float[jax.Array, "candidates"]
    best: int = eqx.field(static=True)
    model: Model

    @property
    def solver(self) -> Solver:
        """The recommended solver."""
        return self.solvers[self.best]

    def __repr__(self) -> str:
        marks = ["*" * (k == self.best) for k in range(len(self.solvers))]
        columns = (self.ranks, self.timescales, self.held_out_timescales, self.scores)
        rows = zip(marks, map(describe, self.solvers), *map(np.asarray, columns), strict=True)
        header = ("", "solver", "rank", "timescales", "held out", "score")
        return table(f"Scan that recommends {describe(self.solver)}", [header, *rows])


class _Trial(NamedTuple):
    model: Model
    diagnostics: tuple[str, ...]
    timescales: Float[np.ndarray, "n-1"]
    held_out: Float[np.ndarray, "n-1"]
    score: float


@also_spelled(n="n_eigen")
def scan(
    basis: TensorBasis,
    samples: Samples,
    solvers: Sequence[Solver],
    n_eigen: int = 4,
    *,
    n_folds: int = 4,
    lag: int | None = None,
    reversible: bool | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> Scan:
    """Cross-validate solvers, to choose a tolerance or a rank.

    Each is fitted on all folds but one, in turn, and its slowest `n_eigen` eigenfunctions are
    judged by the Dirichlet form on the fold left out. By the variational principle, longer held-out
    timescales are better. A timescale that the fit claims and the folds do not confirm counts
    against it. Within 1%, the lower rank wins. It costs `n_folds` + 1 fits a solver.

    Args:
        basis: as for `fit`.
        samples: as for `fit`. Folds are contiguous blocks, so do not sort them by position.
        solvers: the candidates.
        n_eigen: how many eigenfunctions are judged, counting the stationary one.
        n_folds: how many folds.
        lag: as for `fit`. The increments over the lag then take the place of the Dirichlet form.
        reversible: as for `fit`.
        batch_size: as for `fit`.
        progress: as for `fit`.
        mesh: as for `fit`.

    Returns:
        A `Scan` of all candidates, with the recommended solver and its model.

    Warns:
        FitWarning: as `fit` would for the recommended solver, or if even that one is overfitted.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> solvers = [tg.GlobalSVD(tol=tol) for tol in (0.9, 0.01)]
        >>> tg.analysis.scan(tg.TensorBasis([tg.Monomials(2)]), samples, solvers, 2).solver.tol
        0.01
    """
    devices = Devices.of(mesh)
    traced, samples = validate_inputs(basis, samples, reversible, lag, devices)
    if is_traced(traced, samples):
        raise TypeError("`scan` looks at the data. Call it outside `jit`, `grad` and `vmap`.")
    solvers = tuple(solvers) if isinstance(solvers, Iterable) else ()
    if not solvers or not all(isinstance(solver, Solver) for solver in solvers):
        raise TypeError(
            "`solvers` must be a list of solvers. Pass one such as "
            "`[tg.GlobalSVD(tol=t) for t in (1e-2, 1e-3, 1e-4)]`."
        )
    n, n_folds = whole_number("n_eigen", n_eigen, 2), whole_number("n_folds", n_folds, 2)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    trials: list[_Trial | None] = []
    failure = None
    with Progress(progress if devices.is_first else False) as bar:
        stream = HostStream(samples, batch_size, devices, bar)
        if stream.effective_size < _FEWEST_PER_FOLD * n_folds:
            raise ValueError(
                f"`samples` has an effective size of {stream.effective_size:.0f}, too few for "
                f"{n_folds} folds. Add samples, or lower `n_folds`."
            )
        problem = Problem(traced, stream)
        emit_warnings(basis_diagnostics(basis, problem))
        folds = contiguous_folds(problem, n_folds)
        for solver in solvers:
            try:
                trials.append(_try_solver(basis, folds, solver, n))
            except ValueError as error:  # Too coarse or too fine: that is what a scan finds out.
                if type(error) is DegenerateError:  # The basis is at fault, whatever the solver.
                    raise
                trials.append(None)
                failure = error

    usable = {k: trial for k, trial in enumerate(trials) if trial and np.isfinite(trial.score)}
    if not usable:
        cause = failure or "Each has a slow process that does not decay. Truncate more."
        raise ValueError(f"None of `solvers` gives {n} usable eigenvalues. {cause}") from failure
    top = max(trial.score for trial in usable.values())
    tied = (k for k, trial in usable.items() if trial.score >= top - _TIE)
    best = min(tied, key=lambda k: usable[k].model.ranks[-1])
    chosen, blank = usable[best], np.full(n - 1, np.nan)
    emit_warnings([*chosen.diagnostics, *model_diagnostics(chosen.model, stream.effective_size)])
    if (excess := np.max(chosen.timescales / chosen.held_out)) > _UNCONFIRMED:
        overfitted = (
            f"Even the best solver has a timescale {excess:.3g} times what held-out samples "
            "confirm: it is overfitted, or a state was seldom visited. Add samples, or scan lower "
            "ranks."
        )
        emit_warnings([overfitted])
    ranks = tuple(trial.model.ranks[-1] if trial else 0 for trial in trials)
    own = jnp.asarray(np.array([trial.timescales if trial else blank for trial in trials]))
    held_out = jnp.asarray(np.array([trial.held_out if trial else blank for trial in trials]))
    scores = jnp.asarray([usable[k].score if k in usable else -np.inf for k in range(len(trials))])
    return Scan(solvers, ranks, own, held_out, scores, best, chosen.model)


@explain_linalg_errors
def _try_solver(basis: TensorBasis, folds: Folds, solver: Solver, n: int) -> _Trial:
    def train(problem: Problem) -> tuple[Model, tuple[str, ...]]:
        model, diagnostics = tgedmd(basis, problem, solver)
        if model.ranks[-1] < n:
            raise ValueError(
                f"{describe(solver)} leaves rank {model.ranks[-1]}. Truncate less, or lower "
                "`n_eigen`."
            )
        return model, diagnostics

    model, diagnostics = train(folds.problem)
    tested = []
    for training, unseen in folds.splits():
        trained = train(training)[0]
        columns, recombine = as_real(slowest(trained, n))
        unseen = unseen.symmetric() if unseen.lag_time is None else unseen
        forms = sample_forms(unseen, combined_cores(trained, columns), "held out")
        tested.append(forms.of(recombine))
    # One fold may miss a state. Pooling is sound because every fold's functions are normalised,
    # ordered and signed alike.
    pooled = np.mean(tested, axis=0)
    held_out, missing = _held_out(Forms(*pooled), model.reversible, folds.problem.lag_time)
    timescales = np.asarray(implied_times(model), float)[: n - 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.mean(discounted(np.log(timescales), np.log(held_out), 1) - missing)
    return _Trial(model, diagnostics, timescales, held_out, float(score))


def _held_out(
    forms: Forms, reversible: bool, lag_time: Any
) -> tuple[Float[np.ndarray, "n-1"], Float[np.ndarray, "n-1"]]:
    """Timescales, and −log of the share of their training variance that the functions show."""
    means = forms.mass[:1, 1:] / forms.mass[0, 0]
    mass, energy = forms.of(np.vstack([-means, np.eye(means.size)]))
    # Other eigenfunctions are not orthogonal, but each has Re κ = −½E[∇φᴴa∇φ]/⟨φ, φ⟩.
    norms, directions = np.linalg.eigh(mass) if reversible else (np.real(np.diag(mass)), None)
    # A function that blows up on one unseen sample must not look slow for it.
    norms = norms.clip(epsilon(), 1)
    if directions is None:
        rates = np.diag(energy) / norms
    else:
        white = directions / np.sqrt(norms)[None]
        rates = np.linalg.eigvalsh(white.T @ energy @ white)
    with np.errstate(divide="ignore"):
        return -1 / np.real(generator_eigenvalues(-rates, lag_time)), -np.log(norms)
