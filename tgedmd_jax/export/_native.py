"""A small variable as one `CustomCompoundBondForce` of tabulated functions.

OpenMM copies an intermediate value into each place that uses it, and evaluates the whole expression
once for each component of each atom's force. A table stops both: it is one node, whatever it holds.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._coordinates import Coordinate
from ._lepton import finished, number, saturated
from ._ranks import contract
from ._tables import Points, Table, Values, tabulate
from ._variable import Mode, Variable, probe_points

# Limits on atoms × tables, to which the cost of a step is proportional. Below the first a train
# costs little more than one table of the whole, and above the second more than Python does.
_CHEAP, _DEAR = 40, 250
_MOST_COPIES = 100  # Of tables in the expression, once it is written out. Set-up is quadratic.
_FUNCTIONS = {"distance": "distance", "angle": "angle", "torsion": "dihedral"}


class _Expression(NamedTuple):
    """Definitions that lead from the coordinates c0, c1, … to `outputs`."""

    outputs: list[str]
    definitions: list[str]
    tables: dict[str, Table]  # Function k of table f is called f_k.


def native_force(openmm: Any, variable: Variable) -> Any:
    """The variable as a force that runs no Python, or None if it is too large for that."""
    atoms = sorted({atom for each in variable.coordinates for atom in each.atoms})
    cost = len(atoms) * _train_tables(variable)
    ways = [_as_train, _as_one_table] if cost <= _CHEAP else [_as_one_table, _as_train]
    found = (way(variable) for way in ways if way is _as_one_table or cost <= _DEAR)
    if (expression := next(filter(None, found), None)) is None:
        return None
    definitions = []
    for k, (each, limits) in enumerate(zip(variable.coordinates, variable.limits, strict=True)):
        held = f"r{k}" if limits is None else saturated(f"r{k}", *limits)
        if each.period and not each.is_angular:
            period = number(each.period)
            held = f"r{k}-{period}*floor((r{k}-{number(variable.domain[k, 0])})/{period})"
        scale = "" if each.unit == 1 else f"/{number(each.unit)}"
        definitions += [f"r{k}={_geometry(each, atoms)}{scale}", f"c{k}={held}"]
    lines = [*definitions, *expression.definitions, finished(variable, expression.outputs)]
    force = openmm.CustomCompoundBondForce(len(atoms), "; ".join(reversed(lines)))
    force.addBond(atoms, [])
    force.setUsesPeriodicBoundaryConditions(any(each.periodic for each in variable.coordinates))
    for name, table in expression.tables.items():
        for k in range(table.values.shape[-1]):
            force.addTabulatedFunction(f"{name}_{k}", _spline(openmm, table, k))
    return force


def _geometry(coordinate: Coordinate, atoms: Sequence[int]) -> str:
    places = [atoms.index(atom) + 1 for atom in coordinate.atoms]
    if coordinate.is_position:
        return f"{coordinate.kind}{places[0]}"
    if coordinate.kind == "distance" and not coordinate.periodic:
        # The force has one switch for the box, which other coordinates may need.
        return "sqrt({})".format("+".join(f"({c}{places[0]}-{c}{places[1]})^2" for c in "xyz"))
    return f"{_FUNCTIONS[coordinate.kind]}({','.join(f'p{place}' for place in places)})"


def _spline(openmm: Any, table: Table, k: int) -> Any:
    values = table.values[..., k]
    ends = np.column_stack([table.low, table.high]).ravel().tolist()
    sizes = values.shape if values.ndim > 1 else ()
    kind = getattr(openmm, f"Continuous{values.ndim}DFunction")
    return kind(*sizes, values.ravel(order="F").tolist(), *ends)


def _as_one_table(variable: Variable) -> _Expression | None:
    table = tabulate(variable.outputs, variable.domain, lambda _, y: variable.finish(y))
    if table is None:
        return None
    table = table._replace(values=table.values.round(9))  # The file holds each value as text.
    arguments = ",".join(f"c{k}" for k in range(len(variable.coordinates)))
    names = [f"v{k}" for k in range(variable.ranks[-1])]
    return _Expression(names, [f"v{k}=f_{k}({arguments})" for k in range(len(names))], {"f": table})


def _train_tables(variable: Variable) -> float:
    """The number of tables that the train needs, or infinity if OpenMM cannot express it."""
    copies = sum(itertools.accumulate(reversed(variable.ranks), operator.mul))
    dim = variable.circuit.dim
    if copies > _MOST_COPIES or any(m.inputs[1:] or m.inputs[0] > dim for m in variable.modes):
        return math.inf
    return sum(mode.core[:, 0].size for mode in variable.modes)


def _as_train(variable: Variable) -> _Expression | None:
    """Each entry of each core is a table of its mode's coordinate."""
    left, definitions, tables = [""], [], {}
    for k, mode in enumerate(variable.modes):
        if (table := _core_table(variable, mode)) is None:
            return None
        tables[f"g{k}"], rank, axis = table, mode.core.shape[2], mode.inputs[0] - 1
        for b in range(rank):
            terms = (f"{v}g{k}_{a * rank + b}(c{axis})" for a, v in enumerate(left))
            definitions.append(f"v{k}_{b}={'+'.join(terms)}")
        left = [f"v{k}_{b}*" for b in range(rank)]
    return _Expression([name[:-1] for name in left], definitions, tables)


def _core_table(variable: Variable, mode: Mode) -> Table | None:
    circuit, (r, _, s) = variable.circuit, mode.core.shape

    def entries(t: Points) -> Values:
        chunks = circuit.chunks(np.broadcast_to(t, (len(t), circuit.dim)), r * s)
        functions = np.concatenate([z[:, mode.columns] for z in chunks])
        return np.tensordot(functions, mode.core, (1, 1)).reshape(len(t), -1)

    def effect(t: Points, values: Values) -> np.ndarray:
        z = circuit.evaluate(probe_points(variable.domain, len(t)), {mode.inputs[0]: t[:, 0]})
        identity = np.eye(r * s).reshape(-1, r, s).transpose(1, 0, 2)
        cores = [identity if each is mode else each.core for each in variable.modes]
        functions = [values if each is mode else z[:, each.columns] for each in variable.modes]
        return variable.finish(contract(cores, functions))

    return tabulate(entries, variable.domain[[mode.inputs[0] - 1]], effect)
