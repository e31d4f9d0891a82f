"""A train of local functions of the slow variables."""

from ..._basis.basis import TensorBasis
from ..._execution.resident import ResidentStream
from ..._solvers.base import Solver
from ..._solvers.greedy import Greedy
from ..settings import N_BINS, SPARE_RANK
from .steps import axis_of, local_mode, ranges_of


def train(
    variables: ResidentStream, count: int, n_modes: int, rank: int, penalty: float
) -> tuple[TensorBasis, Solver]:
    """The slowest `count` functions among the products of bins of the first variables."""
    # A gradient sees the ripple of narrow steps, which pairs of frames do not.
    n_bins, width = (3 * N_BINS // 2, 0.7) if variables.samples.has_noise else (N_BINS, 0.5)
    modes = [local_mode(axis_of(y, n_bins), width) for y in ranges_of(variables)[:n_modes]]
    solver = Greedy(1 + count, 1 + rank + SPARE_RANK, (penalty,) * len(modes))
    return TensorBasis(modes, range(len(modes))), solver
