"""What a solver is, what it is handed, and what it returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Float

from .._generator.galerkin import Moments, project
from .._generator.problem import Problem
from .._tensor.arrays import Array, to_host
from .._util.checks import finite_array, whole_number
from .._validation.folds import contiguous_folds, require_enough


class Report(eqx.Module):
    """How `Sweeps` went. The timescales are those of the reversible estimator.

    Attributes:
        converged: whether it stopped by its own rule, and not at `max_sweeps`.
        sweeps: how many sweeps it made.
        training_timescales: on the samples that chose the subspace.
        held_out_timescales: of the same functions on the samples that did not.
    """

    training_timescales: Float[jax.Array, "n"]
    held_out_timescales: Float[jax.Array, "n"]
    converged: bool = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)


class Subspace(NamedTuple):
    """What a solver returns: r functions η = Ψ·cores, the paper's reduced basis.

    They must be linearly independent on the samples. `fit` makes them orthonormal, which loses the
    fewer digits the closer they are to that already.

    Attributes:
        cores: an array (r_{k−1}, n_k, r_k) for each mode, with r_0 = 1 and r_p = r.
        singular_values: those of each SVD, if the solver made any. `Model` keeps them.
        diagnostics: reasons to distrust the result, which `fit` raises as `FitWarning`s.
        report: how `Sweeps` converged. Other solvers leave it out.

    Example:
        The functions 1 and x·y, of two modes (1, x) and (1, y):

        >>> subspace = tg.Subspace([np.eye(2).reshape(1, 2, 2), np.eye(4)[:, ::3].reshape(2, 2, 2)])
        >>> tg.TensorTrain(subspace.cores).ranks
        (2, 2)
    """

    cores: list[Array]
    singular_values: tuple[Array, ...] = ()
    diagnostics: tuple[str, ...] = ()
    report: Report | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class ProductSpace:
    """What a solver is handed: the product basis Ψ on the samples. `fit` makes it.

    Its sums run in batches, over all the devices and processes that `fit` was given.

    Attributes:
        sizes: the number of functions in each mode, (n_1, …, n_p).
        reversible: whether the generator is estimated by the Dirichlet form.
        n_samples: the number of samples, on all processes together.

    Example:
        >>> class Inspect(tg.Solver):
        ...     def subspace(self, space):
        ...         print(space.sizes, space.reversible, space.n_samples)
        ...         return tg.GlobalSVD().subspace(space)
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, Inspect())
        (3,) True 500
    """

    _problem: Problem

    @property
    def sizes(self) -> tuple[int, ...]:
        return self._problem.basis.sizes

    @property
    def reversible(self) -> bool:
        return self._problem.reversible

    @property
    def n_samples(self) -> int:
        return self._problem.stream.n_samples

    def galerkin_matrices(
        self, cores: Sequence[Any]
    ) -> tuple[Float[Array, "r r"], Float[Array, "r r"]]:
        """The paper's Ĉ and Â for the functions η = Ψ·cores, in one pass over the samples.

        Args:
            cores: as in `Subspace`. With fewer, η is a function of the first modes alone.

        Returns:
            The weighted means ⟨η, η⟩ and ⟨η, Lη⟩. If `reversible`, the second is −½⟨∇η, a∇η⟩.
            With a `lag`, it is the time-lagged estimator's matrix that `fit` describes.

        Example:
            For η = (1, x) and a = 2, ⟨x, Lx⟩ is −1:

            >>> class Inspect(tg.Solver):
            ...     def subspace(self, space):
            ...         cores = [np.eye(3, 2)[None]]
            ...         print(space.galerkin_matrices(cores)[1][1, 1].round(6))
            ...         return tg.Subspace(cores)
            >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, Inspect())
            -1.0
        """
        cores = validate_cores(cores, self.sizes[: max(1, len(cores))])
        basis = self._problem.basis.first_modes(len(cores))
        return project(Problem(basis, self._problem.stream), cores, "solver")[:2]

    def splits(self, n_folds: int) -> list[tuple["ProductSpace", "ProductSpace"]]:
        """The space on parts of the samples, for cross-validation.

        Folds are made of contiguous blocks, since trajectories are correlated.

        Args:
            n_folds: how many folds, of equal weight.

        Returns:
            For each fold, the space on all the other folds and the space on that one.

        Example:
            >>> class Inspect(tg.Solver):
            ...     def subspace(self, space):
            ...         training, held_out = space.splits(5)[0]
            ...         print(training.n_samples, held_out.n_samples)
            ...         return tg.GlobalSVD().subspace(training)
            >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
            >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, Inspect())
            400 100
        """
        require_enough(self._problem, whole_number("n_folds", n_folds, 2), "`splits`")
        splits = contiguous_folds(self._problem, n_folds).splits()
        return [(ProductSpace(training), ProductSpace(held_out)) for training, held_out in splits]


class Solver(eqx.Module):
    """The base of all solvers. A solver picks a subspace of the product space, and nothing else.

    For one of your own, declare its settings as fields, as in a dataclass, and define `subspace`.
    `fit` then makes the Galerkin step, and every analysis takes the model.

    Example:
        Keep the first `size` functions of a single mode:

        >>> class First(tg.Solver):
        ...     size: int
        ...
        ...     def subspace(self, space):
        ...         return tg.Subspace([np.eye(space.sizes[0], self.size)[None]])
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, First(2)).ranks
        (2,)
    """

    def subspace(self, space: ProductSpace) -> Subspace:
        """Choose the functions on which the generator is projected. `fit` calls this once.

        Args:
            space: the product basis on the samples.

        Returns:
            The cores of the chosen functions, and any reasons to distrust them.

        Example:
            A solver may call another:

            >>> class Capped(tg.Solver):
            ...     def subspace(self, space):
            ...         return tg.GlobalSVD(max_rank=space.n_samples // 100).subspace(space)
            >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
            >>> tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, Capped()).ranks
            (3,)
        """
        return self._subspace(space._problem)

    def _subspace(self, problem: Problem) -> Subspace:
        """The built-in solvers define this instead, as they make passes of their own."""
        raise TypeError(f"`solver` is a {type(self).__name__} with no `subspace`. Define it.")

    def _subspace_and_moments(self, problem: Problem) -> tuple[Subspace, Moments]:
        """A solver that sums the Galerkin matrices on its way defines this, to save a pass."""
        subspace = choose_subspace(self, problem)
        return subspace, project(problem, subspace.cores)


def validate_cores(cores: Sequence[Any], sizes: tuple[int, ...]) -> list[Array]:
    """The cores of a train on modes of these sizes, in the working precision."""
    cores = [to_host(finite_array("cores", core)) for core in cores]
    shapes = [core.shape for core in cores]
    ranks = [1, *(max((1, *shape[-1:])) for shape in shapes)]
    if len(cores) != len(sizes) or shapes != list(zip(ranks, sizes, ranks[1:], strict=False)):
        raise ValueError(
            f"`cores` has shapes {shapes}, for modes of sizes {sizes}. Give each mode an array "
            "(r, n, r'), whose r is 1 in the first core and else the r' of the core before."
        )
    return cores


def choose_subspace(solver: Solver, problem: Problem) -> Subspace:
    """`solver.subspace`, checked."""
    found = solver.subspace(ProductSpace(problem))
    if not isinstance(found, Subspace):
        raise TypeError(f"`solver` returned a {type(found).__name__}. Return `tg.Subspace(cores)`.")
    return found._replace(cores=validate_cores(found.cores, problem.basis.sizes))
