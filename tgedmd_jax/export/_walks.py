"""Walks along bonds, on which a long distance is measured where a box has split its molecule."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..molecules._bonds import Molecules
from ._coordinates import Coordinate

Parents = Mapping[int, int]  # Each atom's neighbour towards its molecule's root, which is its own.


def bonded_parents(topology: Any) -> Parents:
    return dict(enumerate(Molecules(topology).parent.tolist()))


def walk(parents: Parents, first: int, last: int) -> tuple[int, ...]:
    """The atoms from `first` to `last`, or none if those are in different molecules."""
    up, down = _to_root(parents, first), _to_root(parents, last)
    if up[-1] != down[-1]:
        return ()
    while up[1:] and down[1:] and up[-2] == down[-2]:
        del up[-1], down[-1]
    return (*up, *reversed(down[:-1]))


def _to_root(parents: Parents, atom: int) -> list[int]:
    atoms = [atom]
    while (atom := parents[atom]) != atoms[-1]:
        atoms.append(atom)
        if len(atoms) > len(parents):
            raise ValueError("The run's record of its bonds is damaged. Fit again.")
    return atoms


def with_walks(coordinates: Sequence[Coordinate], parents: Parents) -> list[Coordinate]:
    """Each long distance gets its walk, or the nearest image if it is between molecules."""

    def placed(each: Coordinate) -> Coordinate:
        atoms = walk(parents, *each.atoms)
        return dataclasses.replace(each, walk=atoms, periodic=None if atoms else True)

    return [placed(each) if each.spans_molecule else each for each in coordinates]


def branches(walks: Iterable[Sequence[int]]) -> list[list[int]]:
    """Chains of atoms that cover the walks, to be made whole in this order.

    Each starts a new molecule, or starts at an atom of an earlier chain. No other atom comes twice,
    so no chain undoes the work of another.
    """
    neighbours = collections.defaultdict(set)
    for a, b in itertools.chain.from_iterable(map(itertools.pairwise, walks)):
        neighbours[a].add(b)
        neighbours[b].add(a)
    chains: list[list[int]] = []
    placed: set[int] = set()
    for root in sorted(neighbours):
        links = [(root, root)]
        while links:
            previous, atom = links.pop()
            if atom in placed:
                continue
            placed.add(atom)
            if atom != root:
                if not chains or chains[-1][-1] != previous:
                    chains.append([previous])
                chains[-1].append(atom)
            links += [(atom, each) for each in sorted(neighbours[atom], reverse=True)]
    return chains
