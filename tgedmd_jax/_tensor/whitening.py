"""Whitening, which makes functions orthonormal from their mass matrix, and its thresholds.

A direction whose mass is below the threshold ("floor") counts as linearly dependent. Which floor
applies depends on the accuracy of the matrix, and on the harm of an error in such a direction.
"""

import numpy as np
from jaxtyping import Float, Inexact

from .arrays import Array, epsilon, lapack, threads_for

# Relative to the largest mass: the limit of `eigh`, for matrices that a shift keeps definite.
EIGH_FLOOR = 1e-13
# Absolute, for functions of unit norm that are pooled from several sources and may repeat.
DEPENDENT = 1e-3


def rounding_floor() -> float:
    """The relative floor for a Galerkin solution: the rounding of sums in the working precision."""
    return max(10 * epsilon(), 1e-11)


def normalised_floor(count: int = 1) -> float:
    """The absolute floor for `count` functions of unit norm: the rounding in their mass matrix."""
    return 100 * epsilon() * count


def regression_floor() -> float:
    """The relative floor for dividing other sums by the mass matrix. It keeps half the digits."""
    return epsilon() ** 0.5


def cholesky_whitening(mass: Inexact[Array, "r r"]) -> Inexact[Array, "r r"]:
    """A triangular W with Wᴴ·mass·W = I, and no floor. It is differentiable."""
    linalg, identity = lapack(mass), np.eye(len(mass), dtype=mass.dtype)
    root = linalg.cholesky(mass, lower=True, check_finite=False)
    return linalg.solve_triangular(root, identity, lower=True, check_finite=False).conj().T


def padded_whitening(
    mass: Float[np.ndarray, "*stack q q"], *, rtol: float = 0.0, atol: float = 0.0
) -> Float[np.ndarray, "*stack q q"]:
    """W with Wᵀ·mass·W = I, on the directions whose mass is above the floor.

    The others are columns of zeros, so that matrices in a stack keep one shape.
    """
    values, vectors = np.linalg.eigh(mass)
    kept = values > atol + rtol * np.abs(values[..., -1:])
    return vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :]


def whitening(
    mass: Float[np.ndarray, "q q"], *, rtol: float = 0.0, atol: float = 0.0
) -> Float[np.ndarray, "q k"]:
    """`padded_whitening` without its columns of zeros."""
    white = padded_whitening(mass, rtol=rtol, atol=atol)
    return white[:, white.any(axis=0)]


def damped_whitening(mass: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "q q"]:
    """A rough whitening of functions of unit norm. Weak directions are damped, not dropped."""
    values, vectors = np.linalg.eigh(mass)
    return vectors / np.sqrt(values.clip(0) + normalised_floor())


def regress(
    mass: Float[np.ndarray, "q q"], overlaps: Float[np.ndarray, "q k"]
) -> Float[np.ndarray, "q k"]:
    """The least-squares coefficients of k functions, from their overlaps with the q."""
    with threads_for(len(mass)):
        white = whitening(mass, rtol=regression_floor())
        return white @ (white.T @ overlaps)
