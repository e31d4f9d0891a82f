"""Which atoms are linked: by the bonds that a file lists, or else by the geometry of frames."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ._cells import Cells, lengths_of
from ._elements import atomic_number
from ._formats import Chunk
from ._geometry import NEIGHBOURS
from ._loading import lists_bonds
from ._residues import PEPTIDE, SUGAR, atoms_by_name, is_alpha_carbon, is_water

Pair = tuple[int, int]

# What a link rests on, from the surest: a bond that is listed or joins a polymer's residues, one
# that only the geometry shows, and the order of the atoms.
LISTED, SEEN, ORDER = 1, 2, 3
LONGEST_BOND = 0.25  # In nm. A peptide's bonds measure 0.13 to 0.18.
_SHORTEST_BOND = 0.05
# Covalent radii in nm, by atomic number. Metals are left out, since their ligands come and go.
_RADII = {1: 0.031, 5: 0.084, 6: 0.076, 7: 0.071, 8: 0.066, 9: 0.057, 14: 0.111, 15: 0.107}
_RADII |= {16: 0.105, 17: 0.102, 34: 0.120, 35: 0.120, 53: 0.139}
_SLACK = 0.04  # In nm, by which a bond may exceed its two radii.
_MOST_NEIGHBOURS = 100  # Within a bond's reach, on average. More show that positions are made up.
_MOST_BONDS = 6  # An atom with more lies in a clash.
_BEADS = ("CA", "BB", "BB1", "BAS", "P", "C3'", "C4'", "C1'")  # These stand for a residue.
_BEAD_GAP = 1.25  # Beads are not linked at this many times the usual distance.
_LAST_ATOMS = {"OXT", "OT2", "OC2", "H3T", "HO3'"}


class _Frames:
    """A few frames, in which pairs of atoms are measured at their nearest images."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk, self.cells = chunk, Cells(chunk.cells, len(chunk.positions))
        self.has_box = bool(self.cells.usable.all())
        self._positions = chunk.positions.transpose(1, 2, 0).astype(float)

    def lengths(self, pairs: Any) -> Float[np.ndarray, "n m"]:
        first, second = np.array(pairs, int).reshape(-1, 2).T
        links = self._positions[second] - self._positions[first]
        shifts = self.cells.shifts(links)
        return lengths_of(links if shifts is None else links + shifts)

    def near_pairs(self, atoms: Int[np.ndarray, " n"], reach: float) -> Int[np.ndarray, "k 2"]:
        """The pairs of these atoms that are within reach in the first frame."""
        points, owners = self._positions[atoms, :, 0], atoms
        if self.has_box and self.chunk.cells is not None:
            cell = self.chunk.cells[0].astype(float)
            inverse = np.linalg.inv(cell)
            images = points @ inverse % 1 + NEIGHBOURS[:, None]
            is_near = (np.abs(images - 0.5) <= 0.5 + reach * np.linalg.norm(inverse, axis=0)).all(2)
            points, owners = images[is_near] @ cell, atoms[np.nonzero(is_near)[1]]
        tree = scipy.spatial.KDTree(points)
        if tree.count_neighbors(tree, reach) > _MOST_NEIGHBOURS * len(points):
            return np.empty((0, 2), int)
        return np.unique(np.sort(owners[tree.query_pairs(reach, output_type="ndarray")]), axis=0)


def find_links(topology: Any, chunk: Chunk | None) -> dict[Pair, int]:
    """Each linked pair of atoms, with the lower index first, and what the link rests on."""
    links = {_pair(a.index, b.index): LISTED for a, b in topology.bonds}
    if not lists_bonds(topology):
        solutes = [residue for residue in topology.residues if not is_water(residue)]
        frames = _sound_frames(solutes, chunk)
        neighbours = [(a, b) for a, b in itertools.pairwise(solutes) if _are_adjacent(a, b)]
        for pair, is_bond in _polymer_bonds(neighbours, frames):
            links.pop(pair, None)  # MDTraj bonds across a gap, and across a chain's end in `.gro`.
            if is_bond:
                links[pair] = LISTED
        links = dict.fromkeys(_bead_links(neighbours, frames), ORDER) | links
        if frames is not None:
            links = dict.fromkeys(_seen_bonds(topology, solutes, links, frames), SEEN) | links
    return dict.fromkeys(_residue_links(topology, links), ORDER) | links


def _pair(a: int, b: int) -> Pair:
    return min(a, b), max(a, b)


def _are_adjacent(a: Any, b: Any) -> bool:
    return a.chain is b.chain and b.index == a.index + 1


def _are_successive(a: Any, b: Any) -> bool:
    return 0 <= b.resSeq - a.resSeq <= 1


def _sound_frames(solutes: list[Any], chunk: Chunk | None) -> _Frames | None:
    """The frames, unless their backbones show that they are not of this topology."""
    if chunk is None or not np.isfinite(chunk.positions).all():
        return None
    frames, bonds = _Frames(chunk), (("N", "CA"), ("CA", "C"), ("C3'", "C4'"), ("C3'", "O3'"))
    names = map(atoms_by_name, solutes)
    pairs = [(own[a], own[b]) for own in names for a, b in bonds if a in own and b in own]
    lengths = frames.lengths(pairs)
    is_sound = (lengths > _SHORTEST_BOND) & (lengths < LONGEST_BOND)
    return frames if 2 * is_sound.sum() >= is_sound.size else None


def _polymer_bonds(
    neighbours: list[tuple[Any, Any]], frames: _Frames | None
) -> Iterator[tuple[Pair, bool]]:
    """Each C–N and O3'–P of adjacent residues, and whether it is a bond."""
    pairs, is_likely = [], []
    for a, b in neighbours:
        first, second = atoms_by_name(a), atoms_by_name(b)
        for last, start in (("C", "N"), ("O3'", "P")):
            if last in first and start in second:
                pairs.append(_pair(first[last], second[start]))
                is_end = a.name == "NME" or bool(first.keys() & _LAST_ATOMS)
                follows = _are_successive(a, b) if frames else b.resSeq >= a.resSeq
                is_likely.append(follows and not is_end and (_is_unit(a) or _is_unit(b)))
    is_bond = np.array(is_likely, bool)
    if frames is not None:
        # Without a box, a long bond may be that of a split molecule. It stays, and is warned of.
        is_bond &= not frames.has_box
        is_bond |= frames.lengths(pairs).min(axis=1) < LONGEST_BOND
    return zip(pairs, is_bond.tolist(), strict=True)


def _is_unit(residue: Any) -> bool:
    """Whether this is an amino acid or a nucleotide, by its name or by its atoms."""
    return residue.is_protein or residue.is_nucleic or _has_backbone(residue)


def _has_backbone(residue: Any) -> bool:
    names = atoms_by_name(residue).keys()
    return names >= PEPTIDE or names >= SUGAR


def _bead_links(neighbours: list[tuple[Any, Any]], frames: _Frames | None) -> list[Pair]:
    """The links along a chain whose residues lack the atoms of the bonds between them."""
    pairs, is_successive, loose = [], [], []
    for a, b in neighbours:
        if (_has_backbone(a) and _has_backbone(b)) or b.resSeq < a.resSeq:
            continue
        first, second = _beads(a), _beads(b)
        if shared := [name for name in _BEADS if name in first and name in second]:
            pairs.append(_pair(first[shared[0]], second[shared[0]]))
            is_successive.append(_are_successive(a, b))
        elif a.is_protein and b.is_protein and _are_successive(a, b) and first and second:
            is_end = a.name in ("NME", "NH2") or {"C", "N"} <= {*first, *second}
            loose += [] if is_end else [_pair(max(first.values()), min(second.values()))]
    is_link = np.array(is_successive, bool)
    if frames is not None and frames.has_box and is_link.any():
        lengths = frames.lengths(pairs)
        is_link = lengths.min(axis=1) <= _BEAD_GAP * np.median(lengths[is_link])
    return [*itertools.compress(pairs, is_link), *loose]


def _beads(residue: Any) -> dict[str, int]:
    """The atoms by name, if the residue may be a part of a chain. A lipid has a P too."""
    names = atoms_by_name(residue)
    is_bead = len(names) <= 2 and any(map(is_alpha_carbon, residue.atoms))
    return names if is_bead or _is_unit(residue) or names.keys() & {"BB", "BB1", "BAS"} else {}


def _seen_bonds(
    topology: Any, solutes: list[Any], links: dict[Pair, int], frames: _Frames
) -> list[Pair]:
    """The pairs that are as near as their covalent radii, and stay so."""
    radii, residue = np.zeros(topology.n_atoms), np.zeros(topology.n_atoms, int)
    for each in solutes:
        for atom in each.atoms:
            radii[atom.index], residue[atom.index] = _RADII.get(atomic_number(atom), 0), each.index
    if not radii.any():
        return []
    pairs = frames.near_pairs(np.flatnonzero(radii), 2 * (radii.max() + _SLACK))
    has_bond = np.zeros(topology.n_atoms, bool)
    has_bond[[atom for pair in links for atom in pair]] = True
    is_own, is_hydrogen = residue[pairs[:, 0]] == residue[pairs[:, 1]], radii[pairs] == _RADII[1]
    # A hydrogen belongs to its own residue, and to one atom.
    is_free = ~(is_hydrogen & (has_bond[pairs] | ~is_own[:, None])).any(axis=1)
    pairs = pairs[is_free & ~is_hydrogen.all(axis=1)]
    lengths, longest = frames.lengths(pairs), radii[pairs].sum(axis=1) + _SLACK
    is_short = (np.median(lengths, axis=1) < longest) & (lengths.max(axis=1) < longest + _SLACK)
    pairs = pairs[is_short]
    is_crowded = np.bincount(pairs.ravel(), minlength=len(radii)) > _MOST_BONDS
    return [(a, b) for a, b in pairs[~is_crowded[pairs].any(axis=1)].tolist()]


def _residue_links(topology: Any, links: dict[Pair, int]) -> Iterator[Pair]:
    """Successive atoms of a residue, unless its bonds show that it holds several molecules."""
    n_bonds = collections.Counter(atom for pair in links for atom in pair)
    for residue in topology.residues:
        atoms = list(residue.atoms)
        n_bonded = sum(n_bonds[atom.index] > 0 for atom in atoms)
        has_elements = any(map(atomic_number, atoms))
        is_described = n_bonded > (0 if lists_bonds(topology) else 0.75 * len(atoms))
        is_one = (
            not is_described or _is_unit(residue) if has_elements else not lists_bonds(topology)
        )
        for a, b in itertools.pairwise(atoms):
            # A massless site, a stray hydrogen and a cofactor's metal stay with their residue.
            is_stray = [
                not n_bonds[each.index]
                and (atomic_number(each) <= 1 or atomic_number(each) not in _RADII)
                for each in (a, b)
            ]
            if is_one or (has_elements and (is_stray[1] or (is_stray[0] and a is atoms[0]))):
                yield _pair(a.index, b.index)
