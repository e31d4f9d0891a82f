"""`tgedmd export`: a run's eigenfunction or membership as input for OpenMM or PLUMED."""

import argparse
from pathlib import Path
from typing import Any

from .._util.atomic import atomic_write
from ..export._cpu import on_cpu
from ..export._files import is_replaceable, read_atom_indices
from ..export._openmm import import_openmm, openmm_force
from ..export._plumed import unit_condition
from ..export._request import Request
from ..export._units import read_unit
from ..export._variable import Variable
from .flags import integer, tolerance
from .messages import recorded_warnings, say

ABOUT = "Write a slow eigenfunction or a state's membership as a collective variable."
EXAMPLES = """examples:
  tgedmd export run --to openmm --out cv.xml
  tgedmd export run --to plumed --out cv.dat --state 1 --onto solvated.pdb
"""
_PASSED_ON = ("eigenfunction", "imaginary", "state", "margin", "onto", "periodic")
_UNITS = ("table_unit", "length_unit")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, help="the folder that `tgedmd fit` wrote")
    add("--to", required=True, choices=("openmm", "plumed"), help="the simulation program")
    add("--out", required=True, type=Path, metavar="FILE", help="the file to write")
    add("--overwrite", action="store_true", help="replace --out even if it holds other data")

    add = parser.add_argument_group("the variable").add_argument
    add(
        "--eigenfunction",
        type=integer(1),
        metavar="K",
        help="the eigenfunction to export (default: 1, the slowest process)",
    )
    add("--imaginary", action="store_true", help="take the imaginary part, if it is complex")
    add("--state", type=integer(0), metavar="K", help="export the membership of state K instead")
    add(
        "--margin",
        type=tolerance,
        default=Request.margin,
        metavar="SHARE",
        help="how far beyond the sampled range the variable levels off, as a fraction of that "
        "range (default: %(default)s)",
    )
    add("--label", help="the variable's label in PLUMED (default: cv)")

    add = parser.add_argument_group("the atoms (indices count from 0)").add_argument
    add("--onto", metavar="FILE", help="the topology to simulate, if it has more atoms")
    add("--atoms", metavar="FILE", type=Path, help="or a file with each atom's new index")
    add(
        "--top",
        "--topology",
        metavar="FILE",
        help="the topology that was fitted, if the run does not record its atoms or their bonds",
    )
    add(
        "--coordinates",
        nargs="+",
        metavar="WHAT",
        help="for a model of a table, what each column is: the atoms of a distance, angle or "
        "torsion, such as 4,6,8,14, or a PLUMED label. The one word 'positions' means x, y and z "
        "of one particle after another",
    )
    add(
        "--periodic",
        action=argparse.BooleanOptionalAction,
        help="use the minimum image convention for all coordinates, or for none (default: for all "
        "but long distances within a molecule)",
    )

    add = parser.add_argument_group("units of length (nm, A, Bohr, um or a number)").add_argument
    add(
        "--length-unit",
        metavar="UNIT",
        help="that of the PLUMED input which includes the file, as in UNITS LENGTH=A (default: nm)",
    )
    add(
        "--table-unit",
        metavar="UNIT",
        help="that of the distances or positions in the fitted table (default: nm)",
    )


@on_cpu()
def run(options: argparse.Namespace) -> None:
    _validate(options)
    request = Request(
        options.run,
        coordinates=_coordinates(options.coordinates),
        topology=options.top,
        atoms=options.atoms and read_atom_indices(options.atoms),
        **{name: getattr(options, name) for name in (*_PASSED_ON, *_UNITS)},
    )
    if options.to == "plumed":
        with recorded_warnings(shown=True):
            variable, (text, label, version) = request.plumed(options.label)
        what = f"input to INCLUDE in PLUMED {version} or later. The variable's label is {label}."
        if columns := [each.name for each in variable.coordinates if each.kind == "label"]:
            what += f" Define its arguments first, in the table's units: {' '.join(columns)}"
        if any(each.is_length for each in variable.coordinates):
            what += f"\n{unit_condition(read_unit('length_unit', options.length_unit))}"
    else:
        with recorded_warnings(shown=True):
            variable = request.variable()
        force = openmm_force(variable)
        text, kind = import_openmm().XmlSerializer.serialize(force), type(force).__name__
        what = f"a native {kind}, which holds no code."
        if kind == "PythonForce":
            what = "a PythonForce. Loading it runs Python, which needs only NumPy."
    with atomic_write(options.out) as file:
        file.write(text.encode())
    say(f"{_description(variable)}\nWrote {options.out}: {what}")


def _validate(options: argparse.Namespace) -> None:
    if options.to == "openmm":
        if options.label is not None:
            raise ValueError("--label applies only to --to plumed. Drop it.")
        if read_unit("length_unit", options.length_unit).nm != 1:
            raise ValueError(
                "--length-unit applies only to --to plumed, since OpenMM always works in nm. Drop "
                "it. The unit of a table's columns is --table-unit."
            )
        import_openmm()
    if not options.out.parent.is_dir():
        raise ValueError(f"--out {options.out}: there is no folder {options.out.parent}. Make it.")
    if options.out.is_file() and not (options.overwrite or is_replaceable(options.out)):
        raise ValueError(
            f"{options.out} exists, and is not an exported variable. Choose another --out, or "
            "pass --overwrite."
        )


def _coordinates(words: list[str] | None) -> Any:
    if words is None or words == ["positions"]:
        return words and "positions"
    rows = [word.split(",") for word in words]
    return [
        list(map(int, row)) if all(map(str.isdecimal, row)) else word
        for word, row in zip(words, rows, strict=True)
    ]


def _description(variable: Variable) -> str:
    atoms = {atom for each in variable.coordinates for atom in each.atoms}
    text = f"The {variable.title} reads {len(variable.coordinates)} coordinate(s)"
    text += f" of {len(atoms)} atoms" * bool(atoms) + f", at ranks up to {max(variable.ranks)}."
    return text + " It stays between {:.6g} and {:.6g}.".format(*variable.bounds or ())
