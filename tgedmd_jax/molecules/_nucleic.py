"""The backbone and glycosidic torsions of nucleic acids, as IUPAC defines them."""

from collections.abc import Iterator, Sequence
from typing import Any

from ._bonds import are_successive

# A sign marks an atom of the residue before or after. Of χ's two forms, the first is a purine's.
_ATOMS = {
    "alpha": ["-O3' P O5' C5'"],
    "beta": ["P O5' C5' C4'"],
    "gamma": ["O5' C5' C4' C3'"],
    "delta": ["C5' C4' C3' O3'"],
    "epsilon": ["C4' C3' O3' +P"],
    "zeta": ["C3' O3' +P +O5'"],
    "chi": ["O4' C1' N9 C4", "O4' C1' N1 C2"],
}
NUCLEIC = tuple(_ATOMS)


def nucleic_torsions(topology: Any, kinds: Sequence[str]) -> Iterator[tuple[Any, str, list[int]]]:
    """The residue, the kind and the atoms of each torsion of these kinds, residue by residue."""
    nucleotides = {}
    for residue in topology.residues:
        atoms = {atom.name.replace("*", "'"): atom.index for atom in residue.atoms}
        # A modified nucleotide has a name that MDTraj does not know, but the usual backbone.
        if residue.is_nucleic or atoms.keys() >= {"P", "O5'", "C1'", "O3'"}:
            nucleotides[residue.index] = atoms
    for index, own in nucleotides.items():
        residue, atoms = topology.residue(index), dict(own)
        for sign, other in (("-", index - 1), ("+", index + 1)):
            if other in nucleotides and are_successive(residue, topology.residue(other)):
                atoms |= {sign + name: atom for name, atom in nucleotides[other].items()}
        for kind in kinds:
            forms = ([atoms.get(name, -1) for name in form.split()] for form in _ATOMS[kind])
            if row := next((row for row in forms if min(row) >= 0), None):
                yield residue, kind, row
