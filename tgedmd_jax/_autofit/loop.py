"""The search: learn a few slow variables, put functions on them, and keep what wins."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._basis.network import Network
from .._generator.galerkin import generator_eigenvalues
from .._samples.fields import lag_in_rows, shared_dynamics
from .._validation.forms import Forms
from .fits import Fits, Proposal, Variables
from .held_out import held_out
from .proposals.sums import Sums
from .proposals.train import train
from .settings import FEWEST_ON_BARRIER, FEWEST_VARIABLES, GUARDS, HOPELESS, N_FOLDS
from .splits import Splits
from .trial import Trial


class Search:
    """For the slowest n functions after the constant. `tried` records each candidate."""

    def __init__(self, splits: Splits, n: int, show: Callable[[str], None]) -> None:
        self.splits, self.n, self.show = splits, n, show
        self.width = max(FEWEST_VARIABLES, n + GUARDS)
        self.tried: list[dict[str, Any]] = []
        self._recorded: dict[Trial, dict[str, Any]] = {}
        self._projected: dict[int, tuple[Network, Splits]] = {}
        lag = shared_dynamics(splits.samples).lag
        self.lag_time = None if lag is None else float(lag.time)

    def crossing(self, sums: Sums | None = None) -> float:
        """What it costs to cross a unit step once, for a pair of frames or a light sample."""
        if self.lag_time is not None:
            return (lag_in_rows(self.splits.samples) or 1) / self.splits.span / self.lag_time
        assert sums is not None
        weights = self.splits.rows.weights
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
        trains = (self.fits(variables, functools.partial(of_shape, penalty=p)) for p in penalties)
        return self.climb(self.cross_validate("tensor train", each) for each in trains)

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
        """Each fold's network and the samples in its outputs."""
        return functools.cache(lambda fold: (network := fitted(fold), self.projected(network)))

    def projected(self, network: Network) -> Splits:
        """The samples in a network's outputs, which are evaluated once."""
        if id(network) not in self._projected:
            self._projected[id(network)] = network, self.splits.projected(network)
        return self._projected[id(network)][1]

    def fits(self, variables: Variables, proposal: Proposal) -> Fits:
        """The proposal on these variables. Nothing is fitted until it is asked for."""
        # On the samples alone, a guard that steps between them would come first.
        guards = 0 if self.lag_time is None else GUARDS
        return Fits(variables, proposal, self.n + guards, self.splits.samples.dim)

    def is_hopeless(self, fits: Fits, rival: Trial) -> bool:
        """Whether the first fit is clearly faster, on its own samples, than the rival on others."""
        rates = -np.asarray(fits.on_variables(0).eigenvalues, float)[1 : 1 + self.n]
        unseen = np.tile(rates, (1 + N_FOLDS, 1))
        own = dataclasses.replace(rival, training=rates, held_out=unseen, trusted=True)
        return own.gains(rival, self.n, self.lag_time)[0].sum() < -HOPELESS

    def cross_validate(self, name: str, fits: Fits) -> Trial[Fits]:
        """Fit the proposal to each fold's own variables, and sum its forms on the fold left out."""
        self.show(name)
        models = list(map(fits.on_variables, range(N_FOLDS)))
        count = min(1 + fits.count, *(model.ranks[-1] for model in models))
        unseen = held_out(models, [fits.variables(fold)[1] for fold in range(N_FOLDS)], count)
        rates = -np.array([np.asarray(model.eigenvalues, float)[:count] for model in models])
        if self.lag_time is not None:
            rates = -np.expm1(-self.lag_time * rates) / self.lag_time
        seen = Forms(np.tile(np.eye(count), (N_FOLDS, 1, 1)), rates[:, None] * np.eye(count))
        trial = Trial.of(name, fits, seen, unseen.forms, unseen.overlaps)
        if self.lag_time is None:
            trial = dataclasses.replace(trial, trusted=unseen.counts[1:] >= FEWEST_ON_BARRIER)
        return trial


def require_functions(count: int, n: int) -> None:
    if count < n:
        raise ValueError(
            f"`n_eigen` is {n + 1}, but these samples support only {count + 1} independent "
            "function(s). Lower it, or add samples; and check that the coordinates vary."
        )
