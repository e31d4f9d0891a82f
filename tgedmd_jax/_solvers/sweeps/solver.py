"""Sweeps to and fro until held-out samples stop gaining."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._generator.galerkin import galerkin_spectrum, project
from ..._generator.problem import Problem
from ..._tensor.arrays import working_dtype
from ..._util.checks import DegenerateError, require_memory, whole_number
from ..._validation.folds import contiguous_folds, require_enough
from ..._validation.forms import Forms
from ..._validation.score import slowness
from ..base import Report, Solver, Subspace
from .additive import add_sums_of_modes
from .chain import GUARDS, Chain
from .diagnostics import invariance_diagnostics, sweep_diagnostics
from .kernels import HELD_OUT, N_FOLDS, TRAINING
from .workspace import Workspace

FEWEST_SAMPLES = 100
_GAIN = 0.005  # A sweep must lengthen the held-out timescales by this much, in all, to count.
_GUARDED_GAIN = 0.05  # Once a sweep gains less, the guards go, and the ranks that they took.
_PATIENCE = 2
_MOST_SUMMED = 100  # The sums over k modes cost k³ a sample.


class Sweeps(Solver):
    """Optimise the cores for the slowest eigenfunctions, by block ALS on the Dirichlet form.

    It minimises the rates ½⟨∇f, a∇f⟩/⟨f, f⟩, so fast coordinates cost no rank. Each update, each
    rank and each mode that is brought in is cross-validated, and a fifth of the samples is held out
    to stop the sweeps. With a drift, the general estimator is applied to the subspace that is
    slowest for the Dirichlet form. It needs 100 effective samples.

    Attributes:
        n_eigen: how many eigenfunctions, counting the stationary one. The model has no others.
        max_rank: the cap on every rank; by default 12, or 2·n_eigen if that is more.
        max_sweeps: the most sweeps, each there and back.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(500, 2)) * [1, 0.5]  # The rates are 1 and 4.
        >>> basis, samples = tg.TensorBasis([tg.Monomials(2)] * 2), tg.Samples(x, covariance=2)
        >>> model = tg.fit(basis, samples, tg.Sweeps(2, max_rank=4))
        >>> print(model.timescales.round(1), model.report.converged)
        [1.] True
    """

    n_eigen: int = eqx.field(static=True)
    max_rank: int = eqx.field(static=True)
    max_sweeps: int = eqx.field(static=True)

    def __init__(self, n_eigen: int, max_rank: int | None = None, *, max_sweeps: int = 12) -> None:
        self.n_eigen = whole_number("n_eigen", n_eigen, 2)
        cap = max(12, 2 * self.n_eigen) if max_rank is None else max_rank
        self.max_rank = whole_number("max_rank", cap, self.n_eigen)
        self.max_sweeps = whole_number("max_sweeps", max_sweeps, 1)

    def _subspace(self, problem: Problem) -> Subspace:
        require_enough(problem, FEWEST_SAMPLES, "`Sweeps`")
        symmetric = problem.symmetric()
        problem.host_stream("`Sweeps`").progress.stage("sweeps")
        max_rank = self._usable_rank(problem.basis.sizes)
        folds = contiguous_folds(symmetric, N_FOLDS)
        space = Workspace(symmetric, folds.rows, max_rank)
        chain = Chain(space, self.n_eigen, max_rank)
        run = self._sweep(chain, symmetric)
        if run.cores[-1].shape[2] < self.n_eigen:
            raise DegenerateError(
                f"`n_eigen` is {self.n_eigen}, but the basis has only {run.cores[-1].shape[2]} "
                "independent functions on these samples. Lower it, or add functions."
            )
        cores = run.cores
        parts = folds.split(HELD_OUT)
        if 2 < len(chain.dependent) <= _MOST_SUMMED:
            cores = add_sums_of_modes(cores, chain, parts, _GAIN)
        cores = [core.astype(working_dtype()) for core in cores]
        training, held_out = map(_timescales, parts, [cores] * 2, ("training", "held out"))
        report = Report(training, held_out, run.stale >= _PATIENCE, run.sweeps)
        diagnostics = list(sweep_diagnostics(report, run.forms))
        if not problem.reversible:
            diagnostics += invariance_diagnostics(problem, cores, space.transforms)
        return Subspace(list(cores), (), tuple(diagnostics), report)

    def _usable_rank(self, sizes: tuple[int, ...]) -> int:
        """`max_rank`, or less where no bond has that many functions on one side."""
        count = int(min(self.max_rank, np.prod(np.array(sizes, float))))
        if count < self.n_eigen:
            raise ValueError(
                f"`n_eigen` is {self.n_eigen}, but the basis has only {count} functions. Lower it."
            )
        bounds = np.minimum(np.cumprod((1.0, *sizes[:-1])) * (self.n_eigen + GUARDS), count)
        others = np.minimum(np.cumprod((1.0, *sizes[:0:-1]))[::-1] * (self.n_eigen + GUARDS), count)
        local = int((bounds * sizes * others).max())
        require_memory(
            8 * N_FOLDS * local**2, f"`Sweeps` at `max_rank` = {self.max_rank}", "Lower it."
        )
        return count

    def _sweep(self, chain: Chain, problem: Problem) -> "_Run":
        stream, order = problem.host_stream("`Sweeps`"), range(len(problem.basis.modes))
        record = stream.checkpoint.load("sweeps") if stream.checkpoint else None
        if record:
            run = _restore(record, chain)
        else:
            chain.start()
            run = _Run(*chain.result())
        while run.stale < _PATIENCE and run.sweeps < self.max_sweeps:
            changed, label = False, f"sweep {run.sweeps + 1}"
            for done, k in enumerate([*reversed(order), *order]):
                if done in (0, len(order)):
                    chain.reflect()
                # After the first sweep, an unused mode is tried on one of the two ways only.
                if chain.in_use(k) or run.sweeps == 0 or done < len(order):
                    changed |= chain.visit(k)
                stream.progress.show(label, done + 1, 2 * len(order))
            cores, forms = chain.result()
            own_gain, gain = _scores(forms, chain.shift) - _scores(run.forms, chain.shift)
            settled = not changed or max(own_gain, gain) <= _GAIN
            stale = _PATIENCE if settled else 0 if gain > _GAIN else run.stale + 1
            if chain.has_guards and gain < _GUARDED_GAIN:
                chain.drop_guards()
                stale = 0
            best = (cores, forms) if gain > 0 else (run.cores, run.forms)
            run = _Run(*best, run.sweeps + 1, stale)
            if stream.checkpoint:
                stream.checkpoint.store("sweeps", _record(run, chain))
        return run


class _Run(NamedTuple):
    """The best functions so far by the held-out samples, and the sweeps since they last gained."""

    cores: list[np.ndarray]
    forms: Forms
    sweeps: int = 0
    stale: int = 0


def _scores(forms: Forms, shift: float) -> np.ndarray:
    """On the training and on the held-out samples."""
    return np.array([slowness(forms.part(folds).total(), shift) for folds in (TRAINING, HELD_OUT)])


def _record(run: _Run, chain: Chain) -> list[Any]:
    sites = [part for site in chain.left[1:] for part in site[:3]]
    counts = [run.sweeps, run.stale, chain.shift]
    return [counts, chain.bond, chain.importance, *run.forms, *run.cores, *sites]


def _restore(record: list[np.ndarray], chain: Chain) -> _Run:
    (sweeps, stale, shift), bond, importance, mass, energy, *rest = record
    cores, sites = rest[: len(chain.modes)], rest[len(chain.modes) :]
    chain.shift, chain.bond, chain.importance = float(shift), bond, importance
    for k, core, rates in zip(sites[::3], sites[1::3], sites[2::3], strict=True):
        chain.push(int(k), core, rates)
    return _Run(cores, Forms(mass, energy), int(sweeps), int(stale))


def _timescales(problem: Problem, cores: list[np.ndarray], label: str) -> jax.Array:
    moments = project(problem, cores, label)
    try:
        eigenvalues = galerkin_spectrum(moments, True, problem.lag_time)[0]
        return jax.device_put(-1 / np.asarray(eigenvalues)[1:])
    except np.linalg.LinAlgError:  # Some function vanishes on all of these samples.
        return jax.device_put(np.zeros(len(moments.mass) - 1, working_dtype()))
