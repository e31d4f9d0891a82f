"""What kind of thing a residue is, from its atoms rather than from its name."""

from typing import Any

from ._elements import atomic_number

PEPTIDE, SUGAR = {"N", "CA", "C"}, {"C3'", "C4'", "O4'"}
_CALCIUM = ("CA", "CAL", "ION")


def atoms_by_name(residue: Any) -> dict[str, int]:
    """The index of each atom, with a prime where old files have an asterisk."""
    return {atom.name.replace("*", "'"): atom.index for atom in residue.atoms}


def is_water(residue: Any) -> bool:
    """Whether this is one oxygen with only hydrogens and massless sites, or Martini's water."""
    if residue.is_water or residue.n_atoms > 6:
        return residue.is_water
    numbers = [atomic_number(atom) for atom in residue.atoms if atom.name != "OM"]  # A site.
    if [number for number in numbers if number > 1] == [8]:
        return numbers.count(1) == 2 or any(a.name in ("OW", "OH2") for a in residue.atoms)
    return {atom.name for atom in residue.atoms} in ({"W"}, {"WF"}, {"W", "WP", "WM"})


def is_alpha_carbon(atom: Any) -> bool:
    """Whether this is named CA, and is not a calcium ion."""
    is_ion = atomic_number(atom) == 20 or atom.residue.name.upper().rstrip("2+") in _CALCIUM
    return atom.name == "CA" and (atom.residue.is_protein or not is_ion)


def is_coarse(residue: Any) -> bool:
    """Whether the topology has this residue as beads, such as its Cα or its phosphorus alone."""
    names = atoms_by_name(residue).keys()
    if residue.is_protein or (len(names) <= 2 and any(map(is_alpha_carbon, residue.atoms))):
        return not names & {"N", "C"}
    if residue.is_nucleic:
        return not names >= {"C3'", "C4'"}
    return not any(atomic_number(atom) > 1 for atom in residue.atoms)
