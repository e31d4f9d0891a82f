"""The Müller–Brown potential."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._checks import positive_number
from ._gradient import AbstractGradientSystem
from ._grid import NEGLIGIBLE, Landscape

# Each term is height·exp(a u² + b uv + c v²), with (u, v) measured from its centre.
_TERMS = (
    # height, a, b, c, centre
    (-200.0, -1.0, 0.0, -10.0, 1.0, 0.0),
    (-100.0, -1.0, 0.0, -10.0, 0.0, 0.5),
    (-170.0, -6.5, 11.0, -6.5, -0.5, 1.5),
    (15.0, 0.7, 0.6, 0.7, -1.0, 1.0),
)
# The higher saddle lies 106 above the deepest well.
_BARRIER = 107.0


class MullerBrown(AbstractGradientSystem):
    """The Müller–Brown potential: three wells along a curved path in the plane.

    The motion is dX = −½σ²∇V dt + σ dW, so V is in units of kT and σ only sets the unit of time.

    Args:
        scale: V is this times the Müller–Brown potential, whose higher saddle lies 106 above its
            deepest well.
        walls: `(lower, upper)` adds `wall_stiffness`·δ², where δ is how far x¹ lies outside them,
            as PLUMED's walls do.
        wall_stiffness: the force constant of the walls, in kT per squared length.
        sigma: the noise σ, the same in both directions.

    Attributes:
        scale, walls, wall_stiffness, sigma: as given.
        dim: 2.

    Example:
        The deepest well:

        >>> round(float(tg.systems.MullerBrown(1.0).potential(np.array([-0.558, 1.442]))), 1)
        -146.7
    """

    scale: float = eqx.field(static=True)
    walls: tuple[float, float] | None = eqx.field(static=True)
    wall_stiffness: float = eqx.field(static=True)
    sigma: float = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __init__(
        self,
        scale: float = 0.05,
        *,
        walls: tuple[float, float] | None = None,
        wall_stiffness: float = 1000.0,
        sigma: float = 2**0.5,
    ) -> None:
        if walls is not None and (jnp.shape(jnp.asarray(walls)) != (2,) or not walls[0] < walls[1]):
            raise ValueError(f"`walls` must be (lower, upper) with lower < upper, not {walls!r}.")
        self.scale = positive_number("scale", scale)
        self.walls = None if walls is None else (float(walls[0]), float(walls[1]))
        self.wall_stiffness = positive_number("wall_stiffness", wall_stiffness)
        self.sigma = positive_number("sigma", sigma)
        self.dim = 2

    def _energy(self, y: Float[Array, " 2"]) -> Float[Array, ""]:
        height, a, b, c, first, second = jnp.array(_TERMS, dtype=y.dtype).T
        u, v = y[0] - first, y[1] - second
        energy = self.scale * jnp.sum(height * jnp.exp(a * u**2 + b * u * v + c * v**2))
        if self.walls is None:
            return energy
        return energy + self.wall_stiffness * (y[0] - jnp.clip(y[0], *self.walls)) ** 2

    def _landscape(self) -> Landscape:
        ceiling = self.scale * _BARRIER + NEGLIGIBLE
        # At a distance ρ from (−1, 1) the last term exceeds 15 exp(0.4ρ²), and the others −470.
        reach = math.sqrt(math.log((ceiling / self.scale + 470) / 15) / 0.4)
        return Landscape(self._energy, [(-1 - reach, -1 + reach), (1 - reach, 1 + reach)], ceiling)
