"""One function of a model, as plain arrays from which each engine's input is written."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._basis.basis import TensorBasis
from .._basis.network import Network
from .._fit.model import Model
from ._circuit import Builder, Circuit, variables
from ._coordinates import Coordinate
from ._families import add_mode, mode_domain
from ._network import add_network
from ._ranks import Core, contract, cut_train
from ._runtime import membership, saturate

ROUNDING = 1e-5  # Of the corners where a membership is clipped.
_SOFTNESS = 0.1  # The share of a sampled range within which a value levels off.
_PROBES = 2048
_JUMP = 1e-3


class Limits(NamedTuple):
    """The parameters of `saturate`."""

    low: float
    high: float
    width: float

    @staticmethod
    def around(low: float, high: float, margin: float) -> "Limits":
        span = high - low or 1.0
        return Limits(low - margin * span, high + margin * span, _SOFTNESS * span)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low - self.width, self.high + self.width


class Mode(NamedTuple):
    """A factor Σ_u core[:, u, :]·variables[columns[u]], a function of variables[inputs]."""

    inputs: tuple[int, ...]
    columns: Int[np.ndarray, "n"]
    core: Core


@dataclasses.dataclass(frozen=True)
class Variable:
    """Coordinates, held within `limits`, go through the circuit and the train to its outputs.

    The one output, held within `value_limits`, is the variable. With a `state`, the outputs are
    all states' memberships before they are clipped.
    """

    title: str
    coordinates: tuple[Coordinate, ...]
    limits: tuple[Limits | None, ...]
    circuit: Circuit
    modes: tuple[Mode, ...]
    value_limits: Limits | None = None
    state: int | None = None

    @property
    def bounds(self) -> tuple[float, float] | None:
        if self.state is not None:
            return 0.0, 1.0
        return self.value_limits and self.value_limits.bounds

    @property
    def ranks(self) -> list[int]:
        return [mode.core.shape[2] for mode in self.modes]

    @functools.cached_property
    def domain(self) -> Float[np.ndarray, "d 2"]:
        """The range of each coordinate: one period, or its limits, or NaN if it has neither."""
        return np.array(list(map(_domain, self.coordinates, self.limits))).reshape(-1, 2)

    def outputs(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m k"]:
        """The outputs at coordinates that already lie within their limits."""
        cores = [mode.core for mode in self.modes]
        chunks = self.circuit.chunks(x, max(core[0].size for core in cores))
        return np.concatenate(
            [contract(cores, [z[:, mode.columns] for mode in self.modes]) for z in chunks]
        )

    def finish(self, outputs: Float[np.ndarray, "m k"]) -> Float[np.ndarray, "m"]:
        if self.state is not None:
            return membership(outputs, self.state, ROUNDING)[0]
        limits = self.value_limits
        return outputs[:, 0] if limits is None else saturate(outputs[:, 0], *limits)[0]


def _domain(coordinate: Coordinate, limits: Limits | None) -> tuple[float, float]:
    if limits is not None:
        return limits.bounds
    if coordinate.is_angular:
        return (0.0 if coordinate.kind == "angle" else -math.pi), math.pi
    if coordinate.period is None:
        return math.nan, math.nan
    middle = float(np.nan_to_num((coordinate.low + coordinate.high) / 2))
    return middle - coordinate.period / 2, middle + coordinate.period / 2


def mode_coords(basis: TensorBasis) -> list[list[int]]:
    return [np.ravel(each).tolist() for each in basis.coords or range(len(basis.modes))]


def build_variable(
    title: str,
    model: Model,
    coefficients: Float[np.ndarray, "r k"],
    offsets: Float[np.ndarray, "k"] | None,
    coordinates: Sequence[Coordinate],
    margin: float,
) -> Variable:
    """The variable with the outputs η·coefficients + offsets, with unused parts removed."""
    builder, modes, domains = Builder(len(coordinates)), [], {}
    inputs = list(range(1, 1 + len(coordinates)))
    if isinstance(model.basis.descriptor, Network):
        inputs = add_network(model.basis.descriptor, builder)
    cores = [np.asarray(core, float) for core in model.train.cores]
    cores[-1] = cores[-1] @ coefficients
    for mode, coords, core in zip(model.basis.modes, mode_coords(model.basis), cores, strict=True):
        reads = tuple(inputs[k] for k in coords)
        form = add_mode(mode, variables(reads), builder)
        columns = np.union1d([0], np.flatnonzero(form.any(axis=0)))
        modes.append(Mode(reads, columns, form[:, columns].T @ core))
        domains.setdefault(reads[0], []).append(mode_domain(mode))
    limits = [
        None if each.period or np.isnan(each.low) else Limits.around(each.low, each.high, margin)
        for each in coordinates
    ]
    whole = Variable(title, tuple(coordinates), tuple(limits), builder.circuit(), tuple(modes))
    cut = _cut(whole, domains)
    return _pruned(cut if offsets is None else _with_offsets(cut, offsets))


def probe_points(domain: Float[np.ndarray, "d 2"], count: int) -> Float[np.ndarray, "m d"]:
    """A Latin hypercube: along each axis, one random point in each of `count` equal parts."""
    low, high = np.where(np.isnan(domain), [-10.0, 10.0], domain).T
    random = np.random.default_rng(0)
    shares = (np.arange(count)[:, None] + random.random((count, len(domain)))) / count
    return low + (high - low) * random.permuted(shares, axis=0)


def _cut(variable: Variable, domains: Mapping[int, Any]) -> Variable:
    circuit = variable.circuit
    x = probe_points(variable.domain, _PROBES)
    reached, inputs = circuit.evaluate(x), sorted({k for m in variable.modes for k in m.inputs})
    # Random points may miss the ends of a learned input's range, which its modes know.
    learned = [k for k in inputs if k > circuit.dim]
    ends = [np.append(reached[:, k], domains.get(k, ())) for k in learned]
    ranges = np.array([[np.nanmin(each), np.nanmax(each)] for each in ends]).reshape(-1, 2)
    z = circuit.evaluate(x, dict(zip(learned, probe_points(ranges, _PROBES).T, strict=True)))
    complete = not np.isnan(variable.domain[circuit.sources(inputs)[1 : 1 + circuit.dim]]).any()
    values = [z[:, mode.columns] for mode in variable.modes]
    cores = cut_train([mode.core for mode in variable.modes], values, complete=complete)
    modes = (variable.modes[k]._replace(core=core) for k, core in cores.items())
    return dataclasses.replace(variable, modes=tuple(modes))


def _with_offsets(variable: Variable, offsets: Float[np.ndarray, "k"]) -> Variable:
    """One more rank carries the constant, which is each mode's first column, to the last core."""
    modes, last = [], len(variable.modes) - 1
    for k, mode in enumerate(variable.modes):
        core = np.pad(mode.core, ((0, int(k > 0)), (0, 0), (0, int(k < last))))
        core[-1, 0, -1 if k < last else slice(None)] += 1 if k < last else offsets
        modes.append(mode._replace(core=core))
    return dataclasses.replace(variable, modes=tuple(modes))


def _pruned(variable: Variable) -> Variable:
    kept = [np.concatenate([mode.inputs, mode.columns]) for mode in variable.modes]
    circuit, numbers = variable.circuit.pruned(np.concatenate(kept))
    read = np.flatnonzero(numbers[1 : 1 + variable.circuit.dim] > 0)
    return Variable(
        variable.title,
        tuple(variable.coordinates[k] for k in read),
        tuple(variable.limits[k] for k in read),
        circuit,
        tuple(
            Mode(tuple(numbers[list(inputs)].tolist()), numbers[columns], core)
            for inputs, columns, core in variable.modes
        ),
    )


def validate_variable(variable: Variable) -> None:
    """Refuse a variable that can diverge, and warn of one that jumps."""
    columns = np.concatenate([mode.columns for mode in variable.modes])
    diverging = variable.circuit.sources(columns, unbounded=True)[1 : 1 + variable.circuit.dim]
    if variable.bounds is None and np.isnan(variable.domain[diverging]).any():
        raise ValueError(
            "The model grows without bound, and does not tell where it was fitted. Pass `samples`, "
            "so that the variable can level off beyond them."
        )
    x = probe_points(variable.domain, 32)
    for k, coordinate in enumerate(variable.coordinates):
        if coordinate.period:
            ends = np.repeat(x[None], 2, axis=0)
            ends[:, :, k] = variable.domain[k, :, None]
            low, high = (variable.finish(variable.outputs(end)) for end in ends)
            if (jump := np.abs(high - low).max()) > _JUMP:
                warnings.warn(
                    f"The variable jumps by up to {jump:.2g} where {coordinate.name!r} wraps "
                    "around, since its basis functions are not periodic. Fit again with periodic "
                    "ones, such as a Fourier basis.",
                    stacklevel=2,
                )
