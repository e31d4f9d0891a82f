"""The checks of a loaded `Network`. JAX would clamp its indices and broadcast its shapes."""

import math

import numpy as np

from ..._basis.network import Cells, Network, Products, Ridges, Steps

# The axes of each array, of which z counts the variables so far; and those that count the outputs.
_AXES = {
    Ridges: ({"weights": "zn"}, "n"),
    Steps: ({"weights": "zg2", "units": "3gn", "coefficients": "gno"}, "go"),
    Products: ({"weights": "zn2"}, "n"),
    Cells: (
        {
            "weights": "zgk",
            "centers": "gnk",
            "widths": "gn",
            "heights": "gn",
            "coefficients": "gno",
        },
        "go",
    ),
}


def require_consistent(network: Network, dim: int) -> None:
    """Refuse a network whose arrays do not fit each other, or states of `dim` coordinates."""
    if not network.columns or max(network.columns) >= dim:
        raise ValueError(f"the network's columns are out of range for {dim} coordinates")
    count = 1 + len(network.columns) + sum(period > 0 for period in network.periods)
    _sizes(network, {"origins": "c", "scales": "c"}, c=len(network.columns))
    for layer in network.layers:
        arrays, outputs = _AXES[type(layer)]
        sizes = _sizes(layer, arrays, z=count)
        count += math.prod(sizes[axis] for axis in outputs)
    _sizes(network, {"readout": "zk"}, z=count)
    divisors = [network.scales, *(each.widths for each in network.layers if type(each) is Cells)]
    if not all(np.asarray(each).all() for each in divisors):
        raise ValueError("a scale or a width of the network is zero")


def _sizes(part: object, arrays: dict[str, str], **known: int) -> dict[str, int]:
    """The length of each axis, which all the arrays that have it must share."""
    known |= {"2": 2, "3": 3}
    for name, axes in arrays.items():
        shape = getattr(part, name).shape
        wanted = tuple(map(known.setdefault, axes, shape))
        if len(shape) != len(axes) or shape != wanted or 0 in shape:
            raise ValueError(f"the network's {name} have the shape {shape}, which does not fit")
    return known
