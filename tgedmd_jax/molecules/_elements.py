"""The elements and masses of atoms, where a file gives only their names."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ._mdtraj import import_mdtraj

_ORGANIC = ("H", "C", "N", "O", "S", "P", "F")
_HETERO = ("CL", "BR", "I", "FE", "ZN", "MG", "SE", "SI")  # As these are meant within a molecule.
_EITHER = ("CO", "CU", "CR", "NI", "PT", "SN", "CLA", "CLB")  # Or else C, N, P or S.
_IONS = {"SOD": "NA", "POT": "K", "CLA": "CL", "CAL": "CA", "CES": "CS", "LIT": "LI", "RUB": "RB"}
_SITE = re.compile(r"M|MW|MN|M[CN][A-Z]|MTRP|LP[A-Z]*|EP[A-Z]*|DUM")  # These have no mass.
_MARTINI = {"BB", "BB1", "BAS", "SC1", "GL1", "NC3"}
_BEAD_MASS = 72.0  # Of Martini's regular beads.
_MOST_MOVED = 7  # The mass that three hydrogens may take from an atom, or add to a united one.


def atomic_number(atom: Any) -> int:
    return getattr(atom.element, "atomic_number", 0)


def is_heavy(atom: Any) -> bool:
    """Whether this is a heavy atom, or a bead in a residue that has no elements at all."""
    return atomic_number(atom) > 1 or not any(map(atomic_number, atom.residue.atoms))


def guess_elements(topology: Any) -> None:
    """Set each element from the names, and `is_guessed` on atoms whose name leaves a doubt."""
    is_coarse, known = _has_beads(topology), {}
    for residue in topology.residues:
        names = tuple(atom.name for atom in residue.atoms)
        if (key := (residue.name, names)) not in known:
            are_beads = is_coarse and not any(_letters(name).startswith("H") for name in names)
            guesses = [("", True) if are_beads else _guess(name, *key) for name in names]
            known[key] = [(_element(symbol), is_guessed) for symbol, is_guessed in guesses]
        for atom, (element, is_guessed) in zip(residue.atoms, known[key], strict=True):
            atom.element, atom.is_guessed = element, is_guessed


def correct_elements(topology: Any) -> None:
    """Mend elements that were taken from masses, which united or repartitioned atoms mislead."""
    given = [atom.element for atom in topology.atoms]
    guess_elements(topology)
    for atom, element in zip(topology.atoms, given, strict=True):
        is_near = element.mass > 0 and abs(atom.element.mass - element.mass) < _MOST_MOVED
        if atom.is_guessed or not is_near:
            atom.element, atom.is_guessed = element, False


def _has_beads(topology: Any) -> bool:
    return any(
        {atom.name for atom in residue.atoms} & _MARTINI
        and not any(
            atom.name in ("CA", "C1", "C2") or atom.name[:1] == "H" for atom in residue.atoms
        )
        for residue in topology.residues
    )


def _letters(name: str) -> str:
    return "".join(re.findall("[A-Z]+", name.upper())[:1])


def _element(symbol: str) -> Any:
    elements = import_mdtraj().element
    try:
        return elements.get_by_symbol(symbol)
    except KeyError:
        return elements.virtual


def _guess(name: str, residue: str, names: Sequence[str]) -> tuple[str, bool]:
    """An atom's symbol from its name and those of its residue, and whether that is in doubt."""
    letters = _letters(name)
    if len(names) == 1:
        symbol, whole = _IONS.get(letters, letters), _letters(residue)
        if _element(symbol).mass and (letters != "CA" or whole in ("CA", "CAL", "ION")):
            return symbol, whole not in (letters, symbol, "ION") and symbol not in _ORGANIC
    if name.upper() == "MN":
        return "MN", False
    if _SITE.fullmatch(letters) or (name == "OM" and "OH2" in names):
        return "", False
    # CHARMM's alanine dipeptide has the carbons CL and CR, on its left and its right.
    if letters in ("CL", "CR") and {"NL", "HL", "CLP"} & set(map(_letters, names)):
        return "C", False
    if letters in _HETERO:
        return letters, False
    if letters[:1] in _ORGANIC:
        return letters[0], letters in _EITHER
    return letters[:2] if _element(letters[:2]).mass else letters[:1], True


def atom_masses(topology: Any, indices: Sequence[int]) -> Float[np.ndarray, " n"]:
    """The masses of the atoms' elements in g/mol, with a warning if some are guesses."""
    atoms = [topology.atom(index) for index in indices]
    masses = np.array([getattr(atom.element, "mass", 0.0) for atom in atoms])
    is_coarse = _has_beads(topology)
    if is_coarse:
        masses[[not mass and is_heavy(atom) for atom, mass in zip(atoms, masses, strict=True)]] = (
            _BEAD_MASS
        )
    if not masses.all():
        raise ValueError(
            f"The atom {atoms[masses.argmin()]} has no mass in the topology. "
            "Give it an element, or leave out `temperature` and `friction`."
        )
    if doubts := [k for k, atom in enumerate(atoms) if is_coarse or _is_in_doubt(atom)]:
        warnings.warn(
            f"The masses of {len(doubts):,} atom(s) are guessed, such as {masses[doubts[0]]:.4g} "
            f"g/mol for {atoms[doubts[0]]}, since the topology gives no sure element. Timescales "
            "grow in proportion to the masses. Give a topology that lists the elements, or take "
            "the scale of time from the trajectories with `lag`.",
            stacklevel=6,
        )
    return masses


def _is_in_doubt(atom: Any) -> bool:
    if hasattr(atom, "is_guessed"):
        return atom.is_guessed
    # A topology that MDTraj has read may have the element of the name's first letter.
    symbol = _guess(atom.name, atom.residue.name, [each.name for each in atom.residue.atoms])[0]
    return len(symbol) == 2 and atom.element.symbol == symbol[0]
