"""Finding the atoms of each molecule, and making it whole where a periodic box has split it."""

import itertools
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ._cells import Cells


class Molecules:
    """A tree of links through each molecule of a topology.

    The links are its bonds. Where those are missing, they join successive atoms of a residue or of
    a protein's chain.

    Attributes:
        parent: for each atom, the next one towards the root of its tree; for a root, itself.
        is_bond: whether the topology has a bond between an atom and its parent.
        label: the number of each atom's molecule.
    """

    def __init__(self, topology: Any) -> None:
        n = topology.n_atoms
        atoms = sorted(topology.atoms, key=lambda atom: atom.index)
        costs = {(a.index, b.index): 2 for a, b in itertools.pairwise(atoms) if _are_joined(a, b)}
        for a, b in topology.bonds:
            # MDTraj also bonds the residues on both sides of a gap, or of a chain's end in `.gro`.
            if {a.name, b.name} != {"C", "N"} or are_successive(a.residue, b.residue):
                costs[min(a.index, b.index), max(a.index, b.index)] = 1
        ends = np.array(list(costs), np.int32).reshape(-1, 2).T
        graph = scipy.sparse.csr_array((list(costs.values()), tuple(ends)), (n, n), float)
        csgraph = scipy.sparse.csgraph
        forest = csgraph.minimum_spanning_tree(graph)
        self.label = csgraph.connected_components(forest, directed=False)[1]
        roots = np.unique(self.label, return_index=True)[1]
        found = csgraph.dijkstra(forest, False, roots, return_predecessors=True, min_only=True)
        self.parent = np.where(found[1] < 0, np.arange(n), found[1])
        links = np.sort(np.c_[self.parent, np.arange(n)], axis=1).tolist()
        self.is_bond = np.array([costs.get(tuple(link)) == 1 for link in links])
        self._leaves_first = np.argsort(-found[0])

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


def are_successive(a: Any, b: Any) -> bool:
    return a.chain is b.chain and abs(a.resSeq - b.resSeq) <= 1


def _are_joined(a: Any, b: Any) -> bool:
    first, second = a.residue, b.residue
    return first is second or (
        first.is_protein and second.is_protein and are_successive(first, second)
    )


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
