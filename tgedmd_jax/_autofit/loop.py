"""The search: learn a few slow variables, put functions on them, and keep what wins."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._basis.basis import TensorBasis
from .._basis.network import Network
from .._basis.traced import trace_basis
from .._execution.stream import HostStream
from .._fit.fit import tgedmd
from .._fit.model import Model, combined_cores, evaluate, problem_with, slowest
from .._generator.galerkin import generator_eigenvalues
from .._generator.problem import Problem
from .._samples.samples import Samples, lag_in_rows, shared_dynamics
from .._solvers.base import Solver
from .._validation.forms import Forms, sample_forms
from .proposals.sums import Sums
from .proposals.train import linear, train
from .settings import FEWEST_VARIABLES, GUARDS, N_FOLDS, PENALTIES
from .splits import Splits
from .trial import Trial

Proposal = Callable[[Samples], tuple[TensorBasis, Solver]]
_COMMON_ROWS = 2**14


class Search:
    """For the slowest n functions after the constant. `tried` records each candidate."""

    def __init__(self, splits: Splits, n: int, show: Callable[[str], None]) -> None:
        self.splits, self.n, self.show = splits, n, show
        self.tried: list[dict[str, Any]] = []
        lag = shared_dynamics(splits.samples).lag
        self.lag_time = None if lag is None else float(lag.time)
        self.crossing = (lag_in_rows(splits.samples) or 1) / splits.span / (self.lag_time or 1)

    def _climb(self, trials: Iterable[Trial]) -> Trial:
        """From the smoothest trial on, for as long as each is clearly better than the last."""
        best = None
        for trial in trials:
            self.show(trial.name)
            if best is not None and not trial.beats(best, self.n, self.lag_time, errors=1):
                break
            best = trial
        assert best is not None
        return best

    def _best(self, trials: Iterable[Trial]) -> Trial:
        """The trial with the highest score. Each is recorded."""
        best = None
        for trial in trials:
            kept = best is None or trial.beats(best, self.n, self.lag_time, errors=0)
            rates = -generator_eigenvalues(-trial.held_out[0, : self.n], self.lag_time)
            timescales = (1 / np.asarray(rates).clip(1e-300)).tolist()
            self.tried.append(
                {"candidate": trial.name, "held_out_timescales": timescales, "kept": kept}
            )
            best = trial if kept else best
        assert best is not None
        return best

    def variables(self, penalties: Iterable[float] = PENALTIES) -> Trial[Network]:
        """The slowest sums over the coordinates."""
        sums = Sums(self.splits, max(FEWEST_VARIABLES, self.n + GUARDS))
        return self._best(
            self._climb(sums.trial(kind, each * self.crossing) for each in penalties)
            for kind in sums.kinds
        )

    def functions(self, variables: Trial[Network]) -> Trial[Model]:
        """The variables themselves, or a train of local functions of those that are slow."""
        networks = functools.cache(variables.fitted)

        @functools.cache
        def reduced(fold: int) -> Splits:
            samples = self.splits.samples.project(networks(fold))
            return dataclasses.replace(self.splits, samples=samples)

        def trial(name: str, proposal: Proposal) -> Trial[Model]:
            return _cross_validate(name, proposal, reduced, networks, 1 + self.n + GUARDS)

        n_slow = np.count_nonzero(variables.held_out[0] * self.lag_time < 0.9)
        shape = {"n_modes": max(2, n_slow), "count": self.n + GUARDS}
        trains = (
            trial("tensor train", functools.partial(train, **shape, penalty=each * self.crossing))
            for each in PENALTIES[1:]
        )
        return self._best([trial("the variables alone", linear), self._climb(trains)])


def _cross_validate(
    name: str,
    proposal: Proposal,
    reduced: Callable[[int], Splits],
    networks: Callable[[int], Network],
    count: int,
) -> Trial[Model]:
    """Fit the proposal to each fold's own variables, and sum its forms on the fold left out."""

    @functools.cache
    def on_variables(fold: int) -> Model:
        samples = reduced(fold).training(fold)
        basis, solver = proposal(samples)
        problem = Problem(trace_basis(basis, samples.dim), HostStream(samples))
        return tgedmd(basis, problem, solver)[0]

    def fitted(fold: int) -> Model:
        model, network = on_variables(fold), networks(fold)
        basis = TensorBasis(model.basis.modes, model.basis.coords, network)
        return dataclasses.replace(model, basis=basis, dim=len(network.columns))

    count = min(count, *(on_variables(fold).ranks[-1] for fold in range(N_FOLDS)))
    training, held_out, values = [], [], []
    for fold in range(N_FOLDS):
        model, splits = on_variables(fold), reduced(fold)
        problem, functions = problem_with(model, splits.held_out(fold)), slowest(model, count)
        forms = sample_forms(problem, combined_cores(model, functions), "held out")
        held_out.append(splits.share(fold) * np.array(forms))
        rates = -np.asarray(model.eigenvalues, float)[:count]
        if (lag_time := problem.lag_time) is not None:
            rates = -np.expm1(-lag_time * rates) / lag_time
        training.append([np.eye(count), np.diag(rates)])
        common = splits.samples[:: -(-len(splits.samples) // _COMMON_ROWS)]
        values.append(
            np.asarray(evaluate(model, common, functions)) * common.weights[:, None] ** 0.5
        )
    rows = np.hstack(values)
    forms = (Forms(*np.stack(each, axis=1)) for each in (training, held_out))
    return Trial.of(name, fitted, *forms, rows.T @ rows)
