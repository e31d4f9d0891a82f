"""Turning the flags about the model into a call of `autofit`, `fit` or `learn`."""

import argparse
import dataclasses
import inspect
import warnings
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from .._autofit.autofit import autofit, probe_basis
from .._autofit.settings import FEWEST_EFFECTIVE, FEWEST_SAMPLES, MOST_EIGEN
from .._basis.basis import TensorBasis
from .._basis.default import default_basis, with_learnable_modes
from .._basis.traced import TracedBasis, trace_basis
from .._execution.checkpoint import Checkpoint
from .._execution.devices import Devices
from .._execution.stream import HostStream
from .._fit.estimate import Estimate
from .._fit.fingerprint import open_checkpoint, require_one_job
from .._fit.fit import describe, fit, validate_inputs
from .._fit.model import Model
from .._generator.problem import Problem
from .._learning.learn import learn
from .._samples.samples import Samples
from .._solvers.automatic import Automatic
from .._solvers.base import Solver
from .._solvers.dense_svd import DenseSVD
from .._solvers.global_svd import GlobalSVD
from .._solvers.sweeps.solver import Sweeps
from .._util.warning import FitWarning
from ..io._run.summary import chosen_by_autofit, chosen_by_hand
from ..io._samples.user_code import import_object
from .flags import given
from .messages import say, warn

_BY_HAND = ("basis", "basis_size", "solver", "tol", "rtol", "max_rank", "learn")


@dataclasses.dataclass(frozen=True)
class Fitted:
    model: Model
    chosen: dict[str, Any]  # The basis and solver, for the summary.
    estimate: Estimate | None = None
    history: Any = None  # Of `learn`.


def _solver(options: argparse.Namespace) -> Solver:
    if options.solver == "sweeps":
        limit = {"max_sweeps": options.max_sweeps} if options.max_sweeps else {}
        return Sweeps(options.n_eigen, options.max_rank, **limit)
    if not given(options, "tol", "rtol", "max_rank"):
        return Automatic(max(Automatic().n_eigen, options.n_eigen))
    kind = DenseSVD if options.solver == "dense" else GlobalSVD
    return kind(options.tol, options.rtol, options.max_rank)


def _own_basis(word: str, pool: Samples) -> TensorBasis:
    basis = import_object("--basis", word)
    if callable(basis):
        parameters = inspect.signature(basis).parameters.values()
        basis = basis(pool) if any(each.default is each.empty for each in parameters) else basis()
    if not isinstance(basis, TensorBasis):
        raise TypeError(
            f"--basis {word} gives a {type(basis).__name__}. Name a `tg.TensorBasis`, or a "
            "function that returns one."
        )
    return basis


def _basis(options: argparse.Namespace, pool: Samples) -> TensorBasis:
    if options.basis:
        return _own_basis(options.basis, pool)
    basis = default_basis(pool, size=options.basis_size)
    return with_learnable_modes(basis) if options.learn else basis


def _obstacle_to_autofit(options: argparse.Namespace, stream: HostStream) -> str | None:
    """What the user must change for `autofit` to be used, or None if it will be used."""
    if flags := given(options, *_BY_HAND):
        return f"Drop {' and '.join(flags)}"
    if stream.n_samples >= FEWEST_SAMPLES and stream.effective_size < FEWEST_EFFECTIVE:
        raise ValueError(
            f"The weights leave an effective size of {stream.effective_size:.0f} of "
            f"{stream.n_samples:,} samples, and a timescale needs {FEWEST_EFFECTIVE}. Check --bias "
            "and --kT, leave out the start of the run with --skip, or pass a longer run."
        )
    if stream.n_samples < FEWEST_SAMPLES:
        return (
            "There are too few samples to choose a basis on held-out ones. Pass at least "
            f"{FEWEST_SAMPLES}"
        )
    return f"Lower --n-eigen to {MOST_EIGEN}" if options.n_eigen > MOST_EIGEN else None


class Job:
    """One fit as the flags describe it. Creating it checks the basis, and `run` does the work."""

    def __init__(
        self,
        options: argparse.Namespace,
        samples: Samples,
        pool: Samples,
        mesh: Mesh | None,
        is_lagged: bool,
    ) -> None:
        self.options, self.mesh, self.solver = options, mesh, _solver(options)
        devices, reversible = Devices.of(mesh), options.reversible or None
        self.lag = (options.lag // options.stride if options.lag else "auto") if is_lagged else None

        def bind(basis: TensorBasis) -> tuple[TracedBasis, Samples]:
            if is_lagged:  # The frames are paired only once the lag is known.
                return trace_basis(basis, samples.dim), samples
            return validate_inputs(basis, samples, reversible)

        with devices.together():
            bound, samples = bind(probe_basis(samples.dim))
        stream = HostStream(samples, options.batch_size, devices)
        self.obstacle, self.basis = _obstacle_to_autofit(options, stream), None
        self.settings = f"autofit {options.n_eigen} {options.seed} {samples.periods}"
        if self.obstacle:
            with devices.together():
                self.basis = _basis(options, pool)
                bound, _ = bind(self.basis)
            learning = options.learn and (options.learn, options.seed, options.n_eigen)
            flags = given(options, "basis", "basis_size")
            self.settings = f"{describe(self.solver)} {flags} {learning}"
        self.settings += f" lag {self.lag}" * is_lagged
        self.problem = Problem(bound, stream)
        require_one_job(self.problem, self.settings)

    def open(self, folder: Path) -> Checkpoint:
        return open_checkpoint(
            folder, self.problem, self.settings, has_basis=self.basis is not None
        )

    def run(self, checkpoint: Checkpoint) -> Fitted:
        folder = checkpoint.folder / ("learn" if self.options.learn else "fit")
        how = {"batch_size": self.options.batch_size, "mesh": self.mesh, "checkpoint": folder}
        how["lag"] = self.lag
        if self.basis is not None and self.lag == "auto":
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                how["lag"] = self._autofit(how | {"checkpoint": folder / "lag"}).model.lag
        if self.basis is None:
            fitted = self._autofit(how)
        elif self.options.learn:
            fitted = self._learn(self.basis, how)
        else:
            fitted = self._fit(self.basis, how)
        say(f"Basis: {fitted.chosen['basis']}\nSolver: {fitted.chosen['solver']}")
        if fitted.estimate is None:
            say(f"Ranks: {' '.join(map(str, fitted.model.ranks))}")
        return fitted

    def _autofit(self, how: dict[str, Any]) -> Fitted:
        key = jax.random.key(self.options.seed) if self.options.seed else None
        estimate = autofit(self.problem.samples, self.options.n_eigen, key=key, **how)
        return Fitted(estimate.model, chosen_by_autofit(estimate), estimate)

    def _fit(self, basis: TensorBasis, how: dict[str, Any]) -> Fitted:
        model = fit(basis, self.problem.samples, self.solver, **how)
        if not self.options.basis:
            warn(
                "The default basis is used as it is, and nothing checks its bias: timescales may "
                f"be far shorter than the truth, whatever their intervals say. {self.obstacle} to "
                "have the basis chosen and checked."
            )
        return self._fitted(model, None)

    def _learn(self, basis: TensorBasis, how: dict[str, Any]) -> Fitted:
        learned = learn(
            basis,
            self.problem.samples,
            None if isinstance(self.solver, Automatic) else self.solver,
            n_eigen=self.options.n_eigen,
            key=jax.random.key(self.options.seed),
            steps=self.options.learn,
            **how,
        )
        say(f"The basis of step {learned.history.best_step} scored best on held-out samples.")
        return self._fitted(learned.model, learned.history)

    def _fitted(self, model: Model, history: Any) -> Fitted:
        solver = describe(self.solver)
        if isinstance(self.solver, Automatic):
            solver = "Sweeps" if model.report else "GlobalSVD"
            solver += ", with ranks chosen on held-out samples"
        chosen = chosen_by_hand(model, solver, bool(self.options.basis), history)
        return Fitted(model, chosen, history=history)
