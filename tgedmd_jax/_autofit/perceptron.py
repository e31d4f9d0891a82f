"""A small network on the coordinates' features, for slow processes that are bent or collective."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from .._basis.network import Ridges
from .._samples.ito import Batch
from .._tensor.arrays import pad_to
from .._tensor.compilation import compiled, precompile
from .additive import CoordinateFeatures
from .functions import Functions, diagonalise, from_jacobian
from .working_set import map_chunks

_HIDDEN = 48
_STEPS, _BATCH = 100, 384  # In one round.
# The rate rises at first, since samples that overfit soon need a close look at the early rounds.
_RATE, _PEAK, _WARMING, _COOLING = 0.02, 4, 1.5, 0.88
_DECAY, _AVERAGING = 0.3, 0.97
_SHIFT = 0.05  # Of the slowest rate so far. Nothing is gained by being far slower than that.
_CAP = 3.0  # In standard deviations.


class _Parameters(NamedTuple):
    first: Float[Any, "inputs h"]
    first_bias: Float[Any, "h"]
    second: Float[Any, "h h"]
    second_bias: Float[Any, "h"]
    last: Float[Any, "h W"]
    skip: Float[Any, "inputs W"]


def _forward(p: _Parameters, values: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outputs, and their Jacobian in the coordinates."""
    inputs = values.reshape(len(values), -1)
    first = jnp.tanh(inputs @ p.first + p.first_bias[None])
    second = jnp.tanh(first @ p.second + p.second_bias[None])
    back = ((1 - second**2)[:, None] * p.last.T[None]) @ p.second.T * (1 - first**2)[:, None]
    back = back @ p.first.T + p.skip.T[None]
    parts = jnp.split(back, slopes.shape[1], axis=2)
    jacobian = functools.reduce(
        jnp.add, (part * slopes[:, c, None] for c, part in enumerate(parts))
    )
    return second @ p.last + inputs @ p.skip, jacobian


def _on_features(p: _Parameters, basis: Any) -> _Parameters:
    return p._replace(first=basis @ p.first, skip=basis @ p.skip)


def _inverse(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.inv(matrix * (1 + 1e-4 * jnp.eye(len(matrix), dtype=matrix.dtype)))


def _surrogate(p: _Parameters, fixed: Any, rows: Any, weights: jax.Array) -> jax.Array:
    """It has the gradient of log det(E + shift·M) − log det M, the sum of the log rates.

    In M the outputs' Mahalanobis norm is capped. Otherwise the network learns a few rare samples by
    heart, and claims that they never change.
    """
    basis, dynamics, shift = fixed
    outputs, jacobian = _forward(_on_features(p, basis), *rows[1:])

    def covariance(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        outputs = outputs - (weights @ outputs)[None]
        return outputs, outputs.T @ (weights[:, None] * outputs)

    def flux(row: Batch, slopes: jax.Array) -> jax.Array:
        return dynamics.at(row, None)[1].flux(slopes.T).T.astype(slopes.dtype)

    outputs, mass = covariance(outputs)
    norms = ((outputs @ _inverse(mass)) * outputs).mean(axis=1, keepdims=True)
    mass = covariance(outputs / jnp.sqrt(1 + norms / _CAP**2))[1]
    fluxes = jax.vmap(flux)(rows[0], jax.lax.stop_gradient(jacobian)) * weights[:, None, None]
    # With the fluxes held fixed, this is twice the energy and has its gradient.
    doubled = jnp.tensordot(jacobian, fluxes, ((0, 2), (0, 2)))
    cost, variance = jax.lax.stop_gradient((doubled / 2 + shift * mass, mass))
    return (_inverse(cost) * (doubled + shift * mass) - _inverse(variance) * mass).sum()


def _optimizer() -> Any:
    import optax

    return optax.adamw(_RATE, b2=0.99, weight_decay=_DECAY)


@compiled()
def _train(state: Any, like: _Parameters, fixed: Any, rows: Any, draws: Any, scale: Any) -> Any:
    """Adam on the parameters as one vector. `state` is they, their average, and the moments."""
    optimizer, unravel = _optimizer(), ravel_pytree(like)[1]

    def step(state: Any, draw: tuple[jax.Array, jax.Array]) -> Any:
        parameters, average, moments = state
        batch = jax.tree.map(lambda array: array[draw[0]], rows)
        gradient = jax.grad(lambda p: _surrogate(unravel(p), fixed, batch, draw[1]))(parameters)
        gradient = jnp.nan_to_num(gradient / jnp.maximum(1, jnp.linalg.norm(gradient) / 10))
        update, moments = optimizer.update(gradient, moments, parameters)
        average = parameters + _AVERAGING * (average - parameters)
        return (parameters + scale * update, average, moments), None

    state = jax.lax.scan(step, state, draws)[0]
    return state, _on_features(unravel(state[1]), fixed[0])


@compiled()
def _evaluate(p: _Parameters, values: jax.Array, slopes: jax.Array) -> Any:
    rows = map_chunks(functools.partial(_forward, p), values, slopes)
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), rows)


def _functions(features: CoordinateFeatures, p: _Parameters) -> Functions:
    space, recipe = features.space, features.recipe
    hidden, layer = recipe, Ridges(np.zeros((0, _HIDDEN)))
    for weights, bias in (p[:2], p[2:4]):
        hidden = (hidden @ weights).plus(bias, space).through(layer, _HIDDEN)
    values, jacobian = _evaluate(p, features.values, features.slopes)
    return diagonalise(
        space, from_jacobian(space, values, jacobian, hidden @ p.last + recipe @ p.skip)
    )


class Perceptron:
    """Its outputs start as the slowest sums. Making one compiles its training, which takes long."""

    def __init__(self, features: CoordinateFeatures, rng: np.random.Generator) -> None:
        self.features, self.rng, width = features, rng, features.width
        rates, basis = features.slowest_sums
        # An input counts as much as it is slow, whatever the units and axes of the coordinates.
        sizes = np.sqrt(rates[:width].max() / rates.clip(rates[:width].max()))
        self.basis = jax.device_put(np.float32(pad_to(basis * sizes, (len(basis), len(basis)))))
        start = _Parameters(
            rng.normal(size=(len(basis), _HIDDEN)) / np.linalg.norm(sizes),
            0.5 * rng.normal(size=_HIDDEN),
            rng.normal(size=(_HIDDEN, _HIDDEN)) / _HIDDEN**0.5,
            np.zeros(_HIDDEN),
            0.1 * rng.normal(size=(_HIDDEN, width)) / _HIDDEN**0.5,
            0.5 * np.eye(len(basis), width),
        )
        self.start = jax.tree.map(np.float32, start)
        vector = np.concatenate([each.ravel() for each in self.start])
        shapes = jax.eval_shape(_optimizer().init, vector)
        self.state = (vector, vector, jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
        blank = np.zeros((_STEPS, _BATCH))
        precompile(_train, *self._arguments(blank, blank, 0, 0))

    def _arguments(self, drawn: np.ndarray, shares: np.ndarray, shift: float, scale: float) -> Any:
        features, space = self.features, self.features.space
        fixed = (self.basis, space.dynamics, np.float32(shift))
        rows = (space.batch, features.values, features.slopes)
        draws = (np.int32(drawn), np.float32(shares))
        return self.state, self.start, fixed, rows, draws, np.float32(scale)

    def rounds(self, guide: Functions) -> Iterator[Functions]:
        """The outputs after each round of Adam, without end.

        Half of a minibatch is drawn by weight, and half by the energy of the functions so far, at
        first of `guide`. Drawn evenly, it would seldom have a sample on a barrier.
        """
        weights = self.features.space.training_weights
        for k in itertools.count():
            energies = weights[:, None] * guide.energies
            chances = weights + (energies / energies.sum(axis=0).clip(1e-300)).mean(axis=1)
            drawn = self.rng.choice(len(weights), (_STEPS, _BATCH), p=chances / chances.sum())
            shares = weights[drawn] / chances[drawn]
            shares /= shares.sum(axis=1, keepdims=True)
            shift = _SHIFT * energies[:, 0].sum()
            scale = _WARMING ** (k - _PEAK) if k < _PEAK else _COOLING ** (k - _PEAK)
            self.state, average = _train(*self._arguments(drawn, shares, shift, scale))
            guide = _functions(self.features, jax.device_get(average))
            yield guide
