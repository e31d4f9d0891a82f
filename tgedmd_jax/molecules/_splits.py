"""Noticing, from the lengths of bonds, a split molecule or a topology in the wrong order."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._bonds import Molecules
from ._features import Feature
from ._links import LONGEST_BOND
from ._measurement import Measurement

_BACKBONE = ({"N", "CA"}, {"CA", "C"}, {"C", "N"})
_STRETCHED = 5  # Any other bond is broken at this many times the median, in any unit.
# In nm. Atoms that are mostly near, at times far, and never in between, jump across a cell.
_NEAR, _FAR = 0.5, 1.0
_ENOUGH_FRAMES = 256  # To refuse a topology without reading on.


class Links(NamedTuple):
    """The pairs of a `Measurement`'s atoms whose distance shows whether the features are sound."""

    pairs: Int[np.ndarray, "n 2"]
    is_peptide: Bool[np.ndarray, " n"]
    is_bond: Bool[np.ndarray, " n"]  # The others are only near each other in the topology.
    owners: list[str]  # What spans each, for messages.


def links_to_watch(
    topology: Any,
    molecules: Molecules,
    measurement: Measurement,
    features: Sequence[Feature],
    along_bonds: bool,
) -> Links:
    """The pairs of atoms whose distance would show a split molecule.

    `along_bonds` says that the torsions are named ones, whose atoms are bonded.
    """
    found: dict[tuple[int, ...], tuple[bool, bool, str]] = {}
    atoms = [topology.atom(index) for index in measurement.atoms]

    def add(a: int, b: int, is_peptide: bool, is_bond: bool, owner: str = "") -> None:
        owner = owner or f"the path from {atoms[a]} to {atoms[b]}"
        found.setdefault((min(a, b), max(a, b)), (is_peptide, is_bond, owner))

    torsions = [k for k, feature in enumerate(features) if feature.kind == "torsion"]
    spans = [(k, *pair) for k in torsions for pair in itertools.pairwise(measurement.slots[k, :4])]
    for k, a, b in spans if along_bonds else ():
        add(a, b, True, True, f"torsion {k}")
    for a, b in enumerate(measurement.parent):
        if a != b:
            is_bond = bool(molecules.is_bond[atoms[a].index])
            add(b, a, is_bond and {atoms[a].name, atoms[b].name} in _BACKBONE, is_bond)
    label = molecules.label[measurement.atoms]
    for a, b in [*(span[1:] for span in spans), *itertools.pairwise(range(len(atoms)))]:
        if label[a] != label[b]:
            add(a, b, False, False)
    is_peptide, is_bond, owners = zip(*found.values(), strict=True)
    return Links(np.array(list(found)), np.array(is_peptide), np.array(is_bond), list(owners))


class SplitCheck:
    """Checks the lengths of `links` in every frame of one trajectory."""

    def __init__(self, name: str, links: Links, may_refuse: bool) -> None:
        self._name, self._links, self._may_refuse = name, links, may_refuse
        self._limits = None
        self._n_frames = 0
        self._n_near, self._n_broken, self._worst_frame = np.zeros((3, len(links.pairs)), int)
        self._longest = np.zeros(len(links.pairs))

    def add(self, lengths: Float[np.ndarray, "n m"], numbers: Int[np.ndarray, " m"]) -> None:
        links = self._links
        if self._limits is None:
            usual = np.median(lengths[links.is_bond]) if links.is_bond.any() else 0
            limits = np.where(links.is_bond, max(_NEAR, _STRETCHED * usual), _FAR)
            self._limits = np.where(links.is_peptide, LONGEST_BOND, limits)
        self._n_frames += len(numbers)
        self._n_near += np.count_nonzero(lengths < _NEAR, axis=1)
        self._n_broken += np.count_nonzero(lengths > self._limits[:, None], axis=1)
        longest = lengths.max(axis=1)
        longer = longest > self._longest
        self._worst_frame[longer] = numbers[lengths[longer].argmax(axis=1)]
        self._longest[longer] = longest[longer]
        if self._n_frames >= _ENOUGH_FRAMES:
            self._refuse_disorder()

    def _refuse_disorder(self) -> None:
        """Catch a topology that has the right number of atoms in the wrong order."""
        broken = self._n_broken[self._links.is_peptide]
        if self._may_refuse and broken.sum() > 0.5 * len(broken) * self._n_frames:
            raise ValueError(
                f"{self._name} does not match the topology: most backbone bonds are longer than "
                f"{LONGEST_BOND} nm. Give a topology with the atoms in the order they were saved "
                "in. If the molecule is split and the file has no box, make it whole."
            )

    def diagnostics(self) -> Iterator[tuple[str, str]]:
        """After the last frame, the kind and the text of each warning."""
        self._refuse_disorder()
        near, broken = self._n_near, self._n_broken
        jumps = (near > broken) & (near + broken == self._n_frames)
        if (faulty := (broken > 0) & (self._links.is_bond | jumps)).any():
            k = int(faulty.argmax())
            text = (
                f"{self._name}: {self._links.owners[k]} spans a bond of up to "
                f"{self._longest[k]:.2f} nm (frame {self._worst_frame[k]}; too long in "
                f"{broken[k]:,} of {self._n_frames:,} frames). The molecule is split and the file "
                "has no box, residues are missing, or the topology does not match. Make the "
                "molecule whole, or choose `torsions` and `distances` that do not span that bond."
            )
            yield "split", text
