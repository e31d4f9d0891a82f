"""The samples as a smooth measure on a grid, which keeps a function from stepping between them.

Each sample is spread as a Gaussian that is so wide that the other samples under it weigh k times as
much as it does, counting each at most twice its weight. A heavy sample on the shore of a gap then
reaches into the gap, and a cluster of light ones is covered by its neighbours. The width depends
only on a sample's place and weight, so one histogram over both holds all that is needed.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._execution.resident import ResidentStream
from .._execution.stream import Pass
from .._samples.fields import shared_dynamics
from .._samples.ito import Batch, Dynamics
from .._tensor.arrays import Array, working_dtype
from .._tensor.compilation import compiled
from .._validation.forms import Forms
from .settings import FITTING, WEIGHT_LEVELS, Smoothing

Table = Float[np.ndarray, "2 nodes n"]  # Values and slopes.


class Axis(NamedTuple):
    """Even nodes of one variable. If it is periodic, `low` and `high` are a period apart."""

    low: float
    high: float
    n_nodes: int
    periodic: bool

    @property
    def nodes(self) -> Float[np.ndarray, "nodes"]:
        return self.low + (np.arange(self.n_nodes) + 0.5) * (self.high - self.low) / self.n_nodes


class Histogram(NamedTuple):
    """For each level of weight and each node: the samples' number, Σw, and Σw·a."""

    axes: Sequence[Axis]
    counts: Float[np.ndarray, "levels *nodes"]
    weights: Float[np.ndarray, "levels *nodes"]
    fluxes: Float[np.ndarray, "pairs levels *nodes"]  # The upper triangle of a.

    def smoothed(self, rule: Smoothing) -> tuple[np.ndarray, np.ndarray]:
        """The weight of each node, and that times the covariance there."""
        grid = tuple(range(-len(self.axes), 0))
        used = self.counts.sum(axis=grid) > 0
        counts, weights, fluxes = self.counts[used], self.weights[used], self.fluxes[:, used]
        typical = weights.sum(axis=grid, keepdims=True) / counts.sum(axis=grid, keepdims=True)
        capped = np.stack([np.minimum(weights / own, 2 * counts).sum(axis=0) for own in typical])
        rows = np.concatenate([weights[None], fluxes])
        total, waiting = np.zeros((len(rows), *counts.shape[1:])), counts > 0
        widths = 0.5 * 2 ** np.arange(0, np.log2(2 * self.axes[0].n_nodes), 0.5)
        for width in widths:
            is_open, reached = waiting.any(axis=grid), waiting.copy()
            if width < widths[-1]:
                reached[is_open] &= self._blur(capped[is_open], width) >= 1 + rule.neighbours
            if reached.any():
                part = (rows * reached).sum(axis=1)
                total += (1 - rule.wide_share) * self._blur(part, width, keep_mass=True)
                if rule.wide_share:
                    total += rule.wide_share * self._blur(part, 3 * width, keep_mass=True)
            if not (waiting := waiting & ~reached).any():
                break
        # Tails alone would make a wide gap a higher barrier than the samples can tell.
        by_level = counts.sum(axis=grid)[::-1]
        light = typical.ravel()[::-1][np.searchsorted(np.cumsum(by_level), by_level.sum() / 100)]
        floor = total[1:].mean(axis=grid, keepdims=True) * light / weights.sum()
        return total[0], total[1:] + rule.pseudo_samples * floor

    def _blur(self, array: np.ndarray, width: float, keep_mass: bool = False) -> np.ndarray:
        for axis in self.axes:  # Each turn moves the first of the grid's axes to the end.
            kernel = _kernel_matrix(axis.n_nodes, axis.periodic, width, keep_mass)
            array = np.tensordot(array, kernel, (1, 0))
        return array

    def forms(self, tables: Sequence[Table], rule: Smoothing = FITTING) -> Forms:
        """Those of all products of one function of each variable, under the smoothed measure."""
        weights, fluxes = self.smoothed(rule)
        k, size = len(tables), math.prod(table[0].shape[1] for table in tables)

        def integral(density: np.ndarray, left: int, right: int) -> np.ndarray:
            for j, table in enumerate(tables):
                pairs = table[int(j == left)][:, :, None] * table[int(j == right)][:, None]
                density = np.tensordot(density, pairs, (0, 0))
            return density

        def matrix(products: Any) -> np.ndarray:
            return products.transpose(*range(0, 2 * k, 2), *range(1, 2 * k, 2)).reshape(size, size)

        entries = zip(itertools.combinations_with_replacement(range(k), 2), fluxes, strict=True)
        present = [(i, j, a) for (i, j), a in entries if a.any() or i == j]
        half = matrix(sum(integral(a / (4 if i == j else 2), i, j) for i, j, a in present))
        return Forms(matrix(integral(weights, -1, -1)), half + half.T)


@functools.lru_cache(maxsize=512)
def _kernel_matrix(count: int, periodic: bool, width: float, keep_mass: bool) -> np.ndarray:
    distances = np.abs(np.arange(count)[:, None] - np.arange(count))
    distances = np.minimum(distances, count - distances) if periodic else distances
    kernel = np.exp(-0.5 * (distances / width).clip(max=20) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True) if keep_mass else kernel


class _Layout(NamedTuple):
    """g grids of k variables each, and the levels of weight."""

    lows: Float[Array, "g k"]
    steps: Float[Array, "g k"]
    periodic: Bool[Array, "g k"]
    top: Float[Array, ""]  # The logarithm of the greatest weight.
    level_width: Float[Array, ""]


def _count(
    y: Float[jax.Array, "b g k"],
    covariance: Float[jax.Array, "b g pairs"],
    weights: Float[jax.Array, "b"],
    layout: _Layout,
    shape: tuple[int, ...],
) -> Float[jax.Array, "g cells channels"]:
    levels = ((layout.top - jnp.log(weights)) / layout.level_width).clip(0, shape[0] - 1)
    places = jnp.floor((y - layout.lows[None]) / layout.steps[None])
    cells = jnp.arange(y.shape[1])[None] * shape[0] + levels.astype(jnp.int32)[:, None]
    for j, count in enumerate(shape[1:]):
        own = jnp.where(layout.periodic[None, :, j], places[..., j] % count, places[..., j])
        cells = cells * count + own.clip(0, count - 1).astype(jnp.int32)
    each = jnp.broadcast_to(weights[:, None, None], (*cells.shape, 1))
    rows = jnp.concatenate([each > 0, each, each * covariance], axis=2)
    size = y.shape[1] * math.prod(shape)
    total = jax.ops.segment_sum(rows.reshape(cells.size, -1), cells.ravel(), size)
    return total.reshape(y.shape[1], -1, rows.shape[2])


def lines(
    dynamics: Dynamics, batch: Batch, directions: Float[Array, "p d"]
) -> tuple[jax.Array, jax.Array]:
    """The coordinates and then these linear combinations of them, and the variance a of each."""

    def at(row: Batch) -> tuple[jax.Array, jax.Array]:
        x, noise, _ = dynamics.at(row, None)
        variances = (noise.variances(), noise.through(jnp.asarray(directions)).variances())
        return jnp.concatenate([x, directions @ x]), jnp.concatenate(variances)

    return jax.vmap(at)(batch)


def covariance_at(dynamics: Dynamics, row: Batch) -> Float[jax.Array, "d d"]:
    """The covariance a at one sample, as a full matrix."""
    covariance = dynamics.at(row, None)[1].covariance()
    return jnp.diag(covariance) if covariance.ndim == 1 else covariance


@functools.cache
def _joint_kernel(shape: tuple[int, ...]) -> Any:
    def kernel(shared: tuple[Dynamics, _Layout], batch: Batch) -> jax.Array:
        covariances = jax.vmap(covariance_at, (None, 0))(shared[0], batch)
        upper = covariances[:, None, *np.triu_indices(batch.x.shape[1])]
        return _count(batch.x[:, None], upper, batch.weights, shared[1], shape)

    return kernel


@functools.cache
def _line_kernel(shape: tuple[int, ...]) -> Any:
    @compiled()
    def kernel(shared: Any, batch: Batch, _: None) -> Any:
        dynamics, directions, layout = shared
        y, variances = lines(dynamics, batch, directions)
        return _count(y[..., None], variances[..., None], batch.weights, layout, shape), None

    return kernel


def joint_histogram(rows: ResidentStream, axes: Sequence[Axis]) -> Histogram:
    """Of all the coordinates together, which are at most three."""
    layout, shape = _layout(rows, [axes])
    sums = rows.sum_joined(_joint_kernel(shape), (shared_dynamics(rows.samples), layout))
    return _histograms(sums, [axes], shape)[0]


def line_histograms(
    rows: ResidentStream, directions: Float[np.ndarray, "p d"], axes: Sequence[Axis]
) -> list[Histogram]:
    """One for each of the `lines`."""
    grids = [[axis] for axis in axes]
    layout, shape = _layout(rows, grids)
    shared = (shared_dynamics(rows.samples), directions, layout)
    sums = rows.reduce(Pass("histogram", _line_kernel(shape), shared, 0, dynamics=True))[0]
    return _histograms(sums, grids, shape)


def _layout(
    rows: ResidentStream, grids: Sequence[Sequence[Axis]]
) -> tuple[_Layout, tuple[int, ...]]:
    weights = rows.weights
    top, bottom = np.log(weights.max()), np.log(weights[weights > 0].min())
    n_levels = 1 if top - bottom < np.log(2) else WEIGHT_LEVELS
    lows, highs, counts, periodic = np.moveaxis(np.array(grids, float), 2, 0)
    numbers = (lows, (highs - lows) / counts, top, np.clip((top - bottom) / n_levels, np.log(2), 2))
    lows, steps, top, level_width = (np.asarray(each, working_dtype()) for each in numbers)
    shape = (n_levels, *(axis.n_nodes for axis in grids[0]))
    return _Layout(lows, steps, periodic > 0, top, level_width), shape


def _histograms(
    sums: Float[Array, "g cells channels"], grids: Sequence[Sequence[Axis]], shape: tuple[int, ...]
) -> list[Histogram]:
    sums = np.asarray(sums, float).swapaxes(1, 2).reshape(len(grids), -1, *shape)
    return [Histogram(axes, own[0], own[1], own[2:]) for axes, own in zip(grids, sums, strict=True)]
