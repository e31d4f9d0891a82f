"""What every example system offers."""

import abc
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from .._samples.samples import Samples


class AbstractSystem(eqx.Module):
    """The SDE dX = b(X) dt + σ dW, with constant σ."""

    dim: eqx.AbstractVar[int]
    sigma: eqx.AbstractVar[Any]
    reversible: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def drift(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch d"]:
        """The drift b at one state or many."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, m: int) -> Float[Array, "m d"]:
        """`m` independent points from the equilibrium distribution."""

    @abc.abstractmethod
    def exact_eigenvalues(self, n: int) -> Inexact[np.ndarray, " n"]:
        """The generator's first `n` eigenvalues by descending real part, starting with 0."""

    def samples(
        self, x: Any, *, weights: Any = None, log_weights: Any = None, with_drift: bool = False
    ) -> Samples:
        """Make `Samples` from points or trajectories, with this system's noise σ.

        Args:
            x: an array `(m, d)` of points, or a list of trajectories.
            weights, log_weights: as for `Samples`.
            with_drift: attach the drift even if the system is reversible. A drift makes `tg.fit`
                use the general estimator.

        Returns:
            The `Samples`, with the drift if the system is not reversible.
        """
        drift = self.drift if with_drift or not self.reversible else None
        self._check_width(x[0] if isinstance(x, list) and x and np.ndim(x[0]) == 2 else x)
        return Samples(x, sigma=self.sigma, drift=drift, weights=weights, log_weights=log_weights)

    def _step(self, x: Float[Array, " d"], noise: Float[Array, " d"], dt: float) -> Array:
        """One Euler–Maruyama step, x + b(x) Δt + σ ΔW, where `noise` is σ ΔW."""
        return x + dt * self.drift(x) + noise

    def _states(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch d"]:
        x = jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise self._wrong_shape(x.shape)
        return x.astype(jnp.result_type(x, float))

    def _check_width(self, x: Any) -> None:
        shape = getattr(x, "shape", ())
        if len(shape) == 2 and shape[1] != self.dim:
            raise self._wrong_shape(shape)

    def _wrong_shape(self, shape: tuple[int, ...]) -> ValueError:
        return ValueError(
            f"A state of this system has {self.dim} coordinates, but the shape given is {shape}. "
            f"Pass ({self.dim},) for one state or (m, {self.dim}) for many."
        )


def leading_sums(spectra: Iterable[np.ndarray], n: int) -> Inexact[np.ndarray, " n"]:
    """The first `n` eigenvalues of independent processes together: sums of one from each."""
    values = np.zeros(1)
    for spectrum in spectra:
        sums = np.add.outer(values, spectrum).ravel()
        values = sums[np.lexsort((-np.imag(sums), -np.real(sums)))[:n]]
    return values
