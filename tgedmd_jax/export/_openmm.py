"""A variable as an OpenMM `Force`."""

import dataclasses
import inspect
import itertools
from types import ModuleType
from typing import Any

import numpy as np

from . import _runtime
from ._circuit import Layer
from ._native import native_force
from ._variable import ROUNDING, Variable


def import_openmm() -> ModuleType:
    try:
        import openmm
    except ImportError as error:
        raise ImportError(
            "A force needs OpenMM. Install the extra `openmm`, or run `pip install openmm`."
        ) from error
    return openmm


def openmm_force(variable: Variable) -> Any:
    openmm = import_openmm()
    if columns := [each.name for each in variable.coordinates if each.kind == "label"]:
        raise ValueError(
            f"OpenMM needs atoms, but the model reads columns, such as {columns[0]!r:.100}. Say "
            "what they are with `coordinates`: the atoms of each, or 'positions'."
        )
    # OpenMM keeps molecules whole, so a long distance within one needs no image.
    coordinates = tuple(
        dataclasses.replace(each, periodic=each.is_short) if each.periodic is None else each
        for each in variable.coordinates
    )
    variable = dataclasses.replace(variable, coordinates=coordinates)
    force = native_force(openmm, variable) or python_force(openmm, variable)
    force.setName(f"tgEDMD {variable.title}")
    return force


def python_force(openmm: Any, variable: Variable) -> Any:
    if not hasattr(getattr(openmm, "PythonForce", None), "setParticles"):
        raise ImportError(
            f"A model of this size needs a `PythonForce` on some atoms, which OpenMM "
            f"{openmm.__version__} lacks. Run `pip install --upgrade openmm`."
        )
    atoms = sorted({atom for each in variable.coordinates for atom in each.atoms})
    unlimited = (-np.inf, np.inf, 1.0)
    limits = [each or unlimited for each in variable.limits]
    units = [each.unit for each in variable.coordinates]
    data = {
        "dim": len(variable.coordinates),
        "groups": _groups(variable, atoms),
        "units": units if set(units) != {1} else None,
        "limits": np.transpose(limits).tolist() if any(variable.limits) else None,
        "width": variable.circuit.width,
        "layers": list(map(_layer, variable.circuit.layers)),
        "columns": [mode.columns.tolist() for mode in variable.modes],
        "cores": [mode.core.tolist() for mode in variable.modes],
        "membership": None if variable.state is None else (variable.state, ROUNDING),
        "value_limits": variable.value_limits and list(variable.value_limits),
    }
    computation = _runtime.Computation(inspect.getsource(_runtime), data)
    force = openmm.PythonForce(computation, {}, atoms)
    force.setUsesPeriodicBoundaryConditions(computation.periodic)
    return force


def _groups(variable: Variable, atoms: list[int]) -> list[Any]:
    """For coordinates of a kind: their places, and the atoms at both ends of each link."""

    def kind(k: int) -> tuple[str, bool]:
        return variable.coordinates[k].kind, bool(variable.coordinates[k].periodic)

    groups = []
    for key, places in itertools.groupby(sorted(range(len(variable.coordinates)), key=kind), kind):
        places = list(places)
        chains = np.searchsorted(atoms, [variable.coordinates[k].atoms for k in places]).T.tolist()
        groups.append((*key, places, chains[1:] or chains, chains[:-1]))
    return groups


def _layer(layer: Layer) -> tuple[Any, ...]:
    writes = np.arange(layer.first, layer.writes.stop)
    arrays = (layer.reads, writes, layer.weights, layer.bias, layer.parameters)
    return layer.function, *(array.tolist() for array in arrays)
