"""Finding the atoms of each molecule, and making it whole where a periodic box has split it."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ._cells import Cells
from ._links import ORDER, find_links
from ._residues import PEPTIDE, atoms_by_name, is_alpha_carbon
from ._trajectories import Source, first_frames


class Molecules:
    """A tree of links through each molecule of a topology.

    The links are its bonds, which a few frames of `source` complete if its file does not list them
    all. Where neither shows any, they join successive atoms of a residue or beads of a chain.

    Attributes:
        parent: for each atom, the next one towards the root of its tree; for a root, itself.
        is_bond: whether there is a bond between an atom and its parent.
        label: the number of each atom's molecule.
        amino_acids: the indices of the residues of peptides, whatever their names.
        nucleotides: the same for nucleic acids.
    """

    def __init__(self, topology: Any, source: Source | None = None) -> None:
        n, costs = topology.n_atoms, find_links(topology, first_frames(topology, source))
        ends = np.array(list(costs), np.int32).reshape(-1, 2).T
        graph = scipy.sparse.csr_array((list(costs.values()), tuple(ends)), (n, n), float)
        csgraph = scipy.sparse.csgraph
        forest = csgraph.minimum_spanning_tree(graph)
        self.label = csgraph.connected_components(forest, directed=False)[1]
        roots = np.unique(self.label, return_index=True)[1]
        found = csgraph.dijkstra(forest, False, roots, return_predecessors=True, min_only=True)
        self.parent = np.where(found[1] < 0, np.arange(n), found[1])
        links = np.sort(np.c_[self.parent, np.arange(n)], axis=1).tolist()
        self.is_bond = np.array([costs.get(tuple(link), ORDER) < ORDER for link in links])
        self._leaves_first = np.argsort(-found[0])
        self._topology, self._graph = topology, (graph + graph.T).tocsr()
        self.amino_acids = {each.index for each in topology.residues if self._is_amino_acid(each)}
        self.nucleotides = {each.index for each in topology.residues if self._is_nucleotide(each)}

    def bonded(self, atom: int, weakest: int = ORDER - 1) -> list[int]:
        """The atoms that this one has a bond to, or any link up to `weakest`."""
        row = slice(*self._graph.indptr[atom : atom + 2])
        return self._graph.indices[row][self._graph.data[row] <= weakest].tolist()

    def partner(self, atom: int | None, name: str, weakest: int = ORDER - 1) -> int | None:
        """The atom of this name in another residue that `atom` is bonded to, if there is one."""
        if atom is None:
            return None
        residue = self._topology.atom(atom).residue
        for other in map(self._topology.atom, self.bonded(atom, weakest)):
            if other.residue is not residue and other.name.replace("*", "'") == name:
                return other.index
        return None

    def _is_amino_acid(self, residue: Any) -> bool:
        if residue.is_protein:
            return True
        atoms = atoms_by_name(residue)
        if atoms.keys() >= PEPTIDE:
            links = ("N", "C"), ("C", "N")
            return any(self.partner(atoms[own], other) is not None for own, other in links)
        beads = [atom for atom in residue.atoms if is_alpha_carbon(atom) or atom.name == "BB"]
        return any(self.partner(bead.index, bead.name, ORDER) is not None for bead in beads)

    def _is_nucleotide(self, residue: Any) -> bool:
        atoms = atoms_by_name(residue)
        if residue.is_nucleic or atoms.keys() >= {"P", "O5'", "C1'", "O3'"}:
            return True
        return self.partner(atoms.get("O3'"), "P") is not None  # A 5' end has no phosphate.

    def connect(self, atoms: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        """These atoms and those on the paths between them, and the parent of each among those."""
        below = np.bincount(atoms, minlength=len(self.parent))
        total = np.bincount(self.label[atoms], minlength=self.label.max() + 1)[self.label]
        for atom in self._leaves_first[total[self._leaves_first] > 0]:
            if self.parent[atom] != atom:
                below[self.parent[atom]] += below[atom]
        on_path = (below > 0) & (below < total)  # Of the link from an atom to its parent.
        kept = np.unique(np.r_[atoms, np.flatnonzero(on_path), self.parent[on_path]])
        return kept, np.searchsorted(kept, np.where(on_path[kept], self.parent[kept], kept))


def make_whole(
    positions: Float[np.ndarray, "atoms 3 m"], parent: Int[np.ndarray, " atoms"], cells: Cells
) -> Float[np.ndarray, "atoms 3 m"]:
    """Move each atom to the periodic image that is nearest to its parent."""
    shifts = cells.shifts(positions - positions[parent]) if cells.usable.any() else None
    if shifts is None:
        return positions
    # An atom moves by the sum of the shifts up to its root. Each round doubles the reach.
    while (parent != parent[parent]).any():
        shifts, parent = shifts + shifts[parent], parent[parent]
    return positions + shifts
