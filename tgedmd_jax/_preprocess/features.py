"""Variables and spline features of the coordinates, for work that comes before any model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tensor.arrays import namespace
from .._tensor.whitening import whitening

Periods = tuple[float | None, ...]
Rows = Float[np.ndarray, "b k"]


def frequencies(periods: Periods) -> Float[np.ndarray, "d"]:
    """2π over the period of each coordinate, or zero if it has none."""
    return np.array([2 * np.pi / (period or np.inf) for period in periods])


def embed_periodic(x: Any, periods: Periods) -> Any:
    """The coordinates with a cosine in place of each periodic one, and then their sines."""
    angular = np.array([period is not None for period in periods])
    if not angular.any():
        return x
    xp = namespace(x)
    phases = x * frequencies(periods).astype(x.dtype)[None]
    cosines = xp.where(angular[None], xp.cos(phases), x)
    return xp.concatenate([cosines, xp.sin(phases[:, angular])], 1)


def scaled_whitening(moments: Float[np.ndarray, "k k"], least: Any = 0) -> Float[np.ndarray, "k n"]:
    """`whitening` for features in any units. Those whose size is at most `least` are left out."""
    scale = np.sqrt(moments.diagonal())
    scale = np.where(scale > least, scale, np.inf)
    return whitening(moments / np.outer(scale, scale), rtol=1e-8) / scale[:, None]


def slow_directions(first: Rows, second: Rows, n: int) -> Float[np.ndarray, "k n"]:
    """The combinations of features that change least within pairs, for their variance (TICA)."""
    mean = (first.mean(axis=0) + second.mean(axis=0)) / 2
    sums, changes = first + second - 2 * mean, second - first
    moves = changes.T @ changes
    total = (sums.T @ sums + moves) / (4 * len(first))
    white = scaled_whitening(total, 1e-12 * np.abs(mean))
    slowest = white @ np.linalg.eigh(white.T @ moves @ white)[1][:, :n]
    return slowest * np.where(((sums @ slowest) ** 3).sum(axis=0) < 0, -1, 1)


class Splines(NamedTuple):
    """Evenly spaced quadratic B-splines of one variable. Beyond `low` and `high` they are flat."""

    variable: int
    low: float
    high: float
    cells: int
    periodic: bool

    @property
    def size(self) -> int:
        return self.cells if self.periodic else self.cells + 2

    def __call__(self, variables: Rows) -> Rows:
        t = (variables[:, self.variable] - self.low) / (self.high - self.low)
        t = (t % 1 if self.periodic else t.clip(0, 1)) * self.cells
        cell = t.astype(int).clip(max=self.cells - 1)
        u, rows, values = t - cell, np.arange(len(t)), np.zeros((len(t), self.size))
        for k, piece in enumerate(((1 - u) ** 2 / 2, 0.5 + u * (1 - u), u**2 / 2)):
            values[rows, (cell + k) % self.size] = piece
        return values


def splines_over(variables: Rows, k: int, cells: int, period: float | None = None) -> Splines:
    """Splines over the range of variable k, less a few stray values."""
    low, high = (0, period) if period else np.quantile(variables[:, k], [2e-4, 1 - 2e-4])
    return Splines(k, float(low), float(high if high > low else low + 1), cells, bool(period))


Term = tuple[Splines, ...]  # The products of the splines of one or more variables.


def term_values(terms: Sequence[Term], variables: Rows) -> Rows:
    columns = []
    for term in terms:
        values = term[0](variables)
        for factor in term[1:]:
            values = (values[:, :, None] * factor(variables)[:, None]).reshape(len(values), -1)
        columns.append(values)
    return np.hstack(columns)
