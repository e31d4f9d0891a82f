"""The slowest functions of one variable alone, at the resolution that its samples allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._basis.network import Cells, partition_of_unity
from .._validation.forms import Forms
from .functions import Functions, compose, diagonalise
from .penalty import FEWEST_PER_CELL, edge_penalty, solve_penalised
from .recipe import Recipe
from .working_set import N_FOLDS, WorkingSet

_MOST_CELLS = 40
_WIDTH = 0.85  # Of a cell's kernel, in spacings.
_BINS, _NODES = 8, 16  # Between two centres: for the sums, and for interpolating the result.


def _embed(t: np.ndarray, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points of a line or a circle in the plane, and the tangents there."""
    if periodic:
        return np.c_[np.cos(t), np.sin(t)], np.c_[-np.sin(t), np.cos(t)]
    return np.c_[t, 0 * t], np.c_[1 + 0 * t, 0 * t]


def _subdivide(points: np.ndarray, parts: int) -> np.ndarray:
    count = len(points) - 1
    return np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), points)


class Marginal(NamedTuple):
    """Functions of the variable t, which is an angle in radians if `periodic`."""

    periodic: bool
    knots: Float[np.ndarray, "q+2"]  # The centres, between the ends of the range.
    widths: Float[np.ndarray, "q"]
    coefficients: Float[np.ndarray, "q o"]
    rates: Float[np.ndarray, "o"]  # Cross-validated.

    def basis(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' values and derivatives."""
        (y, tangents), centers = (
            _embed(t, self.periodic),
            _embed(self.knots[1:-1], self.periodic)[0],
        )
        widths = self.widths[None]
        values, slopes = partition_of_unity(y, centers[None], widths, np.ones_like(widths))
        return np.asarray(values), np.einsum("bk,bkq->bq", tangents, slopes)

    def keep(self, indices: np.ndarray) -> "Marginal":
        return self._replace(coefficients=self.coefficients[:, indices], rates=self.rates[indices])

    def evaluate(self, t: Float[np.ndarray, "M"], index: int) -> tuple[np.ndarray, np.ndarray]:
        """One function and its derivative, by Hermite's interpolation.

        So the two agree exactly. Errors in the values alone would pass for a slow process.
        """
        grid = np.unique(_subdivide(self.knots, _NODES))
        if len(grid) < 2:
            return 0 * t, 0 * t
        values, slopes = (table @ self.coefficients[:, index] for table in self.basis(grid))
        steps, t = np.diff(grid), t % (2 * np.pi) if self.periodic else t
        secants, first, second = np.diff(values) / steps, slopes[:-1], slopes[1:]
        square, cube = (3 * secants - 2 * first - second), (first + second - 2 * secants)
        k = grid[1:-1].searchsorted(t)
        u, first, square, cube = (t - grid[k]) / steps[k], first[k], square[k], cube[k]
        rise = steps[k] * u * (first + u * (square + u * cube))
        return values[k] + rise, first + u * (2 * square + 3 * u * cube)


def _place_centres(t: Float[np.ndarray, "m"]) -> np.ndarray:
    """Evenly spaced over sorted samples, but never with too few of them in a cell."""
    fewest = min(FEWEST_PER_CELL, len(t) // 4)
    most = int(np.clip(np.sqrt(len(t)) / 2, 4, _MOST_CELLS))

    def edges(spacing: float) -> list[int]:
        found = [0]
        while (
            edge := max(found[-1] + fewest, t.searchsorted(t[found[-1]] + spacing, "right"))
        ) <= len(t) - fewest:
            found.append(int(edge))
        return [*found, len(t)]

    spacing = (t[-1] - t[0]) / most
    found = edges(spacing)
    for _ in range(12):  # Gaps and thin tails leave cells to spare.
        spacing /= 1.25
        if len(finer := edges(spacing)) > most + 1:
            break
        found = finer
    return np.unique(t[np.add(found[:-1], found[1:]) // 2])[:most]


def fit_marginal(
    space: WorkingSet,
    t: Float[np.ndarray, "M"],
    variance: Float[np.ndarray, "M"],
    periodic: bool,
    width: int,
    n: int,
) -> Marginal:
    """`width` functions of t, whose noise has this variance, regularised for the slowest n."""
    t, weights = t % (2 * np.pi) if periodic else t, space.weights
    centres = _place_centres(np.sort(t[space.training_weights > 0]))
    q, ends = len(centres), (0, 2 * np.pi) if periodic else (t.min(), t.max())
    knots = np.r_[ends[0], centres, ends[1]]
    if q < 2 or not weights @ variance > 0:
        return Marginal(periodic, knots, np.ones(q), np.zeros((q, width)), np.full(width, 1e300))
    gaps = np.diff(centres)
    outer = [2 * np.pi - gaps.sum()] * 2 if periodic else gaps[[0, -1]]
    gaps = np.r_[outer[0], gaps, outer[1]]
    sides = np.sort([gaps[:-1], gaps[1:]], axis=0)
    widths = _WIDTH * np.minimum(np.sqrt(sides[0] * sides[1]), 2 * sides[0])
    marginal = Marginal(periodic, knots, widths, np.eye(q), np.zeros(q))

    edges = _subdivide(knots, _BINS)
    bins, count = edges[1:-1].searchsorted(t), len(edges) - 1
    index = np.arange(len(t)) // space.fold_size * count + bins
    mass, energy, moments, squares = (
        np.bincount(index, weights * each, N_FOLDS * count).reshape(N_FOLDS, count)
        for each in (1, variance / 2, t, weights)
    )
    values, slopes = marginal.basis(moments.sum(axis=0) / mass.sum(axis=0).clip(1e-300))
    values, slopes = np.c_[np.ones(count), values], np.c_[np.zeros(count), slopes]
    forms = Forms(values.T @ (mass[..., None] * values), slopes.T @ (energy[..., None] * slopes))

    owners = ((np.arange(count) - _BINS // 2) // _BINS).clip(0, q - 1)
    *sums, diffusion = (
        np.bincount(owners, each.sum(axis=0), q) for each in (mass, squares, energy)
    )
    pairs = np.c_[np.arange(q), np.roll(np.arange(q), -1)][: q if periodic else q - 1]
    rates = (diffusion / sums[0].clip(1e-300))[pairs].mean(axis=1) / gaps[1 : len(pairs) + 1] ** 2
    coefficients, rates = solve_penalised(
        forms, edge_penalty(pairs, rates, np.array(sums)), width, n, space.n_training
    )
    return marginal._replace(coefficients=coefficients, rates=rates)


def marginal_recipe(marginals: Sequence[Marginal], source: Recipe) -> Recipe:
    """All their functions, marginal by marginal.

    `source` has two columns for each: a cosine and a sine, or the variable and, beside angles, 0.
    """
    shape, outputs = (len(marginals), _MOST_CELLS), marginals[0].coefficients.shape[1]
    centers, widths, heights = np.zeros((*shape, 2)), np.ones(shape), np.zeros(shape)
    coefficients = np.zeros((*shape, outputs))
    for g, marginal in enumerate(marginals):
        used = slice(len(marginal.widths))
        centers[g, used] = _embed(marginal.knots[1:-1], marginal.periodic)[0]
        widths[g, used], heights[g, used] = marginal.widths, 1
        coefficients[g, used] = marginal.coefficients
    k = 1 + any(marginal.periodic for marginal in marginals)
    source = source[:: 2 // k]
    layer = Cells(np.zeros((0, shape[0], k)), centers[..., :k], widths, heights, coefficients)
    return source.through(layer, shape[0] * outputs)


def slowest_of_each(space: WorkingSet, variables: Functions, n: int | None = None) -> Functions:
    """The slowest function of each variable alone. With `n`, the slowest of any of them.

    Of an approximate eigenfunction, that keeps the level sets and corrects the profile across them.
    """
    width, variances = variables.width, 2 * variables.energies
    marginals = [
        fit_marginal(space, t, variance, False, width, min(n or 1, 2))
        for t, variance in zip(variables.values.T, variances.T, strict=True)
    ]
    columns, indices = np.arange(width), np.zeros(width, int)
    if n is not None:
        order = np.argsort([marginal.rates for marginal in marginals], axis=None)
        columns, indices = np.divmod(order[:width], width)
    chosen = [marginals[g].keep(each) for g, each in zip(columns, indices[:, None], strict=True)]
    values, slopes = (
        np.zeros_like(variables.values),
        np.zeros((len(variances), width, width), np.float32),
    )
    for k, (g, marginal) in enumerate(zip(columns, chosen, strict=True)):
        values[:, k], slopes[:, k, g] = marginal.evaluate(variables.values[:, g], 0)
    recipe = marginal_recipe(chosen, variables.recipe[columns.repeat(2)])
    return diagonalise(space, compose(variables, values, slopes, recipe))
