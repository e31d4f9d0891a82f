"""The backbone and glycosidic torsions of nucleic acids, as IUPAC defines them."""

from collections.abc import Iterator, Sequence
from typing import Any

from ._bonds import Molecules
from ._residues import atoms_by_name

# A sign marks an atom of the residue before or after.
_ATOMS = {
    "alpha": "-O3' P O5' C5'",
    "beta": "P O5' C5' C4'",
    "gamma": "O5' C5' C4' C3'",
    "delta": "C5' C4' C3' O3'",
    "epsilon": "C4' C3' O3' +P",
    "zeta": "C3' O3' +P +O5'",
}
# The atom of the base that C1' is bonded to, and the next: in a purine, in a pyrimidine, and in a
# C-nucleoside such as pseudouridine or formycin.
_BASES = (("N9", "C4"), ("N1", "C2"), ("C5", "C4"), ("C9", "C4"))
NUCLEIC = (*_ATOMS, "chi")


def nucleic_torsions(
    topology: Any, molecules: Molecules, kinds: Sequence[str]
) -> Iterator[tuple[Any, str, list[int]]]:
    """The residue, the kind and the atoms of each torsion of these kinds, residue by residue."""
    for residue in topology.residues:
        if residue.index not in molecules.nucleotides:
            continue
        atoms = atoms_by_name(residue)
        for sign, own, other in (("-", "P", "O3'"), ("+", "O3'", "P")):
            if (partner := molecules.partner(atoms.get(own), other)) is not None:
                beside = atoms_by_name(topology.atom(partner).residue)
                atoms |= {sign + name: atom for name, atom in beside.items()}
        for kind in kinds:
            names = _glycosidic(atoms, molecules) if kind == "chi" else _ATOMS[kind].split()
            if names and all(name in atoms for name in names):
                yield residue, kind, [atoms[name] for name in names]


def _glycosidic(atoms: dict[str, int], molecules: Molecules) -> list[str]:
    """The names of χ's atoms, through the bond from C1' to the base if that is known."""
    bases = [base for base in _BASES if atoms.keys() >= {"C1'", *base}]
    bonded = [base for base in bases if atoms[base[0]] in molecules.bonded(atoms["C1'"])]
    return ["O4'", "C1'", *(bonded or bases)[0]] if bases else []
