"""The pairs of residues that two selections give, and which of them ever come into contact."""

import functools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ._bonds import Molecules
from ._cells import Cells, lengths_of
from ._elements import is_heavy
from ._features import Contact, distinct
from ._formats import split_chunk
from ._measurement import WholeAtoms
from ._nearest import GroupPairs
from ._residues import is_coarse
from ._selection import selected_atoms
from ._topology import residue_label
from ._trajectories import FrameReader, Source

# In nm. These are the customary cutoffs: 0.45 between heavy atoms, and 0.8 between Cα atoms. So a
# coarse residue, whose few atoms stand for the rest, reaches further by half of the difference.
_CUTOFF, _COARSE_REACH = 0.45, 0.175
_SEPARATION = 3  # Residues that are nearer along a chain always touch. MDTraj leaves them out too.
_MOST_PAIRS = 2_000_000  # All pairs of 2,000 residues.
_BLOCK = 2**17  # Pairs of residues times frames that are screened at once.


class ContactCount(UserWarning):
    """Says how many contacts were dropped. It is no sign of a fault."""


class ResiduePairs:
    """The pairs of residues that `contacts` names, each with its selected heavy atoms."""

    def __init__(
        self, topology: Any, molecules: Molecules, contacts: Any, selected: set[int] | None
    ) -> None:
        self._topology, self._molecules = topology, molecules
        texts = _selections(contacts)
        sides = [_heavy_atoms(topology, molecules, text, selected) for text in texts]
        if len(sides) == 2 and (shared := sides[0] & sides[1]):
            raise ValueError(
                f"The two selections of `contacts` share {len(shared):,} heavy atom(s), such as "
                f"{topology.atom(min(shared))}, whose distance would be zero. Exclude one from the "
                'other with "and not (…)", or pass a single selection for the pairs within it.'
            )
        groups = [_by_residue(topology, atoms) for atoms in sides]
        self._groups = [group for side in groups for group in side]
        self._residues = [topology.atom(group[0]).residue for group in self._groups]
        self._pairs = self._list_pairs(*map(len, groups))

    def _list_pairs(self, n: int, n_other: int | None = None) -> Int[np.ndarray, "k 2"]:
        if (count := math.comb(n, 2) if n_other is None else n * n_other) > _MOST_PAIRS:
            raise ValueError(
                f"`contacts` names {count:,} pairs of residues, and at most {_MOST_PAIRS:,} can be "
                'searched. Narrow the selections, as with "and not water" or "resid 0 to 299".'
            )
        if n_other is not None:
            return np.indices((n, n_other)).reshape(2, -1).T + np.array([0, n])
        first, second = np.triu_indices(n, 1)
        index, chain = np.array([(each.index, each.chain.index) for each in self._residues]).T
        label = self._molecules.label[[group[0] for group in self._groups]]
        is_near = np.abs(index[second] - index[first]) < _SEPARATION
        is_near &= (chain[first] == chain[second]) & (label[first] == label[second])
        if is_near.all():
            raise ValueError(
                f"`contacts` selects {n} residue(s), and no two are {_SEPARATION} or more apart "
                "along their chain. Select more, pass two selections, or use `distances`."
            )
        return np.c_[first, second][~is_near]

    def contacts(self, rows: Iterable[int] | None = None) -> list[Contact]:
        """The pairs in `rows`, or all. A pair's name does not depend on which others are kept."""
        several = len({residue.chain.index for residue in self._residues}) > 1
        residues = list(dict.fromkeys(self._residues))
        names = distinct([residue_label(residue, several) for residue in residues])
        by_residue = dict(zip(residues, names, strict=True))
        labels = [by_residue[residue] for residue in self._residues]
        return [
            Contact(f"contact_{labels[a]}_{labels[b]}", self._groups[a], self._groups[b])
            for a, b in (self._pairs if rows is None else self._pairs[list(rows)]).tolist()
        ]

    def formed(
        self, sources: Sequence[Source], skip: int, stride: int, cutoff: float | None
    ) -> list[Contact]:
        """The pairs that come within the cutoff in some frame. A warning counts the others."""
        reach = _COARSE_REACH * np.array(list(map(is_coarse, self._residues)))[self._pairs]
        cutoffs = _CUTOFF + reach.sum(axis=1) if cutoff is None else np.full(len(reach), cutoff)
        is_formed = self._search(sources, skip, stride, cutoffs)
        low, high, n, kept = cutoffs.min(), cutoffs.max(), len(cutoffs), is_formed.sum()
        within = f"{low:g} nm" if low == high else f"{low:g} nm (up to {high:g} if coarse)"
        if kept == 0:
            raise ValueError(
                f"None of the {n:,} pair(s) of residues of `contacts` ever comes within {within}. "
                "Check the selections, or raise `contact_cutoff`."
            )
        if kept < n:
            warnings.warn(
                f"Kept {kept:,} of {n:,} contacts, and dropped {n - kept:,} that never come within "
                f"{within}. `contact_cutoff` sets that distance.",
                ContactCount,
                stacklevel=4,
            )
        return self.contacts(np.flatnonzero(is_formed))

    def _search(
        self, sources: Sequence[Source], skip: int, stride: int, cutoffs: Float[np.ndarray, " k"]
    ) -> Bool[np.ndarray, " k"]:
        """Read the frames once. Atoms are compared only where their residues' spheres are near."""
        atoms = WholeAtoms(np.concatenate(self._groups), self._molecules)
        groups = [np.searchsorted(atoms.atoms, group) for group in self._groups]
        sizes = np.array(list(map(len, groups)))
        centres = np.array([group[len(group) // 2] for group in groups])
        spokes = np.c_[np.repeat(centres, sizes), np.concatenate(groups)]
        is_formed = np.zeros(len(cutoffs), bool)
        size = max(1, _BLOCK // max(len(cutoffs), len(atoms.atoms)))
        readers = (FrameReader(source, self._topology, atoms.atoms) for source in sources)
        chunks = (chunk for reader in readers for chunk, _ in reader.read(skip, stride))
        for block in (block for chunk in chunks for block in split_chunk(chunk, size)):
            m, rows = len(block.positions), np.flatnonzero(~is_formed)
            if len(rows) == 0:
                break
            cells, pairs = Cells(block.cells, m), self._pairs[rows]
            whole = atoms.whole_positions(block.positions, cells)
            links = functools.partial(atoms.links, whole, cells=cells)
            radii = np.maximum.reduceat(lengths_of(links(spokes)), np.cumsum(sizes) - sizes)
            gaps = lengths_of(links(centres[pairs])) - radii[pairs[:, 0]] - radii[pairs[:, 1]]
            rows = rows[(gaps <= cutoffs[rows, None]).any(axis=1)]
            near = GroupPairs([(groups[a], groups[b]) for a, b in self._pairs[rows].tolist()])
            for found in near.nearest(links, m):
                own = rows[found.rows]
                is_formed[own] = (lengths_of(found.link) <= cutoffs[own, None]).any(axis=1)
        return is_formed


def _selections(contacts: Any) -> list[Any]:
    texts = list(contacts) if isinstance(contacts, list | tuple) else [contacts]
    if len(texts) not in (1, 2):
        raise ValueError(
            f"`contacts` takes one or two selections, and got {len(texts)}. Put each in quotes, as "
            'in "resname LIG" and "protein".'
        )
    return texts


def _heavy_atoms(
    topology: Any, molecules: Molecules, text: Any, selected: set[int] | None
) -> set[int]:
    atoms = selected_atoms("contacts", text, topology, molecules)
    if selected is not None and not (atoms := atoms & selected):
        raise ValueError(f"`select` leaves no atom of `contacts` {text!r}. Widen it, or drop it.")
    if not (heavy := {index for index in atoms if is_heavy(topology.atom(index))}):
        raise ValueError(f"`contacts` {text!r} selects no heavy atom. Select whole residues.")
    return heavy


def _by_residue(topology: Any, atoms: set[int]) -> list[tuple[int, ...]]:
    groups: dict[int, list[int]] = {}
    for index in sorted(atoms):
        groups.setdefault(topology.atom(index).residue.index, []).append(index)
    return list(map(tuple, groups.values()))
