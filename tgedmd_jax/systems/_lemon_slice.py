"""The paper's first example (section 5.1)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._basis.basis import TensorBasis
from .._basis.families import Gaussians
from .._util.checks import whole_number
from ._gradient import AbstractGradientSystem
from ._grid import NEGLIGIBLE, Landscape

# The paper draws its mixture but gives no parameters. These reach all four wells, and shift their
# weights well away from equilibrium.
_MIXTURE_WEIGHTS = (0.5, 0.2, 0.3)
_MIXTURE_MEANS = ((-0.6, 0.7), (-0.6, -0.7), (0.7, 0.0))
_MIXTURE_WIDTHS = ((0.35, 0.35), (0.35, 0.35), (0.35, 0.75))


class LemonSlice(AbstractGradientSystem):
    """Four wells on a ring in the first two coordinates: the paper's section 5.1.

    The motion is dX = −∇V dt + √2 dW, with

        V = cos 4φ + 1/cos(φ/2) + 10(r − 1)² + 1/r + 5(x³)² + … + 5(xᵈ)²,

    where r and φ are the polar coordinates of (x¹, x²). V is infinite at the origin and along the
    negative x¹ axis. The slowest timescales are 2.675, 0.982 and 0.770, whatever d is.

    Args:
        dim: the number d of coordinates, at least 2.

    Attributes:
        dim: the number d of coordinates.
        sigma: √2.

    Example:
        >>> system = tg.systems.LemonSlice()
        >>> system.potential(np.array([[1.0, 0, 0, 0], [-1.0, 0, 0, 0]])).tolist()
        [3.0, inf]
    """

    dim: int = eqx.field(static=True)
    sigma: float = eqx.field(static=True)

    def __init__(self, dim: int = 4) -> None:
        self.dim = whole_number("dim", dim, 2)
        self.sigma = 2**0.5

    def basis(self) -> TensorBasis:
        """The basis of Gaussians that the paper uses for this system.

        The slowest eigenfunction jumps at the wall along the negative x¹ axis. These Gaussians are
        too wide to follow the jump, so their timescales come out short.

        Returns:
            A basis with 7 Gaussians on each of the first two coordinates, and 5 on every other.
        """
        plane = Gaussians(jnp.linspace(-1.2, 1.2, 7), 0.4**0.5, constant=False)
        well = Gaussians(jnp.linspace(-1.0, 1.0, 5), 0.5**0.5, constant=False)
        return TensorBasis([plane] * 2 + [well] * (self.dim - 2))

    def sample_mixture(
        self, key: PRNGKeyArray, m: int
    ) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
        """Draw points from a mixture q of three Gaussians, as test data for reweighting.

        Args:
            key: a JAX random key.
            m: the number of points.

        Returns:
            The points, `(m, d)`, with the harmonic coordinates at equilibrium; and their
            log-weights −V − log q, `(m,)`, up to a constant.
        """
        return _sample_mixture(self, key, whole_number("m", m, 1))

    def _energy(self, y: Float[Array, " 2"]) -> Float[Array, ""]:
        r = jnp.sqrt(y[0] ** 2 + y[1] ** 2)
        # cos²(φ/2) = (r + x¹)/2r. Next to the wall that sum cancels, and cos(arctan2/2) even turns
        # negative in float32, so there it is written as (x²)²/(r − x¹).
        far = r + jnp.where(y[0] < 0, -y[0], y[0])
        wall = jnp.sqrt(2 * r / jnp.where(y[0] < 0, y[1] ** 2 / far, far))
        cos_4phi = 1 - 8 * (y[0] * y[1] / r**2) ** 2
        return jnp.where(r == 0, jnp.inf, cos_4phi + wall + 10 * (r - 1) ** 2 + 1 / r)

    def _landscape(self) -> Landscape:
        # Symmetric bounds put the wall on faces of the grid.
        return Landscape(self._energy, [(-3.0, 3.0)] * 2, NEGLIGIBLE)

    def _step(self, x: Float[Array, " d"], noise: Float[Array, " d"], dt: float) -> Array:
        """Euler–Maruyama, guarded at the wall and the pole. Both guards vanish as Δt → 0."""
        push = dt * self.drift(x)
        # The drift is unbounded there, and one full step of it would throw the point far out.
        limit = 3 * self.sigma * dt**0.5
        new = x + push.at[:2].multiply(jnp.minimum(1, limit / jnp.linalg.norm(push[:2]))) + noise
        # The step meets the x¹ axis at (x¹·new² − new¹·x²)/(new² − x²).
        meets_left = (x[0] * new[1] - new[0] * x[1]) * (new[1] - x[1]) <= 0
        crosses = (x[1] * new[1] <= 0) & meets_left
        return new.at[:2].set(jnp.where(crosses, x[:2], new[:2]))


@eqx.filter_jit
def _sample_mixture(
    system: LemonSlice, key: PRNGKeyArray, m: int
) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
    which, where, rest = jax.random.split(key, 3)
    weights, means, widths = map(jnp.array, (_MIXTURE_WEIGHTS, _MIXTURE_MEANS, _MIXTURE_WIDTHS))
    component = jax.random.choice(which, len(weights), (m,), p=weights)
    y = means[component] + widths[component] * jax.random.normal(where, (m, 2))
    densities = jax.scipy.stats.norm.logpdf(y[:, None], means[None], widths[None]).sum(axis=2)
    log_mixture = jax.nn.logsumexp(densities + jnp.log(weights)[None], axis=1)
    return system._with_harmonic(rest, y), -jax.vmap(system._energy)(y) - log_mixture
