"""Slow variables from a small neural network, for a barrier that is bent or collective.

It reads the terms of the sums, whose values and slopes are evaluated once. Its steps are in single
precision, whose rounding is far below their noise. The finished network is judged like any other
proposal, in the working precision.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from ..._basis.network import Network, Ridges
from ..._samples.ito import Batch, Dynamics
from ..._samples.samples import sample_columns, shared_dynamics
from ..._tensor.arrays import pad_to, working_dtype
from ..._tensor.compilation import compiled
from ..._tensor.whitening import EIGH_FLOOR
from ..._validation.forms import Forms, eigenbasis, ritz
from ..._validation.score import discounted, ritz_rates, variational_score
from ..._validation.stopping import best_round
from ..settings import HIDDEN_UNITS, LEARNING_RATE, MINIBATCH, MOST_INPUTS, MOST_ROUNDS, ROUND
from ..splits import Splits
from .steps import with_readout
from .sums import Sums, Terms


class _Parameters(NamedTuple):
    first: Float[Any, "inputs h"]
    second: Float[Any, "1+h h"]
    last: Float[Any, "h k"]
    skip: Float[Any, "inputs k"]


class _Rows(NamedTuple):
    """Samples, with the value and the slope of each term."""

    batch: Batch
    values: Float[jax.Array, "*b q"]
    slopes: Float[jax.Array, "*b q"]


class _Task(NamedTuple):
    """What stays fixed. The network reads `basis`, the slowest sums of some of the terms.

    Its outputs are added to the sums `start`.
    """

    terms: Terms
    basis: Float[Any, "q inputs"]
    start: Float[Any, "q k"]
    dynamics: Dynamics
    rows: _Rows
    training: Float[jax.Array, "batches b"]  # The weights, which are zero on the held-out fold.


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda array: array.astype(np.float32), tree)


@compiled()
def _evaluated(terms: Terms, batches: tuple[Batch, ...]) -> _Rows:
    stacked = jax.tree.map(lambda *pieces: jnp.stack(pieces), *batches)
    found = jax.lax.map(lambda x: _single(jax.vmap(terms.with_slopes)(x)), stacked.x)
    return _Rows(stacked._replace(noise=_single(stacked.noise)), *found)


def _outputs(
    p: _Parameters, task: _Task, rows: _Rows, mixtures: Float[jax.Array, "c b k"]
) -> tuple[Float[jax.Array, "b k"], Float[jax.Array, "b c c"]]:
    """The outputs, and ½∇fᵀa∇g for each pair of c combinations of them."""

    def network(z: jax.Array) -> jax.Array:
        hidden = jnp.tanh(p.second[:1] + jnp.tanh(z @ (task.basis @ p.first)) @ p.second[1:])
        return z @ (task.start + task.basis @ p.skip) + hidden @ p.last

    def energies(row: Batch, gradients: jax.Array) -> jax.Array:
        noise = task.dynamics.at(row, None)[1]
        return noise.through(gradients.astype(noise.array.dtype)).covariance() / 2

    outputs, pull = jax.vjp(network, rows.values)
    gradients = task.terms.gradients(jax.vmap(pull)(mixtures)[0] * rows.slopes[None])
    return outputs, jax.vmap(energies, (0, 1))(rows.batch, gradients)


def _inverse(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.inv(matrix * (1 + 1e-4 * jnp.eye(len(matrix), dtype=matrix.dtype)))


class _Round(NamedTuple):
    """The settings of a round.

    Attributes:
        draws, signs: random numbers, which pick each minibatch and mix the functions at its rows.
        functions: the eigenfunctions among the outputs, with E + shift·M = 1.
        scale: multiplies the learning rate.
    """

    draws: Float[Any, "steps b"]
    signs: Float[Any, "steps b k"]
    functions: Float[Any, "k k"]
    shift: Any
    scale: Any


def _loss(p: _Parameters, task: _Task, rows: _Rows, signs: jax.Array, given: _Round) -> jax.Array:
    """It has the gradient of tr(E + shift·M) − log det M, for the round's functions.

    The least value over all their combinations is Σ log(rate + shift), up to a constant. Each row
    differentiates one sum of them with random signs, which gives the trace on average.

    In M the outputs' Mahalanobis norm is capped at three standard deviations. Otherwise the network
    learns a few rare samples by heart, and claims that they never change.
    """
    outputs, energies = _outputs(p, task, rows, (signs @ given.functions.T)[None])
    weights = rows.batch.weights

    def covariance(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        outputs = outputs - (weights @ outputs)[None]
        return outputs, outputs.T @ (weights[:, None] * outputs)

    outputs, mass = covariance(outputs)
    norms = ((outputs @ _inverse(mass)) * outputs).mean(axis=1, keepdims=True)
    mass = covariance(outputs / jnp.sqrt(1 + norms / 9))[1]
    factors = given.shift * given.functions @ given.functions.T - _inverse(mass)
    return _single(weights @ energies[:, 0, 0]) + (jax.lax.stop_gradient(factors) * mass).sum()


def _optimizer() -> Any:
    import optax  # It is slow to import.

    return optax.adamw(LEARNING_RATE, b2=0.99, weight_decay=0.3)


@compiled()
def _survey(p: _Parameters, task: _Task) -> Any:
    """The forms of 1 and the outputs, in training and held out; and each row's chance to be drawn.

    Half of a minibatch is drawn by weight, and half by the rows' share in the Dirichlet form.
    Drawn evenly, it would seldom have a sample on a barrier.
    """
    k, size = p.last.shape[1], task.training.shape[1]
    each_output = jnp.broadcast_to(jnp.eye(k, dtype=p.last.dtype)[:, None], (k, size, k))
    found = jax.lax.map(lambda rows: _outputs(p, task, rows, each_output), task.rows)
    outputs, energies = (each.reshape(-1, *each.shape[2:]) for each in found)
    weights = jnp.stack([task.training, task.rows.batch.weights - task.training]).reshape(2, -1)
    weights /= weights.sum(axis=1, keepdims=True)
    values = jnp.pad(outputs, ((0, 0), (1, 0)), constant_values=1).astype(weights.dtype)
    mass = (weights[:, None] * values.T[None]) @ values
    energies = energies.astype(weights.dtype)
    energy = jnp.tensordot(weights, energies, 1)
    shares = weights[0] * jnp.tensordot(energies, _inverse(energy[0]), 2)
    return mass, jnp.pad(energy, ((0, 0), (1, 0), (1, 0))), weights[0] + shares / shares.sum()


@compiled()
def _train(state: Any, like: _Parameters, task: _Task, chances: jax.Array, given: _Round) -> Any:
    """One round of Adam. `state` has the parameters as a vector, their average, and the moments."""
    optimizer, unravel = _optimizer(), ravel_pytree(like)[1]
    cumulative = jnp.cumsum(chances)

    def step(state: Any, random: tuple[jax.Array, jax.Array]) -> Any:
        (parameters, average, moments), (drawn, signs) = state, random
        place = jnp.divmod(drawn, task.training.shape[1])
        shares = task.training[place] / chances[drawn].clip(1e-30)
        rows = jax.tree.map(lambda column: column[place], task.rows)
        rows = rows._replace(batch=rows.batch._replace(weights=_single(shares / shares.sum())))
        gradient = jax.grad(lambda p: _loss(unravel(p), task, rows, signs, given))(parameters)
        gradient = jnp.nan_to_num(gradient / jnp.maximum(1, jnp.linalg.norm(gradient) / 10))
        update, moments = optimizer.update(gradient, moments, parameters)
        average = parameters + 0.97 * (average - parameters)
        return (parameters + given.scale * update, average, moments), None

    drawn = jnp.searchsorted(cumulative, given.draws * cumulative[-1])
    state = jax.lax.scan(step, state, (drawn, given.signs))[0]
    return state, unravel(state[1])


def perceptron(
    splits: Splits,
    sums: Sums,
    read: Bool[np.ndarray, "d"],
    count: int,
    n: int,
    ridge: float,
    rng: np.random.Generator,
) -> tuple[Network, Float[np.ndarray, "k"]]:
    """`count` outputs that start as the slowest sums, and are trained without the first fold.

    The network reads the slowest sums of the terms of the coordinates `read`. The round whose
    slowest n are best on that fold is returned, with the factor by which each of its rates is
    higher there than in training.
    """
    first = sums.slowest(sums.terms.reading(np.ones_like(read)), count, ridge, 0)[:, 1:] / 2
    basis = sums.slowest(sums.terms.reading(read), MOST_INPUTS, ridge, 0)
    rates, count = sums.forms.of(basis).energy.diagonal().clip(1e-300), first.shape[1]
    # An input counts as much as it is slow, whatever the units and axes of the coordinates.
    sizes = np.sqrt(rates[: 1 + count].max() / rates.clip(rates[: 1 + count].max()))
    inputs, h = min(sums.terms.size, 1 + MOST_INPUTS), HIDDEN_UNITS
    basis = pad_to(basis * sizes, (len(basis), inputs))
    spreads = np.r_[0.5, np.full(inputs - 1, 1 / np.linalg.norm(sizes))]
    start = _Parameters(
        rng.normal(size=(inputs, h)) * spreads[:, None],
        rng.normal(size=(1 + h, h)) / h**0.5,
        0.1 * rng.normal(size=(h, count)) / h**0.5,
        np.zeros((inputs, count)),
    )
    # A minibatch is too small to share out, so one device trains.
    on_one = splits.rows.devices.on_first
    rows = _evaluated(
        sums.terms, on_one(tuple(splits.rows.batches(sample_columns(splits.samples))))
    )
    training = np.where(splits.training(0).weights > 0, splits.rows.weights, 0)
    fixed = (*_single((basis, first)), shared_dynamics(splits.samples))
    task = _Task(sums.terms, *on_one(fixed), rows, on_one(training.astype(working_dtype())))
    p, excess, forms = best_round(_rounds(_single(start), task, n, rng), 4, 0.004 * n, fewest=7)
    network = _network(jax.tree.map(np.asarray, p), sums.terms.network, basis, first)
    outputs = np.c_[np.eye(len(network.readout), 1), network.readout]
    return with_readout(network, outputs @ eigenbasis(forms, EIGH_FLOOR)[1][:, 1:]), excess


def _network(p: _Parameters, base: Network, basis: np.ndarray, start: np.ndarray) -> Network:
    """`base` with the two layers that `_outputs` evaluates."""
    second = np.vstack([p.second[:1], np.zeros((len(basis) - 1, len(p.last))), p.second[1:]])
    layers = (*base.layers, Ridges(basis @ p.first), Ridges(second))
    readout = np.vstack([start + basis @ p.skip, np.zeros_like(p.last), p.last])
    return dataclasses.replace(base, layers=layers, readout=readout)


def _rounds(p: _Parameters, task: _Task, n: int, rng: np.random.Generator) -> Iterator[Any]:
    """Before each round: the held-out loss, and the parameters, excess rates and training forms."""
    vector = np.concatenate([each.ravel() for each in p])
    shapes = jax.eval_shape(_optimizer().init, vector)
    state = (vector, vector, jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
    state, p = jax.device_put((state, p), task.training.sharding)
    for k in range(MOST_ROUNDS):
        mass, energy, chances = _survey(p, task)
        forms = Forms(np.asarray(mass, float), np.asarray(energy, float))
        own, unseen = ritz_rates(forms).clip(1e-300)
        scores = discounted(variational_score(own, None), variational_score(unseen, None), 0.5)
        yield -scores[:n].sum(), (p, (unseen / own).clip(1), forms.part(0))
        shift, draws = own[0] / 20, rng.random((ROUND, MINIBATCH)).astype(chances.dtype)
        signs = rng.choice([-1.0, 1.0], (*draws.shape, len(own)))
        # The learning rate starts low, so that the early rounds show where overfitting begins.
        scale = np.array(1.5 ** (k - 4) if k < 4 else 0.88 ** (k - 4))
        settings = _single((signs, ritz(forms.part(0), shift)[1][1:, 1:], shift, scale))
        state, p = _train(state, p, task, chances, _Round(draws, *settings))
