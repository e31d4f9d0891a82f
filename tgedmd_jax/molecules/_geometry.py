"""Distances, angles and dihedrals of chains of atoms, in a periodic box or none."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

NEIGHBOURS = np.array(list(itertools.product((0, -1, 1), repeat=3)))


def links(
    chains: Float[Array, "k atoms 3"], box: Float[Array, "3 3"] | None
) -> Float[Array, "k atoms-1 3"]:
    """The vector from each atom of a chain to the nearest image of the next."""
    vectors = jnp.diff(chains, axis=1)
    if box is None:
        return vectors
    # The image is constant almost everywhere, so its choice stays out of every derivative.
    shift = _nearest_lattice_point(jax.lax.stop_gradient(vectors).reshape(-1, 3), box)
    return vectors - shift.reshape(vectors.shape)


def _nearest_lattice_point(
    vectors: Float[Array, "n 3"], box: Float[Array, "3 3"]
) -> Float[Array, "n 3"]:
    normals = jnp.cross(jnp.roll(box, -1, axis=0), jnp.roll(box, -2, axis=0))
    fractions = jnp.matmul(vectors, normals.T, precision="highest") / jnp.sum(box[0] * normals[0])
    # Rounding finds the nearest image in a rectangular box. In a skewed one it may be next door.
    cells = jnp.round(fractions)[:, None] + jnp.asarray(NEIGHBOURS, dtype=vectors.dtype)[None]
    points = jnp.matmul(cells, box, precision="highest")
    nearest = jnp.argmin(jnp.sum((vectors[:, None] - points) ** 2, axis=2), axis=1)
    return points[jnp.arange(len(vectors)), nearest]


def reduce_box(box: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3 3"]:
    """The shortest box vectors of the same lattice (Minkowski reduction).

    With these, the minimum image always lies in a neighbouring box.
    """
    while True:
        box = box[np.argsort(np.linalg.norm(box, axis=1), kind="stable")]
        before = np.sum(box**2)
        for row in (1, 2):
            guess = np.round(np.linalg.lstsq(box[:row].T, box[row])[0])
            options = box[row] - (guess + NEIGHBOURS[:, :row]) @ box[:row]
            box[row] = options[np.linalg.norm(options, axis=1).argmin()]
        if np.sum(box**2) >= before * (1 - 1e-12):
            return box


def distance(link: Float[Array, "1 3"]) -> Float[Array, ""]:
    return jnp.linalg.norm(link[0])


def angle(link: Float[Array, "2 3"]) -> Float[Array, ""]:
    """The angle at the middle atom, by arctan2, which keeps its digits near 0 and π."""
    return jnp.arctan2(jnp.linalg.norm(jnp.cross(link[0], link[1])), -jnp.sum(link[0] * link[1]))


def dihedral(link: Float[Array, "3 3"]) -> Float[Array, ""]:
    """arctan2(|b₂| b₁·(b₂×b₃), (b₁×b₂)·(b₂×b₃)) for the links b₁, b₂, b₃: IUPAC's sign."""
    first, second = jnp.cross(link[0], link[1]), jnp.cross(link[1], link[2])
    sine = jnp.linalg.norm(link[1]) * jnp.sum(link[0] * second)
    return jnp.arctan2(sine, jnp.sum(first * second))
