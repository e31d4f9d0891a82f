"""A variable as PLUMED input, in the actions of a default build."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ._actions import Actions, on_scalars, on_vectors
from ._coordinates import Coordinate
from ._lepton import finished, number, saturated
from ._units import Unit
from ._variable import Variable
from ._walks import branches

# Anything else in ARG may be a list, a wildcard, a regular expression, a comment or a keyword.
_ARGUMENT = re.compile(r"\w[\w-]*(\.\w[\w-]*)*", re.ASCII)
_LABEL = re.compile(r"[A-Za-z]\w*", re.ASCII)
_MOST_PATHS = 2 * 10**7  # For actions on scalars. PLUMED walks them all before its first step.
_OFF_SCALE = 3  # About halfway, as a factor, between nm and Å.
_NEVER_AGAIN = 2 * 10**9  # A stride that fits PLUMED's integers.


class Input(NamedTuple):
    text: str
    label: str  # Of the variable.
    version: str  # The oldest PLUMED that has its actions.


def plumed_input(variable: Variable, label: str | None, unit: Unit) -> Input:
    """The input for a PLUMED whose lengths are in `unit`."""
    label = _label(label, [each.name for each in variable.coordinates if each.kind == "label"])
    actions, version = _actions(variable, label, unit, on_scalars), "2.8"
    if actions.paths[label] > _MOST_PATHS:
        actions, version = _actions(variable, label, unit, on_vectors), "2.10"
    lines = [*_header(variable, label, unit, version), *_whole_molecules(variable.coordinates)]
    return Input("\n".join([*lines, *actions.lines, ""]), label, version)


def _actions(
    variable: Variable, label: str, unit: Unit, write: Callable[..., list[str]]
) -> Actions:
    actions, names, measured = Actions(label), [], []
    for coordinate, limits in zip(variable.coordinates, variable.limits, strict=True):
        measured.append(name := _coordinate(coordinate, actions))
        if coordinate.is_length and unit.nm != coordinate.unit:
            name = actions.custom([name], f"{number(unit.nm / coordinate.unit)}*x0")
        # Even without limits, since COMBINE would shift a periodic argument by its period.
        function = "x0" if limits is None else saturated("x0", *limits)
        names.append(actions.custom([name], function))
    _stop_in_another_unit(variable, measured, unit, actions)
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
    direct = coordinate.periodic is False or coordinate.spans_molecule
    label = actions.add(coordinate.kind.upper(), [], f"ATOMS={atoms}" + " NOPBC" * direct)
    if _ARGUMENT.fullmatch(coordinate.name):
        actions.lines[-1] += f"  # {coordinate.name}"
    return label


def _stop_in_another_unit(
    variable: Variable, measured: Sequence[str], unit: Unit, actions: Actions
) -> None:
    """Stop at step 0 if the distances are several times those sampled, or a fraction of them.

    An included file cannot ask PLUMED for its units. Later steps are not checked, since a bias may
    drive the distances anywhere. PLUMED prints the label of the sum, so that holds the message.
    """
    names, least, most = [], 0.0, 0.0
    for name, each, limits in zip(measured, variable.coordinates, variable.limits, strict=True):
        if each.kind == "distance" and limits is not None:
            names.append(name)
            # A wide range gets less allowance, so that a factor of 10 still shows.
            low = min(each.low / 2, max(each.low / _OFF_SCALE, each.high / _OFF_SCALE**2))
            high = max(limits.bounds[1], min(each.high * _OFF_SCALE, each.low * _OFF_SCALE**2))
            least += max(low, 0) * each.unit / unit.nm
            most += high * each.unit / unit.nm
    if names:
        actions.lines.append(
            "# The next two lines stop a run whose first distances suggest another unit of length."
        )
        spelled = re.sub(r"\W", "_", unit.name)
        label = f"{actions.prefix}_lengths_are_not_in_{spelled}_so_export_with_length_unit"
        actions.add("COMBINE", names, "PERIODIC=NO", label)
        basins = f"BASIN_LL1=-1 BASIN_UL1={least:.6g} BASIN_LL2={most:.6g} BASIN_UL2=1e30"
        actions.add("COMMITTOR", [label], f"STRIDE={_NEVER_AGAIN} {basins}")


def _whole_molecules(coordinates: Sequence[Coordinate]) -> list[str]:
    """The WHOLEMOLECULES action that long distances need, since engines may split molecules."""
    long = [each for each in coordinates if each.spans_molecule]
    if unknown := [each.name for each in long if not each.walk]:
        warnings.warn(
            f"This run of an earlier release does not record the bonds that {unknown[0]} is "
            "measured along, so WHOLEMOLECULES takes the atoms in the order of their numbers. That "
            "can tear apart chains that a bond joins. Pass `topology` or `onto`, or fit again.",
            stacklevel=2,
        )
    walks = [each.walk or range(min(each.atoms), max(each.atoms) + 1) for each in long]
    entities = [f"ENTITY{k}={_ranges(atoms)}" for k, atoms in enumerate(branches(walks))]
    return [f"WHOLEMOLECULES {' '.join(entities)}"] if entities else []


def _ranges(atoms: Sequence[int]) -> str:
    """The atoms in this order, counted from 1, as in `3-6,9,8`."""
    runs: list[list[int]] = []
    for atom in atoms:
        if runs and runs[-1][1] == atom:
            runs[-1][1] = atom + 1
        else:
            runs.append([atom + 1, atom + 1])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def require_label(label: str | None) -> None:
    if not (label is None or (isinstance(label, str) and _LABEL.fullmatch(label))):
        raise ValueError(f"`label` is {label!r}. Use a letter, then letters, digits or _.")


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
    if is_taken(label):
        raise ValueError(f"`label` {label!r} clashes with a coordinate's own. Choose another.")
    return label


def _header(variable: Variable, label: str, unit: Unit, version: str) -> Iterator[str]:
    yield f"# {label}: {variable.title} of a tgEDMD model. Other labels here start with {label}_"
    yield f"# It needs PLUMED {version} or later."
    if variable.bounds:
        yield "# It stays between {:.6g} and {:.6g}".format(*variable.bounds)
    if columns := [each.name for each in variable.coordinates if each.kind == "label"]:
        yield f"# Define these before the INCLUDE, in the fitted units: {' '.join(columns)}"
    if len(columns) < len(variable.coordinates):
        yield "# Atoms count from 1."
    if any(each.is_length for each in variable.coordinates):
        yield f"# {unit_condition(unit)}"


def unit_condition(unit: Unit) -> str:
    """What the including input must say of lengths, and what to do if it says otherwise."""
    needed = "UNITS must leave lengths in nm"
    if unit.nm != 1:
        needed = f"The input must have UNITS LENGTH={unit.name}"
    return f"{needed}. For another unit, export again with --length-unit."
