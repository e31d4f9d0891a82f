"""Functions as tables for OpenMM's cubic splines, on grids as fine as they need."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ._variable import probe_points

Points = Float[np.ndarray, "m d"]
Values = Float[np.ndarray, "m k"]

# A small table gets the lower error, for the sake of forces, which are an order less accurate.
_LOW_ERROR, _MOST_ERROR, _SMALL = 3e-6, 4e-5, 60_000
_PAD = 8  # Cells beyond each end, in which the spline forgets its boundary conditions.
_CHECKS = 8000
# Grid points, for all of a table's functions together. A cell takes 4, 16 or 64 coefficients.
_MOST_POINTS = {1: 300_000, 2: 1_500_000, 3: 150_000}


class Table(NamedTuple):
    """k functions at evenly spaced points from `low` to `high`."""

    values: Float[np.ndarray, "*grid k"]
    low: Float[np.ndarray, "d"]
    high: Float[np.ndarray, "d"]

    @property
    def steps(self) -> Float[np.ndarray, "d"]:
        return (self.high - self.low) / (np.array(self.values.shape[:-1]) - 1)

    def __call__(self, x: Points) -> Values:
        cells, functions = ((x - self.low) / self.steps).T, np.moveaxis(self.values, -1, 0)
        return np.column_stack([scipy.ndimage.map_coordinates(f, cells) for f in functions])


def tabulate(
    function: Callable[[Points], Values],
    domain: Float[np.ndarray, "d 2"],
    effect: Callable[[Points, Values], Float[np.ndarray, "m"]],
) -> Table | None:
    """Tabulate functions on a grid that is fine enough, or return None if it would be too large.

    `effect` gives the variable from the functions' values, and the error is measured in that
    variable.
    """
    if len(domain) not in _MOST_POINTS or np.isnan(domain).any():
        return None
    dim, points = len(domain), probe_points(domain, _CHECKS)
    cells, width = np.full(dim, {1: 256, 2: 32, 3: 12}[dim]), function(points[:1]).shape[1]
    most = _MOST_POINTS[dim]

    def size(cells: np.ndarray) -> float:
        return math.prod(cells + 2.0 * _PAD + 1) * width

    while size(cells) <= most:
        table = _sample(function, domain, cells)

        def error(x: Points, table: Table = table) -> float:
            return np.abs(effect(x, table(x)) - effect(x, function(x))).max()

        tolerance = _LOW_ERROR if size(cells) < _SMALL else _MOST_ERROR
        if error(points) <= tolerance:
            return table
        # On the grid's lines along one axis, the error is that axis's alone. It falls as h⁴.
        nodes = table.low + np.round((points - table.low) / table.steps) * table.steps
        errors = np.array([error(np.where(axis, points, nodes)) for axis in np.eye(dim) > 0])
        if not np.isfinite(errors).all():
            return None
        growth = np.maximum(1.1 * (dim * errors / tolerance) ** 0.25, 1)
        growth[errors.argmax()] = max(growth.max(), 1.2)
        # A coarse grid's error says little of a fine one's.
        growth = np.minimum(growth, 2.5) if size(cells) < _SMALL else growth
        if most < size(cells * growth) < 2 * most and size(cells) < most / 2:
            while size(np.ceil(cells * growth)) > most:
                growth *= 0.98
        cells = np.ceil(cells * growth).astype(int)
    return None


def _sample(
    function: Callable[[Points], Values], domain: Float[np.ndarray, "d 2"], cells: np.ndarray
) -> Table:
    pad = _PAD * np.ptp(domain, axis=1) / cells
    low, high, sizes = domain[:, 0] - pad, domain[:, 1] + pad, cells + 2 * _PAD + 1
    grid = np.meshgrid(*map(np.linspace, low, high, sizes), indexing="ij")
    values = function(np.stack(grid, axis=-1).reshape(-1, len(cells)))
    return Table(values.reshape(*sizes, -1), low, high)
