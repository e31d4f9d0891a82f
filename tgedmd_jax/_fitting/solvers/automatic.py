"""What `fit` does when it is given no solver."""

from ..._tensor.arrays import epsilon
from ..problem import Problem
from .base import Solver, Subspace
from .global_svd import GlobalSVD


class Automatic(Solver):
    """A global SVD, cut well above rounding level and well below the number of samples."""

    def _subspace(self, problem: Problem) -> Subspace:
        stream = problem.host_stream("The default solver")
        cap = int(min(500, max(16, stream.effective_size / 8)))
        return GlobalSVD(rtol=max(1e-5, 300 * epsilon()), max_rank=cap)._subspace(problem)
