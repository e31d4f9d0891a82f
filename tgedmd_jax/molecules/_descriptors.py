"""Descriptors: maps from the flat Cartesian state of a molecule to internal coordinates."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, Int

from . import _geometry


class _AbstractDescriptor(eqx.Module):
    # Tuples, not arrays: they are part of the structure, and nothing that learning could change.
    indices: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    box: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)
    _n_atoms: ClassVar[int]  # In each row of `indices`.
    _formula: ClassVar[Any]  # The value from the vectors between those atoms.

    def __init__(self, indices: npt.ArrayLike, box: npt.ArrayLike | None = None) -> None:
        self.indices, self.box = _frozen(atom_indices("indices", indices, self._n_atoms)), _box(box)

    def __call__(self, x: Float[ArrayLike, " d"]) -> Float[Array, " k"]:
        x = jnp.asarray(x)
        if x.ndim != 1 or x.size % 3:
            raise ValueError(
                f"{type(self).__name__} reads one flat state of shape (3·atoms,), not {x.shape}. "
                "Use `xyz.reshape(len(xyz), -1)` for samples, and `jax.vmap` for many states."
            )
        indices = np.array(self.indices)
        check_range("indices", indices, x.size // 3)
        atoms = x.astype(jnp.result_type(x, float)).reshape(-1, 3)
        box = None if self.box is None else _geometry.reduce_box(np.array(self.box))
        box = None if box is None else jnp.asarray(box, atoms.dtype)
        return jax.vmap(self._formula)(_geometry.links(atoms[indices], box))


class Distances(_AbstractDescriptor):
    """The distance within each pair of atoms, as a function of one flat state (3·atoms,).

    Give it to `TensorBasis` as `descriptor`, or to `Samples.project`. It needs no MDTraj, and holds
    nothing that learning could change.

    Args:
        indices: (k, 2) atom indices from 0.
        box: three edge lengths, or a matrix with a box vector in each row, the same for every
            state. With it, each atom is taken at its image nearest to the atom before it.

    Attributes:
        indices: as tuples.
        box: the box vectors as tuples, or None.

    Example:
        >>> state = jnp.array([0.0, 0.0, 0.0, 0.0, 0.0, 1.5])
        >>> print(tg.molecules.Distances([[0, 1]], box=[2, 2, 2])(state))
        [0.5]
    """

    _n_atoms, _formula = 2, staticmethod(_geometry.distance)


class Angles(_AbstractDescriptor):
    """The angle in [0, π] at the middle of three atoms, as a function of one flat state.

    Args:
        indices: (k, 3) atom indices from 0.
        box: as in `Distances`.

    Attributes:
        indices: as tuples.
        box: the box vectors as tuples, or None.

    Example:
        >>> atoms = jnp.array([[1.0, 0, 0], [0, 0, 0], [0, 1, 0]])
        >>> print(np.degrees(tg.molecules.Angles([[0, 1, 2]])(atoms.ravel())).round())
        [90.]
    """

    _n_atoms, _formula = 3, staticmethod(_geometry.angle)


class Dihedrals(_AbstractDescriptor):
    """The dihedral angle in [−π, π] of four atoms, as a function of one flat state.

    Its sign is IUPAC's, as in MDTraj.

    Args:
        indices: (k, 4) atom indices from 0.
        box: as in `Distances`.

    Attributes:
        indices: as tuples.
        box: the box vectors as tuples, or None.

    Example:
        >>> atoms = jnp.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]])
        >>> print(np.degrees(tg.molecules.Dihedrals([[0, 1, 2, 3]])(atoms.ravel())).round())
        [90.]
    """

    _n_atoms, _formula = 4, staticmethod(_geometry.dihedral)


def atom_indices(name: str, value: npt.ArrayLike, width: int) -> Int[np.ndarray, "k width"]:
    """`value` as rows of `width` different atoms."""
    expected = f"`{name}` must be rows of {width} atom indices, of shape (k, {width})"
    try:
        indices = np.atleast_2d(np.asarray(value))
    except ValueError:
        raise ValueError(f"{expected}, but its rows differ in length.") from None
    if indices.ndim != 2 or indices.shape[1] != width or indices.size == 0:
        raise ValueError(f"{expected}, but its shape is {indices.shape}.")
    if indices.dtype.kind not in "iu":
        raise TypeError(f"{expected}, but it holds {indices.dtype} values and not integers.")
    for row in indices.tolist():
        if min(row) < 0 or len(set(row)) < width:
            raise ValueError(f"`{name}` has the row {row}. Give different atoms, counted from 0.")
    return indices


def check_range(name: str, indices: Int[np.ndarray, "k width"], n_atoms: int) -> None:
    """Refuse an index past the last atom, which JAX would clamp silently."""
    if indices.max() >= n_atoms:
        raise ValueError(
            f"`{name}` names atom {indices.max()}, but there are only {n_atoms} atoms. "
            "Atoms are counted from 0."
        )


def _box(box: npt.ArrayLike | None) -> tuple[tuple[float, ...], ...] | None:
    if box is None:
        return None
    vectors = np.asarray(box, dtype=np.float64)
    if vectors.shape == (3,):
        vectors = np.diag(vectors)
    if vectors.shape != (3, 3):
        raise ValueError(
            f"`box` must be 3 edge lengths or 3 box vectors as rows, not of shape {vectors.shape}. "
            "For a box that changes between frames, use `feature_samples`."
        )
    if not np.isfinite(vectors).all() or np.linalg.matrix_rank(vectors, rtol=1e-8) < 3:
        raise ValueError("`box` must be finite and enclose a volume. For no box, pass None.")
    return _frozen(vectors)


def _frozen(matrix: np.ndarray) -> tuple[tuple, ...]:
    return tuple(map(tuple, matrix.tolist()))
