"""`tgedmd export`: a run's eigenfunction or membership as input for OpenMM or PLUMED."""

import argparse
import re
from pathlib import Path
from typing import Any

from .._util.atomic import atomic_write
from ..export._openmm import import_openmm, openmm_force
from ..export._plumed import plumed_input
from ..export._request import Request
from ..export._variable import Variable
from .flags import integer, tolerance
from .messages import recorded_warnings, say

ABOUT = "Write a slow eigenfunction or a state's membership as a collective variable."
EXAMPLES = """examples:
  tgedmd export run --to openmm --out cv.xml
  tgedmd export run --to plumed --out cv.dat --state 1 --onto solvated.pdb
"""
_EXPORTED = re.compile(rb'# \w+: [\w ]+ of a tgEDMD model|<\?xml.*\n<Force .* name="tgEDMD ')
_LONGEST_LINE = 2**28


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, help="the folder that `tgedmd fit` wrote")
    add("--to", required=True, choices=("openmm", "plumed"), help="the engine")
    add("--out", required=True, type=Path, metavar="FILE", help="the file to write")
    add("--overwrite", action="store_true", help="replace a file that is no exported variable")

    add = parser.add_argument_group("the variable").add_argument
    add(
        "--eigenfunction",
        type=integer(1),
        metavar="K",
        help="the column of eigenfunctions.npy (default: 1, the slowest process)",
    )
    add("--imaginary", action="store_true", help="of a complex one, the imaginary part")
    add("--state", type=integer(0), metavar="K", help="this state's membership instead")
    add(
        "--margin",
        type=tolerance,
        default=Request.margin,
        metavar="SHARE",
        help="level off this share of the sampled range beyond it (default: %(default)s)",
    )
    add("--label", help="its label in PLUMED (default: cv)")

    add = parser.add_argument_group("the atoms, which count from 0").add_argument
    add("--onto", metavar="FILE", help="find them by name in this topology of a larger system")
    add("--atoms", metavar="FILE", type=Path, help="or list each one's index in that system")
    add(
        "--top",
        "--topology",
        metavar="FILE",
        help="the fitted topology, for a run that does not record it",
    )
    add(
        "--coordinates",
        nargs="+",
        metavar="WHAT",
        help="what a table's columns are: for each, atoms such as 4,6,8,14 or a PLUMED label; "
        "or `positions`, for x, y, z of one particle after another",
    )
    add(
        "--periodic",
        action=argparse.BooleanOptionalAction,
        help="take nearest images in the box for all coordinates, or for none (default: for all "
        "but long distances within a molecule)",
    )


def run(options: argparse.Namespace) -> None:
    _validate(options)
    request = Request(
        options.run,
        eigenfunction=options.eigenfunction,
        imaginary=options.imaginary,
        state=options.state,
        margin=options.margin,
        coordinates=_coordinates(options.coordinates),
        topology=options.top,
        onto=options.onto,
        atoms=options.atoms and _indices(options.atoms),
        periodic=options.periodic,
    )
    with recorded_warnings(shown=True):
        variable = request.variable()
    if options.to == "plumed":
        text, label, version = plumed_input(variable, options.label)
        what = f"input to INCLUDE in PLUMED {version} or later. The variable's label is {label}."
        if columns := [each.name for each in variable.coordinates if each.kind == "label"]:
            what += f" Define its arguments first: {' '.join(columns)}"
    else:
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
            raise ValueError("--label is for PLUMED. Drop it.")
        import_openmm()
    if not options.out.parent.is_dir():
        raise ValueError(f"--out {options.out}: there is no folder {options.out.parent}. Make it.")
    if options.out.is_file() and not (options.overwrite or _is_replaceable(options.out)):
        raise ValueError(
            f"{options.out} exists, and is no exported variable. Choose another --out, or pass "
            "--overwrite."
        )


def _is_replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.readline(_LONGEST_LINE) + file.readline(_LONGEST_LINE)
    return not start or _EXPORTED.match(start) is not None


def _coordinates(words: list[str] | None) -> Any:
    if words is None or words == ["positions"]:
        return words and "positions"
    rows = [word.split(",") for word in words]
    return [
        list(map(int, row)) if all(map(str.isdecimal, row)) else word
        for word, row in zip(words, rows, strict=True)
    ]


def _indices(path: Path) -> list[int]:
    lines = path.read_text(errors="replace").splitlines()
    words = [word for line in lines for word in line.partition("#")[0].replace(",", " ").split()]
    if not words or not all(map(str.isdecimal, words)):
        raise ValueError(
            f"--atoms {path}: write whole numbers, one for each atom of the fitted topology. For a "
            "topology, use --onto."
        )
    return list(map(int, words))


def _description(variable: Variable) -> str:
    atoms = {atom for each in variable.coordinates for atom in each.atoms}
    text = f"The {variable.title} reads {len(variable.coordinates)} coordinate(s)"
    text += f" of {len(atoms)} atoms" * bool(atoms) + f", at ranks up to {max(variable.ranks)}."
    return text + " It stays between {:.6g} and {:.6g}.".format(*variable.bounds or ())
