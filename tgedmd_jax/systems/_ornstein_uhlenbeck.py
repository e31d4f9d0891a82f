"""The linear SDE, for which everything is known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from .._util.checks import whole_number
from ._system import AbstractSystem, leading_sums


class OrnsteinUhlenbeck(AbstractSystem):
    """The linear SDE dX = A X dt + σ dW, reversible or not.

    Args:
        matrix: the drift matrix A, `(d, d)`. Every eigenvalue must have a negative real part.
        sigma: the noise σ, as a scalar, a diagonal `(d,)` or a matrix `(d, w)`.

    Attributes:
        matrix: A.
        sigma: σ as a matrix, `(d, w)`.
        stationary_covariance: the C that solves A C + C Aᵀ + σσᵀ = 0.
        dim: the number d of coordinates.
        reversible: whether detailed balance holds, which is when A C is symmetric.

    Example:
        >>> spiral = tg.systems.OrnsteinUhlenbeck([[-1, 2], [-2, -1]])
        >>> spiral.reversible
        False
        >>> np.round(spiral.exact_eigenvalues(3), 6)
        array([ 0.+0.j, -1.+2.j, -1.-2.j])
    """

    matrix: Float[Array, "d d"]
    sigma: Float[Array, "d w"]
    stationary_covariance: Float[Array, "d d"]
    dim: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)

    def __init__(self, matrix: npt.ArrayLike, sigma: npt.ArrayLike = 2**0.5) -> None:
        drift = _require_stable(np.atleast_2d(np.asarray(matrix, dtype=np.float64)))
        noise = _as_matrix(np.asarray(sigma, dtype=np.float64), len(drift))
        covariance = scipy.linalg.solve_continuous_lyapunov(drift, -noise @ noise.T)
        self.matrix, self.sigma = jnp.asarray(drift), jnp.asarray(noise)
        self.stationary_covariance = jnp.asarray((covariance + covariance.T) / 2)
        self.dim = len(drift)
        # Detailed balance says that A C is symmetric. The tolerance admits input in float32.
        flux = drift @ covariance
        self.reversible = bool(np.abs(flux - flux.T).max() <= 1e-6 * np.abs(flux).max())

    def drift(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch d"]:
        """The drift b = A x at one point `(d,)` or many `(m, d)`, in the shape of `x`."""
        return jnp.matmul(self._states(x), self.matrix.T, precision="highest")

    def sample(self, key: PRNGKeyArray, m: int) -> Float[Array, "m d"]:
        """Draw independent points from the stationary normal distribution.

        Args:
            key: a JAX random key.
            m: the number of points.

        Returns:
            An array `(m, d)`. Unlike a simulation, it has no error from a time step.
        """
        # Unlike a Cholesky factor, this root exists for a singular covariance too.
        variances, axes = jnp.linalg.eigh(self.stationary_covariance)
        root = jnp.sqrt(jnp.maximum(variances, 0))[:, None] * axes.T
        normal = jax.random.normal(key, (whole_number("m", m, 1), self.dim), root.dtype)
        return jnp.matmul(normal, root, precision="highest")

    def exact_eigenvalues(self, n: int) -> Inexact[np.ndarray, " n"]:
        """The generator's leading eigenvalues, in closed form.

        They are the sums Σ nᵢλᵢ over the eigenvalues λᵢ of A, with integers nᵢ ≥ 0.

        Args:
            n: the number of eigenvalues, counting the stationary 0.

        Returns:
            `(n,)`, by descending real part: real if the process is reversible, and else complex.
        """
        rates = np.linalg.eigvals(np.asarray(self.matrix, dtype=np.float64)).astype(complex)
        values = leading_sums((rate * np.arange(whole_number("n", n, 1)) for rate in rates), n)
        return np.real(values) if self.reversible else values


def _require_stable(matrix: np.ndarray) -> Float[np.ndarray, "d d"]:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"`matrix` must be square, but its shape is {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("`matrix` holds NaN or infinity. Give finite numbers.")
    if (growth := np.linalg.eigvals(matrix).real.max()) >= -1e-14 * np.abs(matrix).max():
        raise ValueError(
            f"`matrix` has an eigenvalue with real part {growth:.3g}, so there is no equilibrium. "
            "The drift is `matrix @ x`: every real part must be negative. Is its sign right?"
        )
    return matrix


def _as_matrix(sigma: np.ndarray, dim: int) -> Float[np.ndarray, "d w"]:
    if sigma.ndim > 2 or sigma.shape[:1] not in ((), (dim,)):
        raise ValueError(
            f"`sigma` must be a scalar, ({dim},) or ({dim}, w), but its shape is {sigma.shape}."
        )
    if not np.isfinite(sigma).all() or not sigma.any():
        raise ValueError("`sigma` must be finite and not all zero.")
    return sigma if sigma.ndim == 2 else np.diag(np.broadcast_to(sigma, (dim,)))
