"""Splitting samples for validation, in contiguous blocks because trajectories are correlated."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Int

from .._generator.contraction import Cores
from .._generator.problem import Problem
from .._samples.columns import concatenate
from .._samples.fields import subset, weight_column
from .forms import Forms, sample_forms

BLOCKS_PER_FOLD = 4  # Dealt out in turn, so that each fold sees early and late parts of a run.


def deal_blocks(
    count: int, n_folds: int, rng: np.random.Generator | None = None
) -> Int[np.ndarray, "blocks"]:
    """The fold of each block, in turn. `rng` shuffles each round, so that no period follows it."""
    folds = np.arange(count) % n_folds
    return folds if rng is None else rng.permuted(folds.reshape(-1, n_folds), axis=1).ravel()


def fold_rows(edges: list[int], folds: Int[np.ndarray, "blocks"]) -> list[list[range]]:
    """The rows of each fold, given the edges of the blocks and the fold of each block."""
    blocks = list(map(range, edges, edges[1:]))
    return [[blocks[b] for b in np.flatnonzero(folds == k)] for k in np.unique(folds)]


@dataclasses.dataclass(frozen=True)
class Folds:
    """This process's `rows` of each fold of a problem. Iterating gives the problem on each."""

    problem: Problem
    rows: list[list[range]]

    def __iter__(self) -> Iterator[Problem]:
        return (self._union([fold]) for fold in self.rows)

    def _union(self, folds: Iterable[list[range]]) -> Problem:
        """The problem on these folds together, with weights normalised anew."""
        ranges = sorted((rows for fold in folds for rows in fold), key=lambda rows: rows.start)
        return self.problem.over(subset(self.problem.samples, ranges))

    def split(self, held_out: slice) -> tuple[Problem, Problem]:
        """The problem on all the other folds, and on these."""
        training = self.rows[: held_out.start] + self.rows[held_out.stop :]
        return self._union(training), self._union(self.rows[held_out])

    def splits(self) -> Iterator[tuple[Problem, Problem]]:
        """`split` for each fold in turn."""
        return (self.split(slice(k, k + 1)) for k in range(len(self.rows)))

    def forms(self, cores: Cores) -> Forms:
        """The forms of Ψ·cores on each fold, each with an equal share of the weight."""
        parts = [sample_forms(fold, cores, f"fold {k}") for k, fold in enumerate(self, 1)]
        return Forms(*np.stack(parts, axis=1) / len(parts))


def contiguous_folds(problem: Problem, n_folds: int) -> Folds:
    """Folds of `BLOCKS_PER_FOLD` contiguous blocks each.

    Blocks carry equal weight, counted through all processes, so a row of weight zero moves no edge.
    """
    stream, samples = problem.host_stream("Validation"), problem.samples
    pieces, m = weight_column(samples), len(samples)
    weights = None if pieces is None else concatenate(pieces) * stream.scale
    own = m * stream.scale if weights is None else weights.sum()
    before = stream.devices.gather(own)[: stream.devices.index].sum()
    n_blocks = n_folds * BLOCKS_PER_FOLD
    # The offset keeps rounding from deciding on a row that lies exactly on an edge.
    targets = np.arange(1, n_blocks) / n_blocks - before - 1e-10
    if weights is None:
        inner = np.ceil(targets / stream.scale - 0.5).clip(0, m)
    else:
        inner = np.searchsorted(np.cumsum(weights) - weights / 2, targets)
    edges = [0, *inner.astype(int).tolist(), m]
    return Folds(problem, fold_rows(edges, deal_blocks(n_blocks, n_folds)))


def require_enough(problem: Problem, least: int, user: str) -> None:
    size = problem.host_stream(user).effective_size
    if size < least:
        raise ValueError(
            f"{user} validates on held-out blocks, and needs an effective sample size of {least}; "
            f"`samples` has {size:.0f}. Add samples, or use `tg.GlobalSVD`."
        )
