"""What a slow function still lacks, and along which coordinates.

An eigenfunction f has no residual r(g) = ½⟨∇f·a∇g⟩ − λ⟨f g⟩ with any function g. Adding the best
multiple of g lowers the rate λ by at least r(g)² over the energy of g. The trial functions here are
a bump on the step of f, times a feature of one coordinate: they tilt or bend the step along it.
Further factors let the two sides of the step, and an angle's two barriers, move differently.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._tensor.compilation import compiled
from .additive import N_OWN, CoordinateFeatures
from .functions import Functions
from .gradients import Gradients
from .scoring import step_levels

_GROUPS = 64  # Of consecutive rows. Their sums count as independent.
_STEP = np.array([0.01, 0.99])  # The shares of the variance at which a step begins and ends.
_ERRORS = 3  # So many standard errors of each gain are put down to chance.
_RIDGE = 1e-3


class _Function(NamedTuple):
    index: Any
    carrier: Any  # The coordinate with most of its energy.
    rate: Any
    centre: Any  # Of its step.
    radius: Any


def _pair_sums(left: jax.Array, right: jax.Array) -> jax.Array:
    """Of left[a, b]·right[c, j]·right[e, j] over the rows."""
    return jnp.tensordot(left, right[:, :, None] * right[:, None], (0, 0))


@compiled()
def _sums(function: _Function, gradients: Gradients, *rows: jax.Array) -> tuple[jax.Array, ...]:
    """Each group's residuals (a, c, d), and the energies (a, a, c, c, d) of the trial functions.

    The energies leave out the product of the two factors' gradients, which for one of many
    coordinates is small.
    """
    index, carrier, rate, centre, radius = function

    def step(total: jax.Array, group: Any) -> tuple[jax.Array, jax.Array]:
        flux, w, f, energy, variances, values, slopes = group
        z = ((f - centre) / radius).clip(-1, 1)[:, None]
        bump, one = (1 - z**2) ** 2, jnp.ones_like(z)
        factors = jnp.hstack([one, z, values[:, N_OWN:, carrier]])
        # The factors h, and their derivatives in f and in the carrier.
        h = bump * factors
        by_f = (-4 * z * (1 - z**2) * factors).at[:, 1].add(bump[:, 0]) / radius
        by_x = bump * jnp.hstack([0 * one, 0 * one, slopes[:, N_OWN:, carrier]])
        with_f = by_f * 2 * energy[:, None] + by_x * flux[:, carrier, None]
        with_x = by_f * flux[:, carrier, None] + by_x * variances[:, carrier, None]
        w = w[:, None]
        residuals = jnp.tensordot(w * (with_f / 2 - rate * f[:, None] * h), values, (0, 0))
        residuals += jnp.tensordot(w * h / 2, flux[:, None] * slopes, (0, 0))
        own = (w * with_f)[:, :, None] * by_f[:, None] + (w * with_x)[:, :, None] * by_x[:, None]
        total += _pair_sums(own, values) / 2
        noisy = slopes * jnp.sqrt(variances)[:, None]
        return total + _pair_sums((w * h)[:, :, None] * h[:, None], noisy) / 2, residuals

    rows = (gradients[:, 1, index].T, *rows)
    groups = [each.reshape(_GROUPS, -1, *each.shape[1:]) for each in rows]
    c, d = rows[-1].shape[1:]
    a = 2 + c - N_OWN
    return jax.lax.scan(step, jnp.zeros((a, a, c, c, d), jnp.float32), groups)


def _gains(residuals: Float[np.ndarray, "d groups k"], energy: Float[np.ndarray, "d k k"]) -> Any:
    """rᵀE⁻¹r, from pairs of different groups, so that noise adds nothing on average."""
    diagonal = np.einsum("dii->di", energy)
    scales = (diagonal > 0) / np.sqrt(diagonal.clip(1e-300))
    energy = scales[:, :, None] * energy * scales[:, None] + _RIDGE * np.eye(energy.shape[1])
    residuals = residuals * scales[:, None]
    pairs = residuals @ np.linalg.solve(energy, residuals.mT) * (1 - np.eye(_GROUPS))
    return (pairs.sum(axis=(1, 2)) - _ERRORS * np.sqrt(2 * (pairs**2).sum(axis=(1, 2)))).clip(0)


def remaining_gains(
    features: CoordinateFeatures, slow: Functions, index: int, importance: Float[np.ndarray, "d"]
) -> Float[np.ndarray, "d"]:
    """By what share one rate would fall beyond doubt, if its step moved with each coordinate."""
    space, f, energy = features.space, slow.values[:, index], slow.energies[:, index]
    if not (rate := space.weights @ energy) > 0:
        return np.zeros(space.dim)
    used = space.weights > 0
    low, high = step_levels(f[used], space.weights[used], _STEP)
    numbers = map(np.float32, (rate, (low + high) / 2, (high - low) / 2))
    function = _Function(np.int32(index), np.int32(importance.argmax()), *numbers)
    rows = map(np.float32, (space.weights, f, energy, space.variances))
    sums = _sums(function, slow.gradients, *rows, features.values, features.slopes)
    energies, residuals = (np.asarray(each, float) for each in sums)
    residuals = residuals.reshape(_GROUPS, -1, space.dim).transpose(2, 0, 1)
    energies = energies.transpose(4, 0, 2, 1, 3).reshape(space.dim, residuals.shape[2], -1)
    return _gains(residuals, energies) / rate
