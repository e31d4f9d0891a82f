"""Overdamped motion in a potential: a landscape in one or two coordinates, the rest harmonic."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._util.checks import whole_number
from ._grid import Landscape, dirichlet_eigenvalues, rejection_sample
from ._system import AbstractSystem, leading_sums

# The paper's harmonic term 5x² is ½·10·x².
_STIFFNESS = 10.0


class AbstractGradientSystem(AbstractSystem):
    """dX = −½σ²∇V dt + σ dW, whose equilibrium density is proportional to exp(−V)."""

    @property
    def reversible(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether detailed balance holds."""
        return True

    @abc.abstractmethod
    def _energy(self, y: Float[Array, " k"]) -> Float[Array, ""]:
        """The potential V in the k coordinates that are not harmonic."""

    @abc.abstractmethod
    def _landscape(self) -> Landscape:
        """The potential `_energy`, with the region in which it has any probability."""

    def _align(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """Reflect x so that the coordinates of the landscape come first. It is its own inverse."""
        return x

    def potential(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The potential V in kT: a scalar at one point `(d,)`, or `(m,)` at many `(m, d)`."""
        return jnp.vectorize(self._potential, signature="(d)->()")(self._states(x))

    def drift(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch d"]:
        """The drift b = −½σ²∇V at one point `(d,)` or many `(m, d)`, in the shape of `x`."""
        gradient = jnp.vectorize(jax.grad(self._potential), signature="(d)->(d)")
        return -0.5 * self.sigma**2 * gradient(self._states(x))

    def sample(self, key: PRNGKeyArray, m: int) -> Float[Array, "m d"]:
        """Draw independent points from the equilibrium density exp(−V), by rejection sampling.

        Args:
            key: a JAX random key.
            m: the number of points.

        Returns:
            An array `(m, d)`. Unlike a simulation, it has no error from a time step.
        """
        return _sample(self, key, whole_number("m", m, 1))

    def exact_eigenvalues(self, n: int) -> Float[np.ndarray, " n"]:
        """The generator's leading eigenvalues, by finite volumes of the Dirichlet form.

        You get a warning if a barrier is so high that the slowest is lost in rounding error.

        Args:
            n: the number of eigenvalues, counting the stationary 0; at most 100.

        Returns:
            The eigenvalues κ, `(n,)`, in descending order. The timescales are −1/κ[1:].
        """
        landscape = self._landscape()
        spectra = [dirichlet_eigenvalues(landscape, whole_number("n", n, 1))]
        spectra += [-_STIFFNESS * np.arange(n)] * min(self.dim - landscape.dim, n)
        return 0.5 * self.sigma**2 * leading_sums(spectra, n)

    def _potential(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        y, k = self._align(x), self._landscape().dim
        return self._energy(y[:k]) + 0.5 * _STIFFNESS * jnp.sum(y[k:] ** 2)

    def _with_harmonic(self, key: PRNGKeyArray, y: Float[Array, "m k"]) -> Float[Array, "m d"]:
        """Points of the landscape, completed by harmonic coordinates at equilibrium."""
        rest = jax.random.normal(key, (len(y), self.dim - y.shape[1])) / _STIFFNESS**0.5
        return jax.vmap(self._align)(jnp.concatenate([y, rest], axis=1))


@eqx.filter_jit
def _sample(system: AbstractGradientSystem, key: PRNGKeyArray, m: int) -> Float[Array, "m d"]:
    first, second = jax.random.split(key)
    return system._with_harmonic(second, rejection_sample(system._landscape(), first, m))
