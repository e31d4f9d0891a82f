"""A proposal on learned variables, fitted without each fold in turn, or to all samples."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._basis.basis import TensorBasis
from .._basis.network import Network
from .._execution.resident import ResidentStream, projected
from .._execution.stream import HostStream
from .._fit.fit import tgedmd
from .._fit.model import Model
from .._samples.samples import Samples
from .._solvers.base import Solver, choose_subspace
from .._tensor.arrays import working_dtype
from .._validation.forms import Forms, sample_forms
from .found import Space, problem_of
from .settings import MOST_NUMBERS
from .splits import ALL, Splits

Proposal = Callable[[ResidentStream, int], tuple[TensorBasis, Solver]]
"""From training samples of the variables to a basis and a solver for so many functions."""

Variables = Callable[[int], tuple[Network, Splits]]
"""Without a fold: the map to the variables that was learnt, and all samples in those variables."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fits:
    """Calling it with a fold gives the model of `count` functions that has not seen that fold."""

    variables: Variables
    proposal: Proposal
    count: int
    dim: int
    _models: dict[int, Model] = dataclasses.field(default_factory=dict, init=False)

    def __call__(self, fold: int) -> Model:
        model = self.on_variables(fold)
        basis = TensorBasis(model.basis.modes, model.basis.coords, self.variables(fold)[0])
        return dataclasses.replace(model, basis=basis, dim=self.dim)

    def on_variables(self, fold: int) -> Model:
        """The same model as a function of the variables, which spares evaluating them again."""
        if fold not in self._models:
            training = self.variables(fold)[1].training(fold)
            basis, solver = self.proposal(training, self.count)
            self._models[fold] = tgedmd(basis, problem_of(basis, training), solver)[0]
        return self._models[fold]

    def space(self, count: int, n: int, samples: Samples | None = None) -> Space:
        """The constant and the n slow functions of all folds, and faster ones up to `count`.

        If the folds hold only a part of `samples`, as many of these are used as fit in memory.
        """
        network, splits = self.variables(ALL)
        variables, most = splits.rows, MOST_NUMBERS // (1 + splits.samples.dim) ** 2
        if samples is not None and min(len(samples), most) > splits.span:
            more = samples[:: -(-len(samples) // most)]
            variables = projected(HostStream(more, devices=variables.devices), network)
        basis, solver = self.proposal(variables, count)
        problem = problem_of(basis, variables)
        *cores, last = choose_subspace(solver, problem).cores
        last = last @ _sound(sample_forms(problem, [*cores, last], "features"), 1 + n)
        cores = [np.asarray(core, working_dtype()) for core in (*cores, last)]
        return Space(TensorBasis(basis.modes, basis.coords, network), cores)


def _sound(forms: Forms, n: int) -> Float[np.ndarray, "q k"]:
    """A solver's first n functions, and those of the others that the samples bear out, orthonormal.

    The solver made them orthonormal and put them in order under its smoothing or penalty. One that
    has lost half of its norm on the samples, or half of its rate, lives between them.
    """
    kept, highest = np.zeros((len(forms.mass), 0)), 0.0
    for k, function in enumerate(np.eye(len(forms.mass))):
        function = function - kept @ (kept.T @ forms.mass[k])
        mass, energy = (function @ matrix @ function for matrix in forms)
        if k < n or (mass > 0.5 and energy > 0.5 * highest * mass):
            kept, highest = np.c_[kept, function / np.sqrt(mass)], max(highest, energy / mass)
    return kept
