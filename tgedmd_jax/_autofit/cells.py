"""The slowest functions of a few variables together, on cells that cover their samples evenly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._basis.network import Cells, partition_of_unity
from .._tensor.arrays import pad_to
from .._tensor.blocks import small_products
from .._tensor.compilation import compiled
from .._tensor.symmetric import inner
from .._validation.forms import Forms
from .functions import Functions, compose, diagonalise
from .gradients import finest_precision, metric
from .penalty import FEWEST_PER_CELL, edge_penalty, solve_penalised
from .recipe import Recipe
from .working_set import N_FOLDS, WorkingSet, map_chunks

MOST_CELLS = 192
_BOXES_PER_CELL = 12
_SAMPLES_PER_CELL = 30  # On average.
_LLOYD_STEPS = 8


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ((first**2).sum(axis=1)[:, None] - 2 * first @ second.T + (second**2).sum(axis=1)).clip(
        0
    )


def _boxes(y: Float[np.ndarray, "m k"], count: int) -> Int[np.ndarray, "m"]:
    """Each point's box, on the grid on which about `count` are occupied."""
    side, digits = np.ptp(y, axis=0).max() / 4, 2 ** (10 * np.arange(y.shape[1]))
    for _ in range(16):
        keys = np.floor(y / side).astype(np.int64) @ digits
        if (found := len(np.unique(keys))) >= count:
            break
        side /= np.clip((count / found) ** (1 / y.shape[1]), 1.15, 2)
    return np.unique(keys, return_inverse=True)[1]  # pyright: ignore[reportPossiblyUnboundVariable]


def place_cells(y: Float[np.ndarray, "m k"], q: int) -> tuple[Float[np.ndarray, "q k"], np.ndarray]:
    """At most q centres, and each point's cell.

    This is k-means on the occupied boxes and not on the points, so a barrier gets as many cells as
    a well, as far as it has samples for them.
    """
    boxes = _boxes(y, min(_BOXES_PER_CELL * q, len(y) // 3))
    counts = np.bincount(boxes)
    points = np.stack([np.bincount(boxes, column) for column in y.T], axis=1) / counts[:, None]
    shares = np.minimum(counts, 3) * counts**0.2
    centers, nearest = [], np.full(len(points), 1e300)
    for _ in range(min(q, len(points))):
        centers.append(points[np.argmax(nearest * shares)])
        nearest = np.minimum(nearest, ((points - centers[-1]) ** 2).sum(axis=1))
    centers = np.array(centers)
    for _ in range(_LLOYD_STEPS):
        members = np.eye(len(centers))[squared_distances(points, centers).argmin(axis=1)].T
        members = (
            members[members @ counts >= min(FEWEST_PER_CELL, (members @ counts).max())] * shares
        )
        centers = members @ points / members.sum(axis=1, keepdims=True)
    return centers, squared_distances(points, centers).argmin(axis=1)[boxes]


def _neighbours(centers: Float[np.ndarray, "q k"]) -> tuple[Int[np.ndarray, "e 2"], np.ndarray]:
    """The edges of the Gabriel graph, which bridges every gap, and each cell's spacing."""
    squares = ((centers[:, None] - centers) ** 2).sum(axis=2)
    is_edge = np.array([(row + squares).min(axis=1) >= row * (1 - 1e-9) for row in squares])
    widths = np.sqrt(np.sort(squares, axis=1)[:, 1:4].mean(axis=1))
    return np.argwhere(np.triu(is_edge, 1)), widths


def _basis(layout: Any, variables: jax.Array) -> Any:
    return partition_of_unity(variables[:, : layout[0].shape[2]], *layout)


@compiled()
def _fold_forms(layout: Any, weights: jax.Array, variables: jax.Array, noise: jax.Array) -> Any:
    """Of 1, the variables and the cells."""
    k = layout[0].shape[2]

    def summed(weights: jax.Array, variables: jax.Array, noise: jax.Array) -> Any:
        cells, slopes = _basis(layout, variables)
        values = jnp.hstack([jnp.ones((len(cells), 1)), variables, cells])
        noise = noise * weights[:, None, None] / 2
        fluxes = small_products(noise[:, :, :k], slopes)
        own = inner(*(each.reshape(-1, cells.shape[1]) for each in (slopes, fluxes[:, :k])))
        mixed = fluxes.sum(axis=0)
        energy = jnp.block([[noise.sum(axis=0), mixed], [mixed.T, own]])
        return inner(values * weights[:, None], values), jnp.pad(energy, (1, 0))

    sums = map_chunks(summed, weights, variables, noise)
    return jax.tree.map(lambda each: each.reshape(N_FOLDS, -1, *each.shape[1:]).sum(axis=1), sums)


@compiled()
def _evaluate(layout: Any, coefficients: jax.Array, variables: jax.Array) -> Any:
    rows = map_chunks(lambda y: tuple(each @ coefficients for each in _basis(layout, y)), variables)
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), rows)


def _place_in(
    space: WorkingSet, variables: Functions, k: int, q: int
) -> tuple[np.ndarray, np.ndarray]:
    y = variables.values[space.training_weights > 0, :k]
    if not np.ptp(y, axis=0).any():
        return y[:1], np.zeros(len(y), int)
    return place_cells(y, int(np.clip(len(y) // _SAMPLES_PER_CELL, 4, q)))


def _layer(centers: np.ndarray, widths: np.ndarray, coefficients: np.ndarray, size: int) -> Cells:
    """Filled up to `size` cells, so that nearby counts share compiled code."""
    q, k = centers.shape
    heights, widths = np.arange(size) < q, np.r_[widths, np.ones(size - q)]
    centers, coefficients = (
        pad_to(each, (size, each.shape[1])) for each in (centers, coefficients)
    )  # pyright: ignore[reportAssignmentType]
    return Cells(
        np.zeros((0, 1, k)), centers[None], widths[None], 1.0 * heights[None], coefficients[None]
    )


def cell_recipe(space: WorkingSet, variables: Functions, k: int, q: int, widening: float) -> Recipe:
    """Up to q cells in the first k variables, each a function of its own."""
    centers = _place_in(space, variables, k, q)[0]
    widths = widening * _neighbours(centers)[1] if len(centers) > 1 else np.ones(1)
    layer = _layer(centers, widths, np.eye(len(centers), q), q)
    return variables.recipe[:k].through(layer, q)


def _penalty(
    space: WorkingSet,
    noise: np.ndarray,
    centers: np.ndarray,
    owners: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """With the noise of each cell's own samples."""
    used, (q, k) = space.training_weights > 0, centers.shape
    weights, entries = space.weights[used], noise[used, :k, :k].reshape(len(owners), -1).T
    sums = np.array([np.bincount(owners, weights * each, q) for each in (1, weights, *entries)])
    local = (sums[2:] / sums[0].clip(1e-300)).T.reshape(q, k, k)
    steps = centers[edges[:, 0]] - centers[edges[:, 1]]
    slopes = steps / (steps**2).sum(axis=1, keepdims=True)
    rates = np.einsum("ei,eij,ej->e", slopes, local[edges].mean(axis=1), slopes) / 2
    return edge_penalty(edges, rates, sums[:2])


def slowest_on_cells(
    space: WorkingSet, variables: Functions, k: int, n: int, widening: float
) -> Functions | None:
    """On cells in the first k variables, and linear in all. None if there is room for too few."""
    width, (centers, owners) = variables.width, _place_in(space, variables, k, MOST_CELLS)
    if (q := len(centers)) < 4:
        return None
    edges, spacings = _neighbours(centers)
    widths = widening * spacings
    blank = _layer(centers, widths, np.zeros((q, width)), MOST_CELLS)
    layout = (blank.centers, blank.widths, blank.heights)
    with finest_precision():
        noise, used = metric(variables.gradients), 1 + width + q
        sums = _fold_forms(layout, space.weights, variables.values, noise)
        penalty = _penalty(space, np.asarray(noise), centers, owners, edges)
        forms = Forms(*(np.asarray(each, float)[:, :used, :used] for each in sums))
        linear, local = np.split(
            solve_penalised(forms, penalty, width, n, space.n_training)[0], [width]
        )
        layer = _layer(centers, widths, local, MOST_CELLS)
        values, slopes = map(np.asarray, _evaluate(layout, layer.coefficients[0], variables.values))
    slopes = linear.T + pad_to(slopes.astype(float), noise.shape).mT
    recipe = variables.recipe[:k].through(layer, width) + variables.recipe @ linear
    return diagonalise(
        space, compose(variables, values + variables.values @ linear, slopes, recipe)
    )
