"""Torsions, distances and contacts of many frames, with their gradients in closed form.

This is NumPy, so that reading compiles nothing. Frames lie along the last axis, where each step is
one long loop.
"""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ._bonds import Molecules, make_whole
from ._cells import Cells, lengths_of
from ._features import Feature
from ._nearest import GroupPairs

Vectors = Float[np.ndarray, "n 3 m"]


class WholeAtoms:
    """Some atoms and those that connect them, which suffice to make their molecules whole.

    Attributes:
        atoms: the indices of both kinds, in order.
        parent: for each of `atoms`, the place of the one that it is linked to.
    """

    def __init__(self, indices: Int[np.ndarray, "..."], molecules: Molecules) -> None:
        self.atoms, self.parent = molecules.connect(np.unique(indices))
        self._label = molecules.label[self.atoms]

    def whole_positions(self, positions: Float[np.ndarray, "m atoms 3"], cells: Cells) -> Vectors:
        return make_whole(
            np.array(positions.transpose(1, 2, 0), float, order="C"), self.parent, cells
        )

    def links(self, whole: Vectors, pairs: Int[np.ndarray, "n 2"], cells: Cells) -> Vectors:
        """From the first atom of each pair to the second, or to its image in another molecule."""
        links = whole[pairs[:, 1]] - whole[pairs[:, 0]]
        apart = self._label[pairs[:, 0]] != self._label[pairs[:, 1]]
        if apart.any() and (shifts := cells.shifts(links[apart])) is not None:
            links[apart] += shifts
        return links


class Measurement(WholeAtoms):
    """How to get features from the positions of `atoms`.

    Attributes:
        slots: the places of each feature's atoms. A feature with fewer than the others repeats
            some, and its gradient is zero in those slots.
    """

    def __init__(self, features: Sequence[Feature], molecules: Molecules) -> None:
        indices = _padded_indices(features)
        super().__init__(indices, molecules)
        self.slots = np.searchsorted(self.atoms, indices)
        self._kinds = np.array([feature.kind for feature in features])
        self._contact_rows = np.flatnonzero(self._kinds == "contact")
        contacts = ((self.slots[k], features[k]) for k in self._contact_rows.tolist())
        self._contacts = GroupPairs(
            [(slots[: f.n_first], slots[f.n_first : len(f.indices)]) for slots, f in contacts]
        )

    @np.errstate(all="ignore")  # The caller names the frame in which a feature is undefined.
    def evaluate(
        self, whole: Vectors, cells: Cells, *, gradients: bool = True
    ) -> tuple[Float[np.ndarray, "k m"], Float[np.ndarray, "k slots 3 m"]]:
        """The features, and their gradients with respect to the atoms in their slots, if wanted."""
        values = np.empty((len(self.slots), whole.shape[2]))
        slopes = np.zeros((len(values), self.slots.shape[1] * gradients, *whole.shape[1:]))
        for rows, formula, width in (
            (self._kinds == "torsion", _torsion, 4),
            (self._kinds == "distance", _distance, 2),
        ):
            if rows.any():
                links = (
                    self.links(whole, self.slots[rows, k : k + 2], cells) for k in range(width - 1)
                )
                values[rows], by_atom = formula(*links, gradients=gradients)
                for slot, gradient in enumerate(by_atom):
                    slopes[rows, slot] = gradient
        # A contact has the gradient of the distance between the two atoms that are nearest.
        m = whole.shape[2]
        for found in self._contacts.nearest(lambda pairs: self.links(whole, pairs, cells), m):
            rows = self._contact_rows[found.rows]
            values[rows], by_atom = _distance(found.link, gradients=gradients)
            for slot, gradient in zip((found.start, found.end), by_atom, strict=False):
                slopes[rows[:, None], slot, :, np.arange(m)] = gradient.transpose(0, 2, 1)
        return values, slopes


def _padded_indices(features: Sequence[Feature]) -> Int[np.ndarray, "k slots"]:
    """A contact repeats its least shared atom, since σσᵀ costs the square of an atom's slots."""
    width = max(len(feature.indices) for feature in features)
    uses = collections.Counter(index for feature in features for index in feature.indices)
    rows = []
    for feature in features:
        own = feature.indices
        filler = (min(own, key=uses.__getitem__),) if feature.kind == "contact" else own
        rows.append((own + filler * width)[:width])
    return np.array(rows)


def _distance(link: Vectors, *, gradients: bool) -> tuple[Float[np.ndarray, "n m"], list[Vectors]]:
    length = lengths_of(link)
    if not gradients:
        return length, []
    unit = link / length[:, None]
    return length, [-unit, unit]


def _torsion(
    b1: Vectors, b2: Vectors, b3: Vectors, *, gradients: bool
) -> tuple[Float[np.ndarray, "n m"], list[Vectors]]:
    """The angle of `_geometry.dihedral`. The outer atoms turn it along the two planes' normals.

    The inner atoms' gradients follow, since moving or turning all four changes nothing.
    """
    first, second, square = _cross(b1, b2), _cross(b2, b3), _dot(b2, b2)
    length = np.sqrt(square)
    angle = np.arctan2(length * _dot(b1, second), _dot(first, second))[:, 0]
    if not gradients:
        return angle, []
    start, end = first * (-length / _dot(first, first)), second * (length / _dot(second, second))
    inner = end * (_dot(b3, b2) / square) - start * (_dot(b1, b2) / square)
    return angle, [start, inner - start, -inner - end, end]


def _dot(a: Vectors, b: Vectors) -> Float[np.ndarray, "n 1 m"]:
    return np.einsum("ncm,ncm->nm", a, b)[:, None]


def _cross(a: Vectors, b: Vectors) -> Vectors:
    """The cross product, with the frames kept last in memory, which `np.cross` would not do."""
    product = np.empty_like(a)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.subtract(a[:, j] * b[:, k], a[:, k] * b[:, j], out=product[:, i])
    return product
