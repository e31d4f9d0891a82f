"""Eigenvalues and dominant subspaces, with derivatives that stay finite at repeated values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from .arrays import Array, eigh, epsilon, full_precision, lapack, namespace


@jax.custom_jvp
def _differentiable_once(tree: Any) -> Any:
    """The identity, with no derivative. It makes second derivatives of the rules below fail."""
    return tree


@_differentiable_once.defjvp
def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "`fit` has first derivatives only. For second derivatives, take finite differences of "
        "its gradient."
    )


def _divide_by_gaps(numerator: jax.Array, gaps: jax.Array, floor: jax.Array) -> jax.Array:
    """numerator / gaps, and zero where a gap is lost in rounding."""
    apart = jnp.abs(gaps) > floor
    return numerator * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)


@jax.custom_jvp
def dominant_subspace(
    moment: Float[jax.Array, "n n"],
    singular: Float[jax.Array, "n"],
    kept: Float[jax.Array, "n r"],
    discarded: Float[jax.Array, "n rest"],
) -> Float[jax.Array, "n r"]:
    """Return `kept`, with the derivative of the span of `moment`'s leading eigenvectors.

    A rotation within the span changes no result, so only the gaps between kept and discarded values
    enter. `singular` holds the square roots of the eigenvalues, which may come from a more
    accurate factorisation than that of `moment`.
    """
    return kept


@dominant_subspace.defjvp
@full_precision
def _dominant_subspace_jvp(primals: Any, tangents: Any) -> Any:
    _, singular, kept, discarded = _differentiable_once(primals)
    inside, outside = singular[None, : kept.shape[1]], singular[kept.shape[1] :, None]
    floor = 4 * epsilon() * singular[0] * (inside + outside)
    turn = _divide_by_gaps(discarded.T @ tangents[0] @ kept, inside**2 - outside**2, floor)
    return kept, discarded @ turn


def _perturbation(values: jax.Array, vectors: jax.Array, change: jax.Array) -> Any:
    """First-order perturbation theory, given the matrix's change in its eigenbasis."""
    gaps = values[None, :] - values[:, None]
    floor = 8 * epsilon() * jnp.max(jnp.abs(values))
    return jnp.diagonal(change), vectors @ _divide_by_gaps(change, gaps, floor)


@full_precision
def _refined_eigh(matrix: Array) -> tuple[Any, Any]:
    """`eigh`, with accurate slow eigenvalues in float32.

    Plain `eigh` errs by ε times the fastest rate, which in float32 can be 1% of the slowest. The
    inverse of the shifted matrix resolves the slow end, and Rayleigh quotients the fast one.
    """
    xp, precision = namespace(matrix), np.finfo(matrix.dtype)
    if precision.bits == 64:
        return eigh(matrix)
    scale = xp.abs(matrix).max() + precision.tiny
    shift = 4 * precision.eps**0.5
    shifted = shift * np.eye(len(matrix), dtype=matrix.dtype) - matrix / scale
    inverses, vectors = eigh(lapack(matrix).inv(shifted, check_finite=False))
    quotients = (vectors.conj() * (matrix @ vectors)).sum(axis=0).real
    values = xp.where(inverses > shift**-0.5, (shift - 1 / inverses) * scale, quotients)
    order = xp.argsort(values)
    return values[order], vectors[:, order]


_eigh = jax.custom_jvp(_refined_eigh)


@_eigh.defjvp
@full_precision
def _eigh_jvp(primals: Any, tangents: Any) -> Any:
    values, vectors = _eigh(_differentiable_once(primals[0]))
    return (values, vectors), _perturbation(values, vectors, vectors.T @ tangents[0] @ vectors)


def _eig_on_host(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.asarray(matrix)
    finite = np.isfinite(matrix).all()
    values, vectors = lapack(matrix).eig(matrix if finite else np.zeros_like(matrix))
    dtype = np.result_type(matrix.dtype, np.complex64)
    return (values if finite else values * np.nan).astype(dtype), vectors.astype(dtype)


@jax.custom_jvp
def _eig(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    def native(matrix: jax.Array) -> Any:
        return tuple(jnp.linalg.eig(matrix))

    def through_host(matrix: jax.Array) -> Any:
        dtype = jnp.result_type(matrix.dtype, jnp.complex64)
        shapes = tuple(jax.ShapeDtypeStruct(matrix.shape[:axes], dtype) for axes in (1, 2))
        return jax.pure_callback(_eig_on_host, shapes, matrix, vmap_method="sequential")

    # A TPU has no non-symmetric eigensolver.
    return jax.lax.platform_dependent(matrix, cpu=native, cuda=native, default=through_host)


@_eig.defjvp
@full_precision
def _eig_jvp(primals: Any, tangents: Any) -> Any:
    values, vectors = _eig(_differentiable_once(primals[0]))
    change = jnp.linalg.inv(vectors) @ tangents[0].astype(vectors.dtype) @ vectors
    return (values, vectors), _perturbation(values, vectors, change)


def sign_probe(y: Float[Any, "b D"]) -> Float[Any, "b"]:
    """A positive function with no symmetry, which fixes the signs of eigenfunctions.

    Each eigenfunction's overlap with it is made positive. That rule does not depend on the solver,
    the basis or the order of the samples.
    """
    xp = namespace(y)
    slopes = 1 / xp.sqrt(xp.arange(2, y.shape[1] + 2, dtype=y.dtype))
    return 2 + xp.sin(0.3 + (y / (1 + xp.abs(y))) @ slopes)


def symmetric_spectrum(
    matrix: Inexact[Array, "n n"],
) -> tuple[Float[Array, "n"], Inexact[Array, "n n"]]:
    """Descending eigenvalues and orthonormal eigenvectors of a negative semi-definite matrix."""
    values, vectors = (_refined_eigh if isinstance(matrix, np.ndarray) else _eigh)(matrix)
    return values[::-1], vectors[:, ::-1]


def general_spectrum(
    matrix: Inexact[Array, "n n"],
) -> tuple[Complex[Array, "n"], Complex[Array, "n n"]]:
    """Eigenvalues by descending real part, and unit eigenvectors as columns.

    A conjugate pair stays together, with the positive imaginary part first.
    """
    values, vectors = _eig_on_host(matrix) if isinstance(matrix, np.ndarray) else _eig(matrix)
    order = slowest_first(values)
    return values[order], vectors[:, order]


def slowest_first(values: Complex[Array, "n"]) -> Int[Array, "n"]:
    """The indices that sort eigenvalues as `general_spectrum` does."""
    xp = namespace(values)
    return xp.lexsort((-xp.imag(values), xp.abs(xp.imag(values)), -xp.real(values)))
