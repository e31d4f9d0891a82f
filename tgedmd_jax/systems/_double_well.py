"""The simplest metastable system."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ._checks import positive_number
from ._gradient import AbstractGradientSystem
from ._grid import NEGLIGIBLE, Landscape


class DoubleWell(AbstractGradientSystem):
    """A double well with the potential V = `barrier`·(s² − 1)², whose minima are at s = ±1.

    The motion is dX = −½σ²∇V dt + σ dW, so V is in units of kT and σ only sets the unit of time.

    Args:
        barrier: the height of the barrier at s = 0, in kT.
        direction: a vector `(d,)`. s is the component of x along it, and the perpendicular part x⊥
            adds 5|x⊥|² to V. By default s is the only coordinate.
        sigma: the noise σ, the same in all directions.

    Attributes:
        barrier, direction, sigma: as given, with `direction` scaled to length one.
        dim: the number d of coordinates.

    Example:
        >>> system = tg.systems.DoubleWell(3.0, direction=[1, 0])
        >>> system.potential(np.array([[-1.0, 0.0], [0.0, 0.0], [1.0, 1.0]])).tolist()
        [0.0, 3.0, 5.0]
    """

    barrier: float = eqx.field(static=True)
    direction: tuple[float, ...] = eqx.field(static=True)
    sigma: float = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __init__(
        self, barrier: float = 3.0, *, direction: ArrayLike = (1.0,), sigma: float = 2**0.5
    ) -> None:
        vector = np.asarray(direction, dtype=np.float64)
        if vector.ndim != 1 or not 0 < np.linalg.norm(vector) < np.inf:
            raise ValueError(
                f"`direction` must be a finite, non-zero vector such as [1, 1], not {direction!r}."
            )
        self.barrier = positive_number("barrier", barrier)
        self.direction = tuple((vector / np.linalg.norm(vector)).tolist())
        self.sigma = positive_number("sigma", sigma)
        self.dim = len(vector)

    def _energy(self, y: Float[Array, " 1"]) -> Float[Array, ""]:
        return self.barrier * (y[0] ** 2 - 1) ** 2

    def _landscape(self) -> Landscape:
        # A grid in one dimension is cheap, so a high ceiling leaves room for many eigenfunctions.
        ceiling = self.barrier + 3 * NEGLIGIBLE
        reach = (1 + (ceiling / self.barrier) ** 0.5) ** 0.5
        return Landscape(self._energy, [(-reach, reach)], ceiling)

    def _align(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        # Householder's reflection, with the sign that does not cancel. V is even in s.
        normal = np.array(self.direction)
        normal[0] += np.copysign(1, normal[0])
        unit = jnp.asarray(normal / np.linalg.norm(normal), dtype=x.dtype)
        return x - 2 * jnp.sum(unit * x) * unit
