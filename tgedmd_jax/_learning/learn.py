"""Fit, take a few gradient steps, and fit again, for as long as held-out samples gain."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PRNGKeyArray

from .._basis.basis import TensorBasis
from .._basis.traced import trace_basis
from .._execution.checkpoint import Checkpoint
from .._execution.devices import Devices
from .._execution.progress import Progress
from .._execution.stream import HostStream
from .._fit.diagnostics import basis_diagnostics, model_diagnostics
from .._fit.fingerprint import open_checkpoint, require_one_job
from .._fit.fit import describe, tgedmd, validate_inputs, validate_solver
from .._fit.model import Model
from .._generator.problem import Problem
from .._samples.samples import Samples
from .._solvers.automatic import MOST_RANK, Automatic
from .._solvers.base import Solver
from .._tensor.arrays import is_traced
from .._util.checks import DegenerateError, seed_from_key, whole_number
from .._util.warning import emit_warnings
from .._validation.folds import contiguous_folds, require_enough
from .._validation.stopping import has_stalled
from .objective import Reference, loss_on, reference_functions
from .roughness import roughness

if TYPE_CHECKING:
    import optax

    from .descent import Descent

_FOLDS = 4  # One of them is held out.
_MOST_FUNCTIONS = 200  # Beyond that, `Sweeps` is the cheaper solver to repeat, and overfits less.
_GAIN = 1e-3  # The last `patience` fits must lower the held-out loss by this much in all.


class History(eqx.Module):
    """The loss at each fit of `learn`. Lower is better.

    Attributes:
        steps: how many gradient steps came before the fit.
        training: on the samples that the steps and the fit saw.
        held_out: on the others, plus a penalty on functions that step between samples.

    Example:
        >>> losses = np.array([0.9, 0.5, 0.4]), np.array([1.0, 0.6, 0.7])
        >>> tg.History(np.array([0, 10, 20]), *losses).best_step
        10
    """

    steps: Int[np.ndarray, "fits"]
    training: Float[np.ndarray, "fits"]
    held_out: Float[np.ndarray, "fits"]

    @property
    def best_step(self) -> int:
        """The step at which `held_out` is lowest. That basis is the one returned."""
        return int(self.steps[np.argmin(self.held_out)])


class Learned(eqx.Module):
    """What `learn` returns.

    Attributes:
        basis: the one with the lowest loss on held-out samples.
        model: its fit on all samples.
        history: the losses along the way.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> basis = tg.TensorBasis([tg.Gaussians([-1.0, 0.0, 1.0], 1.0, constant=True)])
        >>> learned = tg.learn(basis, samples, n_eigen=2, key=jax.random.key(0), steps=0)
        >>> print(learned.history.steps, learned.model.ranks)
        [0] (4,)
    """

    basis: TensorBasis
    model: Model
    history: History


def learn(
    basis: TensorBasis,
    samples: Samples,
    solver: Solver | None = None,
    *,
    n_eigen: int = 4,
    key: PRNGKeyArray | None = None,
    steps: int = 500,
    optimizer: "optax.GradientTransformation | None" = None,
    freeze: Callable[[TensorBasis], Any] | None = None,
    batch_size: int | None = None,
    refit_every: int = 10,
    patience: int = 8,
    lag: int | None = None,
    reversible: bool | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Learned:
    """Train the arrays in the modes and the descriptor on `variational_loss`.

    It trains every floating-point array that the basis holds; arrays in a closure stay fixed. A
    quarter of the samples is held out, in contiguous blocks. After a step that gives NaN, the
    descent goes back to the best basis and takes shorter steps.

    Args:
        basis: where to start.
        samples: as for `fit`, with an effective size of at least 40.
        solver: for every fit. By default as in `fit`, but `Sweeps` beyond 200 product functions.
        n_eigen: how many eigenfunctions to improve, counting the stationary one.
        key: picks the held-out blocks and the minibatches.
        steps: the most gradient steps.
        optimizer: any of Optax's. By default Adam, scaled to each array's natural size. One with a
            line search needs a single process.
        freeze: picks the parts that stay as they are, such as `lambda basis: basis.descriptor`.
        batch_size: samples in a step. By default all training samples, up to 16,384.
        refit_every: steps between two fits.
        patience: stop when this many fits have together gained under 0.1% on held-out samples.
        lag: as for `fit`.
        reversible: as for `fit`.
        progress: as for `fit`.
        mesh: as for `fit`.
        checkpoint: as for `fit`.

    Returns:
        The best basis on held-out samples, its model on all samples, and the history.

    Warns:
        FitWarning: as `fit` does, and where training and held-out timescales disagree.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> basis = tg.TensorBasis([tg.Gaussians([-1.0, 0.0, 1.0], 0.5, constant=True)])
        >>> learned = tg.learn(basis, samples, n_eigen=2, key=jax.random.key(0), steps=30)
        >>> before, after = tg.fit(basis, samples).timescales[0], learned.model.timescales[0]
        >>> print(before.round(1), after.round(1))  # The exact timescale is 1.
        0.4 0.9
    """
    # Optax is slow to import, and only these two need it.
    from .descent import Descent
    from .parameters import choose_optimizer, split

    devices = Devices.of(mesh)
    traced, samples = validate_inputs(basis, samples, reversible, lag, devices)
    if is_traced(traced, samples):
        raise TypeError("`learn` cannot be traced. Under `jit`, use `tg.variational_loss`.")
    n_eigen, steps = whole_number("n_eigen", n_eigen, 2), whole_number("steps", steps, 0)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 2 * n_eigen)
    solver = validate_solver(solver, checkpoint) if solver is not None else None
    rhythm = whole_number("refit_every", refit_every, 1), whole_number("patience", patience, 1)
    plan = _Plan(solver or Automatic(n_eigen, _MOST_FUNCTIONS), n_eigen, steps, *rhythm)
    parameters, rest = split(basis, freeze)
    optimizer = choose_optimizer(optimizer, parameters, basis, steps)
    seed = [0] if key is None else seed_from_key(key)
    whole = Problem(traced, HostStream(samples, devices=devices))
    require_one_job(whole, f"{describe(plan.solver)} {plan[1:]} {batch_size} {seed}")
    require_enough(whole, 40, "`learn`")
    emit_warnings(basis_diagnostics(basis, whole))
    k = int(np.random.default_rng(seed).integers(_FOLDS))
    training, held_out = contiguous_folds(whole, _FOLDS).split(slice(k, k + 1))
    descent = Descent(training, rest, optimizer, batch_size, seed)
    store = None
    if checkpoint is not None:
        trained = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(parameters)]
        settings = (describe(plan.solver), plan[1:], batch_size, seed, trained)
        store = open_checkpoint(checkpoint, whole, f"{settings} {descent.signature(parameters)}")

    with Progress(progress if devices.is_first else False) as bar:
        run = _train(parameters, descent, held_out, plan, bar, store)
        basis = eqx.combine(run.best, rest)
        stream = HostStream(samples, None, devices, bar, store)
        # A higher rank than the held-out samples saw would be unchecked.
        final = solver or Automatic(n_eigen, _MOST_FUNCTIONS, int(run.best_row[3]))
        model, diagnostics = tgedmd(basis, Problem(trace_basis(basis, samples.dim), stream), final)
    history = History(run.curves[:, 0].astype(int), run.curves[:, 1], run.curves[:, 2])
    of_model = model_diagnostics(model, stream.effective_size)
    emit_warnings([*diagnostics, *of_model, *_diagnostics(run, model)])
    return Learned(basis, model, history)


class _Plan(NamedTuple):
    solver: Solver
    n_eigen: int
    steps: int
    refit_every: int
    patience: int


class _Run(NamedTuple):
    """All that a resumed run needs."""

    parameters: Any
    state: Any  # The optimiser's.
    best: Any
    curves: Float[np.ndarray, "fits 4"]  # The columns of `History`, and a global SVD's last rank.
    step: int = 0
    restarts: int = 0

    @property
    def best_row(self) -> Float[np.ndarray, "4"]:
        return self.curves[np.argmin(self.curves[:, 2])]

    def has_stalled(self, plan: _Plan) -> bool:
        recent = self.curves[:, 0] > self.step - plan.patience * plan.refit_every
        return has_stalled(self.curves[:, 2].tolist(), int(recent.sum()), _GAIN)


def _train(
    start: Any,
    descent: "Descent",
    held_out: Problem,
    plan: _Plan,
    bar: Progress,
    store: Checkpoint | None,
) -> _Run:
    def refit(parameters: Any) -> tuple[Reference, list[float]]:
        basis = eqx.combine(parameters, descent.rest)
        return _fit_and_score(basis, descent.training, held_out, plan)

    run = _Run(start, descent.optimizer.init(start), start, np.empty((0, 4)))
    if store and (record := store.load("learning")):
        run = jax.tree.unflatten(jax.tree.structure(run), record)
    reference, losses = refit(run.parameters)
    if run.step == 0:
        run = run._replace(curves=np.array([[0, *losses]]))
    while run.step < plan.steps and not run.has_stalled(plan):
        bar.show("learning", int(run.step), plan.steps)
        numbers = range(run.step, min(plan.steps, run.step + plan.refit_every))
        try:
            step_scale = 0.25 ** int(run.restarts)
            moved, state = descent.steps(run.parameters, run.state, reference, numbers, step_scale)
            reference, losses = refit(moved)
        except DegenerateError:
            reference, state = refit(run.best)[0], descent.optimizer.init(run.best)
            run = _Run(run.best, state, run.best, run.curves, numbers.stop, run.restarts + 1)
        else:
            best = moved if losses[1] < run.best_row[2] else run.best
            curves = np.vstack([run.curves, [numbers.stop, *losses]])
            run = _Run(moved, state, best, curves, numbers.stop, run.restarts)
        if store:
            store.store("learning", jax.tree.leaves(run))
    return run


def _fit_and_score(
    basis: TensorBasis, training: Problem, held_out: Problem, plan: _Plan
) -> tuple[Reference, list[float]]:
    """The slow functions of this basis, and its row of `_Run.curves` without the step."""
    traced = trace_basis(basis, training.basis.dim)
    parts = [dataclasses.replace(part, basis=traced) for part in (training, held_out)]
    model, _ = tgedmd(basis, parts[0], plan.solver)
    if model.ranks[-1] < plan.n_eigen:
        raise DegenerateError(
            f"`n_eigen` is {plan.n_eigen}, but `solver` keeps only {model.ranks[-1]} functions of "
            "this basis. Lower it, keep more, or add functions."
        )
    reference = reference_functions(model, plan.n_eigen)
    seen, unseen = (float(loss_on(part, reference)) for part in parts)
    unseen = unseen + roughness(parts[0], reference) if np.isfinite(unseen) else np.inf
    return reference, [seen, unseen, MOST_RANK if model.report else model.ranks[-1]]


def _diagnostics(run: _Run, model: Model) -> Iterator[str]:
    step, training, held_out, _ = run.best_row
    if run.restarts and step == 0:
        yield (
            "Steps gave NaN or a degenerate basis, and none improved on the start, so the basis is "
            "unchanged. Lower the learning rate, and check that the modes have finite gradients."
        )
    if model.reversible and held_out - training > np.log(2):
        yield (
            f"The timescales on held-out samples may be {np.exp(held_out - training):.1f} times "
            "shorter than on the training samples. Add samples, or use fewer or smoother functions."
        )
