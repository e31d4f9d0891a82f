"""Functions of the slow variables: their linear combinations, or a train of local functions."""

import numpy as np

from ..._basis.basis import TensorBasis
from ..._basis.families import Monomials, SoftBins
from ..._generator.problem import Problem
from ..._samples.samples import Samples
from ..._solvers.base import Solver, Subspace
from ..._solvers.greedy import Greedy
from ..._tensor.arrays import working_dtype
from ..settings import N_BINS, SPARE_RANK
from .bins import bin_edges


class Fixed(Solver):
    """Cores that were chosen before."""

    cores: list[np.ndarray]

    def _subspace(self, problem: Problem) -> Subspace:
        return Subspace(list(self.cores))


def linear(variables: Samples) -> tuple[TensorBasis, Solver]:
    """The constant and the variables as they are, as a train on the modes (1, y_k)."""
    cores = [np.zeros((k + 1, 2, k + 2), working_dtype()) for k in range(variables.dim)]
    for core in cores:
        core[:, 0, :-1], core[0, 1, -1] = np.eye(len(core)), 1
    return TensorBasis([Monomials(1)] * variables.dim), Fixed(cores)


def train(
    variables: Samples, n_modes: int, count: int, penalty: float
) -> tuple[TensorBasis, Solver]:
    """The slowest `count` functions among the products of bins of the first variables."""
    places = [bin_edges(y, N_BINS) for y in np.asarray(variables.x, float).T[:n_modes]]
    modes = [SoftBins(edges, spacing / 2) for edges, spacing in places]
    solver = Greedy(1 + count, 1 + count + SPARE_RANK, (penalty,) * len(modes))
    return TensorBasis(modes, range(len(modes))), solver
