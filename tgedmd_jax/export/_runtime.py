"""What a `PythonForce` runs in each step: a variable and its gradient, by the chain rule.

The force carries this file's text, so that it opens wherever there is OpenMM, whatever becomes of
this package. So nothing but NumPy may be imported here. A step's cost is that of its calls to
NumPy, about a microsecond each, so the code makes as few as it can.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Pair = tuple[Any, Any]  # Values and their derivatives.
Pullback = Callable[[np.ndarray], np.ndarray]

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).reshape(9, 3)
_ONES = np.ones(3)


def _tanh(x: np.ndarray) -> Pair:
    y = np.tanh(x)
    return y, 1 - y * y


def _exp(x: np.ndarray) -> Pair:
    y = np.exp(x)
    return y, y


def _power(x: np.ndarray, exponent: np.ndarray) -> Pair:
    lower = x ** (exponent - 1)
    return lower * x, exponent * lower


def _kernel(x: np.ndarray) -> Pair:
    """x⁻¹⁶, several times quicker than by `_power`."""
    inverse = 1 / x
    y = np.square(np.square(np.square(np.square(inverse))))
    return y, -16 * y * inverse


def _ramp(x: np.ndarray, low: np.ndarray, high: np.ndarray, exponent: np.ndarray) -> Pair:
    y, slope = _power(np.minimum(np.maximum(x, low), high), exponent)
    return y, slope * ((low <= x) & (x < high))


def saturate(x: Any, low: Any, high: Any, width: Any) -> Pair:
    """Return x between `low` and `high`, and level it off smoothly within `width` beyond them."""
    inside = np.minimum(np.maximum(x, low), high)
    excess = np.tanh((x - inside) / width)
    return inside + width * excess, 1 - excess * excess


FUNCTIONS: dict[str, Callable[..., Pair]] = {
    "linear": lambda x: (x, 1.0),
    "cos": lambda x: (np.cos(x), -np.sin(x)),
    "tanh": _tanh,
    "exp": _exp,
    "log": lambda x: (np.log(x), 1 / x),
    "power": _power,
    "kernel": _kernel,
    "ramp": _ramp,
}


def membership(linear: np.ndarray, state: int, rounding: float) -> Pair:
    """One share of the positive parts along the last axis, with their corners rounded."""
    root = np.sqrt(linear * linear + rounding**2)
    parts = linear + root
    total = parts.sum(axis=-1, keepdims=True)
    share = parts[..., state : state + 1] / total
    chosen = np.arange(linear.shape[-1]) == state
    return share[..., 0], (chosen - share) * parts / (root * total)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, :, None] * b[:, None, :]).reshape(-1, 9).dot(_CROSS)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).dot(_ONES)


# Each takes the links (n, k, 3) of k chains of atoms, and gives k values and (n, k, 3) derivatives.
def _distances(links: np.ndarray) -> Pair:
    lengths = np.sqrt(_dot(links[0], links[0]))
    return lengths, links / lengths[:, None]


def _angles(links: np.ndarray) -> Pair:
    normal = _cross(links[0], links[1])
    area = np.sqrt(_dot(normal, normal))
    slopes = [_cross(normal, link) / (area * _dot(link, link))[:, None] for link in links]
    return np.arctan2(area, -_dot(links[0], links[1])), np.array([slopes[0], -slopes[1]])


def _torsions(links: np.ndarray) -> Pair:
    normals = _cross(links[:2].reshape(-1, 3), links[1:].reshape(-1, 3)).reshape(2, -1, 3)
    along = _dot(links, links[1])
    length = np.sqrt(along[1])
    angles = np.arctan2(length * _dot(links[0], normals[1]), _dot(normals[0], normals[1]))
    slopes = np.empty_like(links)
    slopes[::2] = normals * (length / _dot(normals, normals))[:, :, None]
    ends = slopes[::2] * (along[::2] / -along[1])[:, :, None]
    slopes[1] = ends[0] + ends[1]
    return angles, slopes


GEOMETRY: dict[str, Callable[[np.ndarray], Pair]] = {
    "distance": _distances,
    "angle": _angles,
    "torsion": _torsions,
    "x": lambda links: (links[0, :, 0], np.array([[[1.0, 0.0, 0.0]]])),
    "y": lambda links: (links[0, :, 1], np.array([[[0.0, 1.0, 0.0]]])),
    "z": lambda links: (links[0, :, 2], np.array([[[0.0, 0.0, 1.0]]])),
}


class Computation:
    """The callable of a `PythonForce`. `data` holds only lists, numbers and text."""

    def __init__(self, source: str, data: dict[str, Any]) -> None:
        self.source, self.data = source, data
        self.groups = [
            (GEOMETRY[kind], periodic, np.array(slots), np.array(heads), np.array(tails))
            for kind, periodic, slots, heads, tails in data["groups"]
        ]
        # Where each link's three components go in the flat array of forces.
        self.targets = [
            [(3 * atoms[..., None] + np.arange(3)).ravel() for atoms in group[3:] if atoms.size]
            for group in self.groups
        ]
        self.periodic = any(group[1] for group in self.groups)
        self.units = data["units"] and np.array(data["units"])
        self.limits = data["limits"] and np.array(data["limits"])
        self.layers = [
            (FUNCTIONS[name], _index(reads), _index(writes), *map(np.array, arrays))
            for name, reads, writes, *arrays in data["layers"]
        ]
        self.columns = np.concatenate(data["columns"])
        ends = np.cumsum([len(columns) for columns in data["columns"]]).tolist()
        self.cores = []
        for core, end in zip(map(np.array, data["cores"]), ends, strict=True):
            r, n, s = core.shape
            self.cores.append((core.reshape(r, -1), core.reshape(-1, s), n, slice(end - n, end)))

    def __reduce__(self) -> Any:
        program = "exec(source, space) or space['Computation'](source, data)"
        space = {"__name__": "tgedmd_variable"}
        return eval, (program, {"source": self.source, "data": self.data, "space": space})

    def __call__(self, state: Any) -> Pair:
        # OpenMM's own units are nm, and its conversion to them would take a quarter of the step.
        positions = state.getPositions(asNumpy=True)._value
        box = state.getPeriodicBoxVectors(asNumpy=True)._value if self.periodic else None
        x, slopes = np.empty(self.data["dim"]), []
        for geometry, periodic, slots, heads, tails in self.groups:
            links = positions[heads] - positions[tails] if tails.size else positions[heads]
            x[slots], slope = geometry(_nearest_images(links, box) if periodic else links)
            slopes.append(slope)
        if self.units is None:
            value, gradient = self.value_and_gradient(x)
        else:
            value, gradient = self.value_and_gradient(x / self.units)
            gradient = gradient / self.units
        forces = np.zeros(positions.size)
        for group, targets, slope in zip(self.groups, self.targets, slopes, strict=True):
            pull = (slope * gradient[group[2]][:, None]).ravel()
            forces -= np.bincount(targets[0], pull, len(forces))
            if len(targets) > 1:
                forces += np.bincount(targets[1], pull, len(forces))
        return float(value), forces.reshape(-1, 3)

    def value_and_gradient(self, x: np.ndarray) -> Pair:
        x, slope = (x, 1.0) if self.limits is None else saturate(x, *self.limits)
        units, to_inputs = self._circuit(x)
        outputs, to_units = self._train(units)
        if self.data["membership"]:
            value, outer = membership(outputs, *self.data["membership"])
        elif self.data["value_limits"]:
            (value,), outer = saturate(outputs, *self.data["value_limits"])
        else:
            value, outer = outputs[0], _ONES[:1]
        return value, slope * to_inputs(to_units(outer))

    def _circuit(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        units, slopes = np.ones(self.data["width"]), []
        units[1 : 1 + len(x)] = x
        for function, reads, writes, weights, bias, parameters in self.layers:
            argument = weights.dot(units[reads]) + bias
            units[writes], slope = (
                function(argument, *parameters) if parameters.size else function(argument)
            )
            slopes.append(slope)

        def pullback(gradient: np.ndarray) -> np.ndarray:
            for _, reads, writes, weights, _, _ in reversed(self.layers):
                gradient[reads] += (gradient[writes] * slopes.pop()).dot(weights)
            return gradient[1 : 1 + len(x)]

        return units, pullback

    def _train(self, units: np.ndarray) -> tuple[np.ndarray, Pullback]:
        functions, lefts = units[self.columns], [_ONES[:1]]
        for wide, _, n, part in self.cores:
            lefts.append(functions[part].dot(lefts[-1].dot(wide).reshape(n, -1)))
        outputs = lefts.pop()

        def pullback(right: np.ndarray) -> np.ndarray:
            gradient = np.empty(len(functions))
            for _, tall, n, part in reversed(self.cores):
                matrix = tall.dot(right).reshape(-1, n)
                gradient[part], right = lefts.pop().dot(matrix), matrix.dot(functions[part])
            return np.bincount(self.columns, gradient, len(units))

        return outputs, pullback


def _index(numbers: list[int]) -> Any:
    """These indices as a slice if possible, which is quicker than indexing with an array."""
    is_run = numbers and numbers[-1] - numbers[0] == len(numbers) - 1
    return slice(numbers[0], numbers[-1] + 1) if is_run else np.array(numbers, int)


def _nearest_images(links: np.ndarray, box: Any) -> np.ndarray:
    """The minimum images as OpenMM takes them, in its lower triangular box."""
    if np.abs(links).max() < box.diagonal().min() / 2:
        return links
    for axis in (2, 1, 0):
        links = links - np.rint(links[..., axis] / box[axis, axis])[..., None] * box[axis]
    return links
