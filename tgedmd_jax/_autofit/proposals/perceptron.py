"""Slow variables from a small neural network, for a barrier that is bent or collective."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from ..._basis.network import Network, Ridges
from ..._samples.batches import host_batches
from ..._samples.ito import Batch, Dynamics, value_and_jacobian
from ..._samples.samples import sample_columns, shared_dynamics
from ..._tensor.arrays import pad_to, placed, working_dtype
from ..._tensor.compilation import compiled
from ..._tensor.whitening import EIGH_FLOOR
from ..._validation.forms import Forms, eigenbasis
from ..._validation.score import discounted, ritz_rates, variational_score
from ..._validation.stopping import best_round
from ..settings import HIDDEN_UNITS, LEARNING_RATE, MINIBATCH, MOST_ROUNDS, ROUND
from ..splits import Splits
from .steps import with_readout
from .sums import Sums

_CHUNK, _MOST_INPUTS = 512, 192


class _Parameters(NamedTuple):
    first: Float[Any, "inputs h"]
    second: Float[Any, "1+h h"]
    last: Float[Any, "h k"]
    skip: Float[Any, "inputs k"]


class _Task(NamedTuple):
    """What stays fixed. The network reads `basis`, the slowest sums of some terms of `base`.

    Its outputs are added to the sums `start`.
    """

    base: Network
    basis: Float[jax.Array, "q inputs"]
    start: Float[jax.Array, "q k"]
    dynamics: Dynamics
    rows: Batch
    training: Float[jax.Array, "m"]  # The weights, which are zero on the held-out fold.


def _network(p: _Parameters, task: _Task) -> Network:
    q, h = len(task.basis), p.first.shape[1]
    second = jnp.vstack([p.second[:1], jnp.zeros((q - 1, h)), p.second[1:]])
    layers = (*task.base.layers, Ridges(task.basis @ p.first), Ridges(second))
    readout = jnp.vstack([task.start + task.basis @ p.skip, jnp.zeros_like(p.last), p.last])
    return dataclasses.replace(task.base, layers=layers, readout=readout)


def _rows(network: Network, dynamics: Dynamics, batch: Batch) -> tuple[jax.Array, jax.Array]:
    """The outputs, and ½∇fᵀa∇g for each pair of them."""

    def at(row: Batch) -> tuple[jax.Array, jax.Array]:
        values, jacobian = value_and_jacobian(network, row.x)
        return values, dynamics.at(row, None)[1].through(jacobian).covariance() / 2

    return jax.vmap(at)(batch)


def _inverse(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.inv(matrix * (1 + 1e-4 * jnp.eye(len(matrix))))


def _loss(p: _Parameters, task: _Task, batch: Batch, shift: jax.Array) -> jax.Array:
    """It has the gradient of Σ log(rate + shift), which is log det(E + shift·M) − log det M.

    In M the outputs' Mahalanobis norm is capped at three standard deviations. Otherwise the network
    learns a few rare samples by heart, and claims that they never change.
    """
    outputs, energies = _rows(_network(p, task), task.dynamics, batch)

    def covariance(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        outputs = outputs - (batch.weights @ outputs)[None]
        return outputs, outputs.T @ (batch.weights[:, None] * outputs)

    outputs, mass = covariance(outputs)
    norms = ((outputs @ _inverse(mass)) * outputs).mean(axis=1, keepdims=True)
    mass = covariance(outputs / jnp.sqrt(1 + norms / 9))[1]
    cost = jnp.tensordot(batch.weights, energies, 1) + shift * mass
    weights = jax.lax.stop_gradient((_inverse(cost), _inverse(mass)))
    return (weights[0] * cost - weights[1] * mass).sum()


def _optimizer() -> Any:
    import optax  # It is slow to import.

    return optax.adamw(LEARNING_RATE, b2=0.99, weight_decay=0.3)


@compiled()
def _survey(p: _Parameters, task: _Task) -> Any:
    """The forms of 1 and the outputs in training and held out; each row's chance; and the shift.

    Half of a minibatch is drawn by weight, and half by the rows' share in the Dirichlet form.
    Drawn evenly, it would seldom have a sample on a barrier.
    """
    network = _network(p, task)
    chunks = jax.tree.map(lambda rows: rows.reshape(-1, _CHUNK, *rows.shape[1:]), task.rows)
    found = jax.lax.map(lambda batch: _rows(network, task.dynamics, batch), chunks)
    outputs, energies = (each.reshape(-1, *each.shape[2:]) for each in found)
    weights = jnp.stack([task.training, task.rows.weights - task.training])
    weights /= weights.sum(axis=1, keepdims=True)
    values = jnp.pad(outputs, ((0, 0), (1, 0)), constant_values=1)
    mass = (weights[:, None] * values.T[None]) @ values
    energy = jnp.tensordot(weights, energies, 1)
    shares = weights[0] * jnp.tensordot(energies, _inverse(energy[0]), 2)
    return mass, jnp.pad(energy, ((0, 0), (1, 0), (1, 0))), weights[0] + shares / shares.sum()


@compiled()
def _train(
    state: Any,
    like: _Parameters,
    task: _Task,
    chances: jax.Array,
    draws: jax.Array,
    shift: Any,
    scale: Any,
) -> Any:
    """One round of Adam. `state` has the parameters as a vector, their average, and the moments."""
    optimizer, unravel = _optimizer(), ravel_pytree(like)[1]
    cumulative = jnp.cumsum(chances)

    def step(state: Any, drawn: jax.Array) -> Any:
        parameters, average, moments = state
        shares = task.training[drawn] / chances[drawn].clip(1e-30)
        batch = jax.tree.map(lambda rows: rows[drawn], task.rows)
        batch = batch._replace(weights=shares / shares.sum())
        gradient = jax.grad(lambda p: _loss(unravel(p), task, batch, shift))(parameters)
        gradient = jnp.nan_to_num(gradient / jnp.maximum(1, jnp.linalg.norm(gradient) / 10))
        update, moments = optimizer.update(gradient, moments, parameters)
        average = parameters + 0.97 * (average - parameters)
        return (parameters + scale * update, average, moments), None

    state = jax.lax.scan(step, state, jnp.searchsorted(cumulative, draws * cumulative[-1]))[0]
    return state, unravel(state[1])


def perceptron(
    splits: Splits,
    sums: Sums,
    read: Bool[np.ndarray, "d"],
    count: int,
    n: int,
    ridge: float,
    rng: np.random.Generator,
    near: Bool[np.ndarray, "d"] | None = None,
) -> tuple[Network, Float[np.ndarray, "k"]]:
    """`count` outputs that start as the slowest sums, and are trained without the first fold.

    The round whose slowest n are best on that fold is returned, with the factor by which each of
    its rates is higher there than in training.

    If the terms of the coordinates `read` are too many, the inputs are their slowest sums and the
    terms of the coordinates `near`. Those may be fast, and still shape a step.
    """
    samples = splits.samples
    first = sums.slowest(sums.terms.reading(np.ones_like(read)), count, ridge, 0)[:, 1:]
    used = sums.terms.reading(read)
    basis = sums.slowest(used, _MOST_INPUTS, ridge, 0)
    if near is not None and len(used) > 1 + _MOST_INPUTS:
        own = sums.slowest(sums.terms.reading(near), _MOST_INPUTS // 2, ridge, 0)[:, 1:]
        basis = np.c_[basis[:, : 1 + _MOST_INPUTS - own.shape[1]], own]
    rates, count = sums.forms.of(basis).energy.diagonal().clip(1e-300), first.shape[1]
    # An input counts as much as it is slow, whatever the units and axes of the coordinates.
    sizes = np.sqrt(rates[: 1 + count].max() / rates.clip(rates[: 1 + count].max()))
    inputs, h = min(sums.terms.size, 1 + _MOST_INPUTS), HIDDEN_UNITS
    rows = next(host_batches(sample_columns(samples), _CHUNK * -(-len(samples) // _CHUNK)))
    training = rows.weights * np.asarray(pad_to(splits.owners > 0, rows.weights.shape))
    basis = pad_to(basis * sizes, (len(basis), inputs))
    basis, first, rows, training = placed((basis, first / 2, rows, training))
    task = _Task(sums.terms.network, basis, first, shared_dynamics(samples), rows, training)
    spreads = np.r_[0.5, np.full(inputs - 1, 1 / np.linalg.norm(sizes))]
    start = _Parameters(
        rng.normal(size=(inputs, h)) * spreads[:, None],
        rng.normal(size=(1 + h, h)) / h**0.5,
        0.1 * rng.normal(size=(h, count)) / h**0.5,
        np.zeros((inputs, count)),
    )
    start = jax.tree.map(lambda array: array.astype(working_dtype()), start)
    p, excess, forms = best_round(_rounds(start, task, n, rng), 4, 0.004 * n, fewest=7)
    network, turn = _finished(p, task), eigenbasis(forms, EIGH_FLOOR)[1][:, 1:]
    outputs = np.c_[np.eye(len(network.readout), 1), np.asarray(network.readout, float)]
    return with_readout(network, outputs @ turn), excess


def _rounds(p: _Parameters, task: _Task, n: int, rng: np.random.Generator) -> Iterator[Any]:
    """Before each round: the held-out loss, and the parameters, excess rates and training forms."""
    vector = np.concatenate([each.ravel() for each in p])
    shapes = jax.eval_shape(_optimizer().init, vector)
    state = (vector, vector, jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
    for k in range(MOST_ROUNDS):
        mass, energy, chances = _survey(p, task)
        forms = Forms(np.asarray(mass, float), np.asarray(energy, float))
        own, unseen = ritz_rates(forms).clip(1e-300)
        scores = discounted(variational_score(own, None), variational_score(unseen, None), 0.5)
        yield -scores[:n].sum(), (p, (unseen / own).clip(1), forms.part(0))
        # The learning rate starts low, so that the early rounds show where overfitting begins.
        scale = 1.5 ** (k - 4) if k < 4 else 0.88 ** (k - 4)
        settings = (rng.random((ROUND, MINIBATCH)), own[0] / 20, scale)
        settings = (np.asarray(each, vector.dtype) for each in settings)
        state, p = _train(state, p, task, chances, *settings)


_finished = compiled()(_network)
