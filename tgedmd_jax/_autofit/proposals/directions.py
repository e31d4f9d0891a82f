"""Linear combinations of the coordinates along which a slow process may run.

Two wells can hide among coordinates of greater variance, where no linear function is slow. Along
the wells the samples are not Gaussian, which FastICA finds (Hyvärinen, 1999).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._tensor.arrays import placed, threads_for
from ..._tensor.compilation import compiled
from ..._tensor.whitening import regression_floor, whitening
from ..._validation.errors import effective_count
from ..settings import TEMPERED_SHARE
from ..splits import Splits
from .sums import Sums, linear_terms

_STEPS, _STARTS = 40, 12


def tempered(splits: Splits) -> Splits | None:
    """Under the highest power of the weights at which most samples count, if that is below one.

    A rare state adds little variance, so no smooth function of it is slow. But a biased run has
    many samples of it, and these weights leave it a low barrier.
    """
    weights = splits.rows.weights.ravel()
    enough = TEMPERED_SHARE * np.count_nonzero(weights)
    power = next((p for p in 0.9 ** np.arange(60) if effective_count(weights**p) >= enough), 1e-3)
    if power >= 0.8:
        return None
    few = splits.few.with_weights(np.asarray(splits.few.weights, float) ** power)
    return Splits(splits.rows.with_weights(splits.rows.weights**power), few, splits.span)


@compiled()
def _least_gaussian(
    y: Float[jax.Array, "m k"], weights: Float[jax.Array, "m"], start: Float[jax.Array, "k p"]
) -> list[Float[jax.Array, "k p"]]:
    """By an even and by an odd measure, the best first.

    Two equal wells have the greatest mean of |y|. Wells of 20% and 80% look Gaussian to any such
    even measure.
    """
    found = []
    even, odd = (jnp.tanh, jnp.abs), (lambda u: jnp.sqrt(1 + u**2), lambda u: u * jnp.abs(u))
    for slope, size in (even, odd):

        def step(directions: jax.Array, _: None, slope: Any = slope) -> Any:
            values, vectors = jnp.linalg.eigh(directions.T @ directions)
            white = vectors / jnp.sqrt(values.clip(1e-6 * values[-1]))[None]
            directions = directions @ white @ vectors.T
            u = y @ directions
            first, second = jax.jvp(slope, (u,), (jnp.ones_like(u),))
            return y.T @ (weights[:, None] * first) - directions * (weights @ second)[None], None

        directions = jax.lax.scan(step, start, length=_STEPS)[0]
        directions /= jnp.linalg.norm(directions, axis=0, keepdims=True).clip(1e-30)
        found.append(directions[:, jnp.argsort(-jnp.abs(weights @ size(y @ directions)))])
    return found


def directions(splits: Splits, count: int, rng: np.random.Generator) -> Float[np.ndarray, "p d"]:
    """The slowest and the least Gaussian combinations of the coordinates without a period."""
    samples = splits.few
    plain = np.flatnonzero([period is None for period in samples.periods])
    if len(plain) < 2:
        return np.zeros((0, samples.dim))
    sums, rows = Sums(splits, linear_terms(samples)), np.ix_(1 + plain, 1 + plain)
    means = sums.forms.mass[0, 1 + plain]
    with threads_for(len(plain)):
        white = whitening(sums.forms.mass[rows] - np.outer(means, means), rtol=regression_floor())
        white = white @ np.linalg.eigh(white.T @ sums.forms.energy[rows] @ white)[1]
    inputs = sums.terms.network
    origins, scales = (np.asarray(each, float)[plain] for each in (inputs.origins, inputs.scales))
    found = [white[:, :count]]
    if white.shape[1] > 2:
        y = ((np.asarray(samples.x, float)[:, plain] - origins) / scales - means) @ white
        start = rng.normal(size=(y.shape[1], min(_STARTS, y.shape[1])))
        given = placed((y, samples.weights / len(samples), start))
        for each in _least_gaussian(*given):
            found.append(white @ np.nan_to_num(np.asarray(each, float))[:, :count])
    result = np.zeros((sum(each.shape[1] for each in found), samples.dim))
    result[:, plain] = np.hstack(found).T / scales
    return result
