"""From the arguments that both engines take to a `Variable`."""

import contextlib
import dataclasses
import math
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._basis.basis import TensorBasis
from .._basis.families import Fourier, PeriodicGaussians
from .._basis.network import Network
from .._util.checks import whole_number
from . import _coordinates
from ._atoms import read_topology
from ._coordinates import DESCRIPTORS, Coordinate
from ._cpu import on_cpu
from ._families import is_built_in, mode_domain
from ._placement import Placement
from ._plumed import Input, plumed_input, require_label
from ._source import Source, own_callable_message, read_source
from ._units import NM, check_labels, read_unit, warn_of_doubtful_unit, with_unit
from ._variable import Limits, Variable, build_variable, mode_coords, validate_variable

_STEP = 0.95  # The share of its range that a variable may cross between two samples.


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `tg.export.openmm` and `tg.export.plumed`, which describe them."""

    model: Any
    samples: Any = None
    eigenfunction: int | None = None
    imaginary: bool = False
    states: Any = None
    state: int | None = None
    margin: float = 0.25
    coordinates: Any = None
    topology: Any = None
    onto: Any = None
    atoms: Any = None
    periodic: bool | None = None
    table_unit: Any = None
    length_unit: Any = None

    def __post_init__(self) -> None:
        if self.state is not None and (self.eigenfunction is not None or self.imaginary):
            raise ValueError("`state` chooses a membership. Drop `eigenfunction` and `imaginary`.")
        if self.states is not None and self.state is None:
            raise ValueError("`states` is for a membership. Pass `state` too, to say which.")
        if self.onto is not None and self.atoms is not None:
            raise ValueError("`onto` and `atoms` both say where the atoms are. Pass one of them.")
        if not (isinstance(self.margin, numbers.Real) and 0 <= self.margin < math.inf):
            raise ValueError(f"`margin` is {self.margin!r}. Pass a number of 0 or more.")
        if not isinstance(self.periodic, bool | None):
            raise TypeError(f"`periodic` is {self.periodic!r}. Pass True or False.")

    def variable(self) -> Variable:
        """The exported function, with the atom indices of the system to be simulated."""
        with on_cpu(), self._precision():
            source = read_source(self.model, self.samples, self.states)
            topology = self.topology and read_topology("topology", self.topology)
            variable = self._function(source, self._coordinates(source, topology))
        validate_variable(variable)
        coordinates = variable.coordinates
        if self.periodic is not None:
            coordinates = [
                each if each.is_position else dataclasses.replace(each, periodic=self.periodic)
                for each in coordinates
            ]
        features = source.features if self.coordinates is None else None
        coordinates = Placement(features, topology, self.onto, self.atoms).place(coordinates)
        return dataclasses.replace(variable, coordinates=tuple(coordinates))

    def plumed(self, label: str | None) -> tuple[Variable, Input]:
        require_label(label)
        unit, variable = read_unit("length_unit", self.length_unit), self.variable()
        check_labels(variable.coordinates, self.table_unit, unit)
        return variable, plumed_input(variable, label, unit)

    def bounds(self) -> tuple[float, float]:
        with on_cpu(), self._precision():
            source = read_source(self.model, self.samples, self.states)
            values = self._eigenfunction(source)[2]
        if values is None:
            raise ValueError("The bounds come from the sampled values. Pass `samples`.")
        return self._value_limits(values).bounds

    def _precision(self) -> contextlib.AbstractContextManager:
        """Use float64 for a run folder, whose model may need it."""
        is_folder = isinstance(self.model, str | os.PathLike)
        return jax.enable_x64(True) if is_folder else contextlib.nullcontext()

    def _function(self, source: Source, coordinates: Sequence[Coordinate]) -> Variable:
        if self.state is None:
            title, column, values = self._eigenfunction(source)
            variable = build_variable(title, source.model, column, None, coordinates, self.margin)
            if values is None:
                return variable
            _warn_of_step(values)
            return dataclasses.replace(variable, value_limits=self._value_limits(values))
        coefficients, offsets = source.memberships()
        state = whole_number("state", self.state, 0, len(offsets) - 1)
        title = f"membership of state {state}"
        variable = build_variable(
            title, source.model, coefficients, offsets, coordinates, self.margin
        )
        return dataclasses.replace(variable, state=state)

    def _eigenfunction(self, source: Source) -> tuple[str, np.ndarray, np.ndarray | None]:
        """The chosen eigenfunction's title, coefficients, and sampled values in ascending order."""
        model, chosen = source.model, 1 if self.eigenfunction is None else self.eigenfunction
        k = whole_number("eigenfunction", chosen, 1, model.ranks[-1] - 1)
        part, title = np.imag if self.imaginary else np.real, f"eigenfunction {k}"
        if np.imag(np.asarray(model.eigenvalues)[k]):
            title = f"{'imaginary' if self.imaginary else 'real'} part of {title}"
        elif self.imaginary:
            raise ValueError(f"Eigenfunction {k} is real. Drop `imaginary`.")
        column = part(np.asarray(model.eigenvectors)[:, k : k + 1]).astype(float)
        if (values := source.sampled_values(k)) is None:
            return title, column, None
        return title, column, np.sort(part(values))

    def _value_limits(self, values: np.ndarray) -> Limits:
        return Limits.around(float(values[0]), float(values[-1]), 2 * self.margin)

    def _coordinates(self, source: Source, topology: Any) -> list[Coordinate]:
        basis, periods = source.model.basis, list(source.periods)
        _require_built_in(basis)
        descriptor: Any = basis.descriptor
        if type(descriptor) in DESCRIPTORS:
            if self.coordinates is not None:
                raise ValueError("The model's descriptor names its atoms. Drop `coordinates`.")
            found = _coordinates.from_descriptor(descriptor)
            periods = [None] * len(found)
        elif self.coordinates is not None:
            found = _coordinates.from_argument(self.coordinates, source.names)
        elif source.features:
            found = _coordinates.from_features(source.features)
        elif source.named_torsions:
            found = _coordinates.from_torsion_names(source.names, topology)
        else:
            found = [Coordinate("label", name) for name in source.names]
        implied = _implied_by_modes(basis, len(found))
        for k, (each, (period, domain)) in enumerate(zip(found, implied, strict=True)):
            low, high = map(float, domain if source.ranges is None else source.ranges[k])
            period = each.period if each.is_angular else periods[k] or period
            found[k] = dataclasses.replace(each, period=period, low=low, high=high)
            _require_radians(found[k], source.ranges is not None)
        if source.features and read_unit("table_unit", self.table_unit) != NM:
            raise ValueError(
                "The model was fitted on a trajectory, whose distances are read in nm whatever the "
                "file's unit. Drop `table_unit`. The unit of PLUMED's input is `length_unit`."
            )
        found = with_unit(found, self.table_unit)
        if source.ranges is not None and not source.features:
            warn_of_doubtful_unit(found, self.table_unit)
        return found


def _warn_of_step(values: np.ndarray) -> None:
    gaps = np.diff(values)
    if gaps.size and gaps.max() > _STEP * gaps.sum():
        low, high = values[gaps.argmax() :][:2]
        warnings.warn(
            f"The variable is flat on the samples, and steps from {low:.3g} to {high:.3g} where "
            "there are none, so a bias along it has little to push on. For a first biased run, "
            "fit a small basis, such as two or three functions of each coordinate.",
            stacklevel=2,
        )


def _require_built_in(basis: TensorBasis) -> None:
    for k, mode in enumerate(basis.modes):
        if not is_built_in(mode):
            raise TypeError(own_callable_message(f"`modes[{k}]` is"))
    if type(basis.descriptor) not in (type(None), Network, *DESCRIPTORS):
        raise TypeError(own_callable_message("`descriptor` is"))


def _implied_by_modes(
    basis: TensorBasis, dim: int
) -> list[tuple[float | None, tuple[float, float]]]:
    """Each coordinate's period and range, as far as the modes that read it agree on them."""
    if isinstance(network := basis.descriptor, Network):
        periods = dict(zip(network.columns, network.periods, strict=True))
        return [(periods.get(k) or None, (math.nan, math.nan)) for k in range(dim)]
    readers: list[list[Any]] = [[] for _ in range(dim)]
    for mode, coords in zip(basis.modes, mode_coords(basis), strict=True):
        for k in coords:
            readers[k].append(mode)
    implied = []
    for modes in readers:
        own = set(map(_period, modes))
        domains = np.array([mode_domain(mode) for mode in modes] or [math.nan])
        period = own.pop() if len(own) == 1 else None
        implied.append((period, (domains.min(), domains.max())))
    return implied


def _period(mode: Any) -> float | None:
    if isinstance(mode, PeriodicGaussians):
        return 2 * math.pi
    return mode.period if isinstance(mode, Fourier) else None


def _require_radians(coordinate: Coordinate, is_sampled: bool) -> None:
    reach = max(-coordinate.low, coordinate.high) if is_sampled else 0
    if coordinate.is_angular and reach > 4 * math.pi:
        raise ValueError(
            f"The {coordinate.kind} {coordinate.name} was sampled from {coordinate.low:.4g} to "
            f"{coordinate.high:.4g}, but the engines give radians. Fit the model in radians."
        )
