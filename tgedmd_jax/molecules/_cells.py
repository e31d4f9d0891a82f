"""Periodic boxes (unit cells) that change from frame to frame, and the minimum images in them."""

import numpy as np
from jaxtyping import Float

from ._geometry import NEIGHBOURS

# In nm. A thinner cell would fold a bond back, so it is a placeholder, such as the PDB's 1 Å.
_THINNEST = 0.5
_UPRIGHT = 1e-9  # In nm. A smaller tilt is the rounding of cos 90°.


@np.errstate(all="ignore")  # A placeholder may have no angles. `Cells` looks at the result.
def cell_vectors(
    lengths: Float[np.ndarray, "m 3"] | None, angles: Float[np.ndarray, "m 3"] | None
) -> Float[np.ndarray, "m 3 3"] | None:
    """Rows a, b, c with a along x and b in the xy plane, from lengths and angles in degrees."""
    if lengths is None:
        return None
    lengths = np.asarray(lengths, float)
    alpha, beta, gamma = np.radians(
        np.full_like(lengths, 90) if angles is None else angles, dtype=float
    ).T
    unit = np.zeros((len(lengths), 3, 3))
    unit[:, 0, 0], unit[:, 1, 0], unit[:, 1, 1] = 1, np.cos(gamma), np.sin(gamma)
    unit[:, 2, 0] = np.cos(beta)
    unit[:, 2, 1] = (np.cos(alpha) - np.cos(beta) * np.cos(gamma)) / np.sin(gamma)
    unit[:, 2, 2] = np.sqrt(1 - unit[:, 2, 0] ** 2 - unit[:, 2, 1] ** 2)
    return unit * lengths[:, :, None]


class Cells:
    """The cells of m frames. A frame whose cell is missing or a placeholder has no images."""

    @np.errstate(all="ignore")
    def __init__(self, vectors: Float[np.ndarray, "m 3 3"] | None, m: int) -> None:
        self.usable = np.zeros(m, bool)
        self._edges = None  # Of shape (3, m), if all cells are usable and rectangular.
        if vectors is None:
            return
        self._vectors = vectors = vectors.astype(float)
        normals = np.cross(np.roll(vectors, -1, axis=1), np.roll(vectors, -2, axis=1))
        self._reciprocal = normals / np.vecdot(vectors[:, 0], normals[:, 0])[:, None, None]
        heights = 1 / np.linalg.norm(self._reciprocal, axis=2).max(axis=1)
        self.usable = heights >= _THINNEST
        # No image is nearer than a vector that is shorter than half the cell's least height.
        self._safe = np.where(self.usable, heights / 2, np.inf)
        if self.usable.all() and (np.abs(vectors * (1 - np.eye(3))) < _UPRIGHT).all():
            self._edges = np.einsum("mii->im", vectors).copy()

    @np.errstate(all="ignore")  # The cells of frames that are not usable may be infinite.
    def shifts(self, links: Float[np.ndarray, "n 3 m"]) -> Float[np.ndarray, "n 3 m"] | None:
        """The shifts that move `links` to their minimum images, or None if all are zero."""
        if not self.usable.any():
            return None
        if not (is_long := lengths_of(links) > self._safe).any():
            return None
        if self._edges is not None:
            return np.round(links / self._edges) * -self._edges
        link, frame = np.nonzero(is_long)
        vectors, cells = links[link, :, frame], self._vectors[frame]
        fractions = np.einsum("nij,nj->ni", self._reciprocal[frame], vectors)
        found = -np.einsum("ni,nij->nj", np.round(fractions), cells)
        # Rounding finds the nearest image in a rectangular cell. In a skewed one, look next door.
        far = np.linalg.norm(vectors + found, axis=1) > self._safe[frame]
        # A step s changes the squared length of v by 2v·s + s², which one product gives for all s.
        squares = ((NEIGHBOURS @ self._vectors) ** 2).sum(axis=2)
        along = np.einsum("nij,nj->ni", cells[far], (vectors + found)[far])
        nearest = (along @ (2.0 * NEIGHBOURS.T) + squares[frame[far]]).argmin(axis=1)
        found[far] += np.einsum("ni,nij->nj", NEIGHBOURS[nearest], cells[far])
        shifts = np.zeros_like(links)
        shifts[link, :, frame] = found
        return shifts


def lengths_of(links: Float[np.ndarray, "n 3 m"]) -> Float[np.ndarray, "n m"]:
    return np.sqrt(np.einsum("ncm,ncm->nm", links, links))
