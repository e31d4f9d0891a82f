"""A variable as PLUMED input, in the actions of a default build."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ._actions import Actions, on_scalars, on_vectors
from ._coordinates import Coordinate
from ._lepton import finished, saturated
from ._variable import Variable

# Anything else in ARG may be a list, a wildcard, a regular expression, a comment or a keyword.
_ARGUMENT = re.compile(r"\w[\w-]*(\.\w[\w-]*)*", re.ASCII)
_LABEL = re.compile(r"[A-Za-z]\w*", re.ASCII)
_MOST_PATHS = 2 * 10**7  # For actions on scalars. PLUMED walks them all before its first step.


class Input(NamedTuple):
    text: str
    label: str  # Of the variable.
    version: str  # The oldest PLUMED that has its actions.


def plumed_input(variable: Variable, label: str | None) -> Input:
    label = _label(label, [each.name for each in variable.coordinates if each.kind == "label"])
    actions, version = _actions(variable, label, on_scalars), "2.8"
    if actions.paths[label] > _MOST_PATHS:
        actions, version = _actions(variable, label, on_vectors), "2.10"
    lines = [*_header(variable, label, version), *_whole_molecules(variable.coordinates)]
    return Input("\n".join([*lines, *actions.lines, ""]), label, version)


def _actions(variable: Variable, label: str, write: Callable[..., list[str]]) -> Actions:
    actions, names = Actions(label), []
    for coordinate, limits in zip(variable.coordinates, variable.limits, strict=True):
        # Even without limits, since COMBINE would shift a periodic argument by its period.
        function = "x0" if limits is None else saturated("x0", *limits)
        names.append(actions.custom([_coordinate(coordinate, actions)], function))
    one = actions.custom(names[:1], "1+0*x0")  # A scalar CONSTANT differs between versions.
    outputs = write(variable, [one, *names], actions)
    actions.custom(outputs, finished(variable, [f"x{k}" for k in range(len(outputs))]), label)
    return actions


def _coordinate(coordinate: Coordinate, actions: Actions) -> str:
    if coordinate.kind == "label":
        return coordinate.name
    atoms = ",".join(str(atom + 1) for atom in coordinate.atoms)
    if coordinate.is_position:
        return f"{actions.add('POSITION', [], f'ATOM={atoms} NOPBC')}.{coordinate.kind}"
    direct = coordinate.periodic is False or _spans_molecule(coordinate)
    label = actions.add(coordinate.kind.upper(), [], f"ATOMS={atoms}" + " NOPBC" * direct)
    if _ARGUMENT.fullmatch(coordinate.name):
        actions.lines[-1] += f"  # {coordinate.name}"
    return label


def _spans_molecule(coordinate: Coordinate) -> bool:
    """Whether this is a distance within a molecule that may exceed half the box."""
    return coordinate.kind == "distance" and coordinate.periodic is None and not coordinate.is_short


def _whole_molecules(coordinates: Sequence[Coordinate]) -> list[str]:
    """The WHOLEMOLECULES action that long distances need, since engines may split molecules."""
    runs: list[list[int]] = []
    for first, last in sorted(sorted(each.atoms) for each in filter(_spans_molecule, coordinates)):
        if runs and first <= runs[-1][1]:
            runs[-1][1] = max(runs[-1][1], last)
        else:
            runs.append([first, last])
    entities = [f"ENTITY{k}={first + 1}-{last + 1}" for k, (first, last) in enumerate(runs)]
    return [f"WHOLEMOLECULES {' '.join(entities)}"] if runs else []


def _label(label: str | None, columns: Sequence[str]) -> str:
    for name in columns:
        if not _ARGUMENT.fullmatch(name):
            raise ValueError(
                f"The coordinate {name!r:.100} is no label that PLUMED takes as one argument. Pass "
                "`coordinates`, with a label or the atoms of each."
            )

    def is_taken(label: str) -> bool:
        return any(re.fullmatch(rf"{label}(_\d+)?(\..*)?", name) for name in columns)

    if label is None:
        candidates = ["cv", *(f"cv{k}" for k in range(2, len(columns) + 2))]
        return next(each for each in candidates if not is_taken(each))
    if not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise ValueError(f"`label` is {label!r}. Use a letter, then letters, digits or _.")
    if is_taken(label):
        raise ValueError(f"`label` {label!r} clashes with a coordinate's own. Choose another.")
    return label


def _header(variable: Variable, label: str, version: str) -> Iterator[str]:
    yield f"# {label}: {variable.title} of a tgEDMD model. Other labels here start with {label}_"
    yield f"# It needs PLUMED {version} or later."
    if variable.bounds:
        yield "# It stays between {:.6g} and {:.6g}".format(*variable.bounds)
    if columns := [each.name for each in variable.coordinates if each.kind == "label"]:
        yield f"# Define these before the INCLUDE, in the fitted units: {' '.join(columns)}"
    if len(columns) < len(variable.coordinates):
        yield "# Atoms count from 1. Lengths are in nm, unless UNITS says otherwise."
