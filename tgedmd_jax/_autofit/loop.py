"""The search: learn a few slow variables, put functions on them, and keep what wins."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._basis.network import Network
from .._fit.model import combined_cores, evaluate, problem_with, slowest
from .._generator.galerkin import generator_eigenvalues
from .._samples.samples import lag_in_rows, shared_dynamics
from .._validation.errors import effective_count
from .._validation.forms import Forms, sample_forms
from ..analysis._rows import values_and_densities
from .fits import Fits, Proposal, Variables
from .proposals.sums import Sums
from .proposals.train import train
from .settings import COMMON_ROWS, FEWEST_ON_BARRIER, FEWEST_VARIABLES, GUARDS, N_FOLDS
from .splits import Splits
from .trial import Trial


class Search:
    """For the slowest n functions after the constant. `tried` records each candidate."""

    def __init__(self, splits: Splits, n: int, show: Callable[[str], None]) -> None:
        self.splits, self.n, self.show = splits, n, show
        self.width = max(FEWEST_VARIABLES, n + GUARDS)
        self.tried: list[dict[str, Any]] = []
        self._recorded: dict[Trial, dict[str, Any]] = {}
        lag = shared_dynamics(splits.samples).lag
        self.lag_time = None if lag is None else float(lag.time)

    def crossing(self, sums: Sums | None = None) -> float:
        """What it costs to cross a unit step once, for a pair of frames or a light sample."""
        if self.lag_time is not None:
            return (lag_in_rows(self.splits.samples) or 1) / self.splits.span / self.lag_time
        assert sums is not None
        weights = np.asarray(self.splits.samples.weights, float) / len(self.splits.samples)
        rates = sums.forms.energy.diagonal()[1 : sums.terms.n_linear]
        light = np.quantile(weights[weights > 0], 0.1)
        return float(light * np.min(rates[rates > 0], initial=1e100))

    def climb(self, trials: Iterable[Trial], margin: float = 0) -> Trial:
        """From the first trial on, for as long as each `beats` the last by a standard error."""
        trials = iter(trials)
        best = next(trials)
        self.show(best.name)
        for trial in trials:
            self.show(trial.name)
            if not trial.beats(best, self.n, self.lag_time, 1, margin):
                break
            best = trial
        return best

    def train(self, variables: Variables, n_modes: int, rank: int, penalties: Iterable) -> Trial:
        """A tensor train of local functions of the variables, at the best of these penalties."""
        of_shape = functools.partial(train, n_modes=n_modes, rank=rank)
        trains = (functools.partial(of_shape, penalty=each) for each in penalties)
        return self.climb(self.cross_validate("tensor train", variables, each) for each in trains)

    def best(self, trials: Iterable[Trial], errors: float = 0, margin: float = 0) -> Trial:
        """The first trial, unless a later one `beats` it. Each is recorded."""
        best = None
        for trial in trials:
            if trial not in self._recorded:
                rates = -generator_eigenvalues(-trial.held_out[0, : self.n], self.lag_time)
                timescales = (1 / np.asarray(rates).clip(1e-300)).tolist()
                self.tried.append({"candidate": trial.name, "held_out_timescales": timescales})
                self._recorded[trial] = self.tried[-1]
            is_better = best is None or trial.beats(best, self.n, self.lag_time, errors, margin)
            self._recorded[trial]["kept"] = is_better
            if is_better and best is not None:
                self._recorded[best]["kept"] = False
            best = trial if is_better else best
        assert best is not None
        return best

    def variables(self, fitted: Callable[[int], Network]) -> Variables:
        """Each fold's network and the samples in its outputs. A shared one is evaluated once."""
        found: list[tuple[Network, Splits]] = []

        @functools.cache
        def reduce(fold: int) -> tuple[Network, Splits]:
            network = fitted(fold)
            if not (found and found[-1][0] is network):
                found.append((network, self.splits.projected(network)))
            return found[-1]

        return reduce

    def cross_validate(self, name: str, variables: Variables, proposal: Proposal) -> Trial[Fits]:
        """Fit the proposal to each fold's own variables, and sum its forms on the fold left out."""
        self.show(name)
        # On the samples alone, a guard that steps between them would come first.
        guards = 0 if self.lag_time is None else GUARDS
        fits = Fits(variables, proposal, self.n + guards, self.splits.samples.dim)
        models = list(map(fits.on_variables, range(N_FOLDS)))
        count = min(1 + self.n + guards, *(model.ranks[-1] for model in models))
        training, held_out, values, densities = [], [], [], []
        for fold, model in enumerate(models):
            splits, functions = variables(fold)[1], np.asarray(slowest(model, count))
            unseen, share = splits.held_out(fold), splits.share(fold)
            problem, cores = problem_with(model, unseen), combined_cores(model, functions)
            held_out.append(share * np.array(sample_forms(problem, cores, name)))
            rates = -np.asarray(model.eigenvalues, float)[:count]
            if self.lag_time is None:
                weights = share * unseen.weights[:, None] / len(unseen)
                densities.append(weights * values_and_densities(model, unseen, functions)[1][:, 1:])
            else:
                rates = -np.expm1(-self.lag_time * rates) / self.lag_time
            training.append([np.eye(count), np.diag(rates)])
            common = splits.samples[:: -(-len(splits.samples) // COMMON_ROWS)]
            roots = common.weights[:, None] ** 0.5
            values.append(np.asarray(evaluate(model, common, functions)) * roots)
        rows = np.hstack(values)
        seen, others = (Forms(*np.stack(each, axis=1)) for each in (training, held_out))
        trial = Trial.of(name, fits, seen, others, rows.T @ rows)
        if densities:
            trusted = effective_count(np.vstack(densities)) >= FEWEST_ON_BARRIER
            trial = dataclasses.replace(trial, trusted=trusted)
        return trial


def require_functions(count: int, n: int) -> None:
    if count < n:
        raise ValueError(
            f"`n_eigen` is {n + 1}, but these samples support only {count + 1} independent "
            "function(s). Lower it, or add samples; and check that the coordinates vary."
        )
