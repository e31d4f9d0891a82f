"""How the small network is trained: rounds of Adam, each after a survey of all rows.

The values and slopes of its inputs are evaluated once. The steps are in single precision, whose
rounding is far below their noise. The finished network is judged in the working precision.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..._samples.ito import Batch, Dynamics
from ..._tensor.compilation import compiled
from ..._validation.forms import Forms, ritz
from ..._validation.score import discounted, ritz_rates, variational_score
from ..settings import LEARNING_RATE, MINIBATCH, MOST_ROUNDS, ROUND, WEIGHT_DECAY
from .sums import Terms


class Parameters(NamedTuple):
    first: Float[Any, "groups inputs h"]
    second: Float[Any, "1+groups*h h"]
    last: Float[Any, "h k"]
    skip: Float[Any, "groups inputs k"]


class _Rows(NamedTuple):
    """Samples, with the value and the slope of each term."""

    batch: Batch
    values: Float[jax.Array, "*b q"]
    slopes: Float[jax.Array, "*b q"]


class Task(NamedTuple):
    """What stays fixed. A group of first units reads its `basis`, the slowest sums of some terms.

    The outputs are added to the sums `start`.
    """

    terms: Terms
    rows: _Rows
    basis: Float[Any, "groups q inputs"]
    start: Float[Any, "q k"]
    dynamics: Dynamics
    training: Float[jax.Array, "batches b"]  # The weights, which are zero on the held-out fold.


def single(tree: Any) -> Any:
    return jax.tree.map(lambda array: array.astype(np.float32), tree)


@compiled()
def evaluated(terms: Terms, batches: tuple[Batch, ...]) -> _Rows:
    stacked = jax.tree.map(lambda *pieces: jnp.stack(pieces), *batches)
    found = jax.lax.map(lambda x: single(jax.vmap(terms.with_slopes)(x)), stacked.x)
    return _Rows(stacked._replace(noise=single(stacked.noise)), *found)


def on_terms(p: Parameters, basis: Any, start: Any) -> tuple[Any, Any]:
    """The weights with which the first units, and the outputs, read the terms themselves."""
    first = (basis @ p.first).swapaxes(0, 1).reshape(len(start), -1)
    return first, start + (basis @ p.skip).sum(axis=0)


def _outputs(
    p: Parameters, task: Task, rows: _Rows, mixtures: Float[jax.Array, "c b k"]
) -> tuple[Float[jax.Array, "b k"], Float[jax.Array, "b c c"]]:
    """The outputs, and ½∇fᵀa∇g for each pair of c combinations of them."""

    def network(z: jax.Array) -> jax.Array:
        first, skip = on_terms(p, task.basis, task.start)
        return z @ skip + jnp.tanh(p.second[:1] + jnp.tanh(z @ first) @ p.second[1:]) @ p.last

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
        n_steps: how many of the steps are taken.
        draws, signs: random numbers, which pick each minibatch and mix the functions at its rows.
        functions: the eigenfunctions among the outputs, with E + shift·M = 1.
        importance: of each. Fast functions would otherwise take most of the units.
        scale: multiplies the learning rate.
    """

    n_steps: Any
    draws: Float[Any, "steps b"]
    signs: Float[Any, "steps b k"]
    functions: Float[Any, "k k"]
    importance: Float[Any, "k"]
    shift: Any
    scale: Any


def _loss(p: Parameters, task: Task, rows: _Rows, signs: jax.Array, given: _Round) -> jax.Array:
    """Σ importance·(E + shift·M − log M) over the round's functions.

    In the logarithm, each counts only with the variance that the slower ones leave it. The least
    value is then Σ importance·log(rate + shift), up to a constant. Each row differentiates one sum
    of the functions with random signs, which gives Σ importance·E on average.

    In M the outputs' Mahalanobis norm is capped at three standard deviations. Otherwise the network
    learns a few rare samples by heart, and claims that they never change.
    """
    mixtures = signs @ (given.functions * jnp.sqrt(given.importance)[None]).T
    outputs, energies = _outputs(p, task, rows, mixtures[None])
    weights = rows.batch.weights

    def covariance(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        outputs = outputs - (weights @ outputs)[None]
        return outputs, outputs.T @ (weights[:, None] * outputs)

    outputs, mass = covariance(outputs)
    norms = ((outputs @ _inverse(mass)) * outputs).mean(axis=1, keepdims=True)
    mass = covariance(outputs / jnp.sqrt(1 + norms / 9))[1]
    mass = given.functions.T @ mass @ given.functions
    own = jnp.linalg.cholesky(mass * (1 + 1e-4 * jnp.eye(len(mass), dtype=mass.dtype))).diagonal()
    variances = given.importance @ (given.shift * mass.diagonal() - 2 * jnp.log(own))
    return single(weights @ energies[:, 0, 0]) + variances


def _optimizer() -> Any:
    import optax  # It is slow to import.

    return optax.adamw(LEARNING_RATE, b2=0.99, weight_decay=WEIGHT_DECAY)


def _survey(p: Parameters, task: Task) -> Any:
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


def _train(state: Any, like: Parameters, task: Task, chances: jax.Array, given: _Round) -> Any:
    """One round of Adam. `state` has the parameters as a vector, their average, and the moments."""
    optimizer, unravel = _optimizer(), ravel_pytree(like)[1]
    cumulative = jnp.cumsum(chances)
    picks = jnp.searchsorted(cumulative, given.draws * cumulative[-1])

    def step(k: jax.Array, state: Any) -> Any:
        (parameters, average, moments), drawn, signs = state, picks[k], given.signs[k]
        place = jnp.divmod(drawn, task.training.shape[1])
        shares = task.training[place] / chances[drawn].clip(1e-30)
        rows = jax.tree.map(lambda column: column[place], task.rows)
        rows = rows._replace(batch=rows.batch._replace(weights=single(shares / shares.sum())))
        gradient = jax.grad(lambda p: _loss(unravel(p), task, rows, signs, given))(parameters)
        gradient = jnp.nan_to_num(gradient / jnp.maximum(1, jnp.linalg.norm(gradient) / 10))
        update, moments = optimizer.update(gradient, moments, parameters)
        average = parameters + 0.97 * (average - parameters)
        return parameters + given.scale * update, average, moments

    state = jax.lax.fori_loop(0, given.n_steps, step, state)
    return state, unravel(state[1])


class _Progress(NamedTuple):
    """The optimiser's state, the averaged parameters, and their `_survey`."""

    state: Any
    p: Parameters
    mass: Any
    energy: Any
    chances: Any

    @property
    def forms(self) -> Forms:
        return Forms(np.asarray(self.mass, float), np.asarray(self.energy, float))


@compiled()
def _advance(state: Any, p: Parameters, chances: Any, task: Task, given: _Round) -> _Progress:
    state, p = _train(state, p, task, chances, given)
    return _Progress(state, p, *_survey(p, task))


def _begin(p: Parameters, task: Task) -> _Progress:
    """A round of no steps, which surveys these parameters."""
    vector, k = np.concatenate([each.ravel() for each in p]), p.last.shape[1]
    shapes = jax.eval_shape(_optimizer().init, vector)
    state = (vector, vector, jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))
    chances = np.ones(task.training.size, task.training.dtype)
    draws = np.zeros((ROUND, MINIBATCH), chances.dtype)
    blanks = (np.zeros(shape, np.float32) for shape in ((*draws.shape, k), (k, k), k, (), ()))
    placed = jax.device_put((state, p, chances), task.training.sharding)
    return _advance(*placed, task, _Round(np.int32(0), draws, *blanks))


def luck_of_fold(p: Parameters, task: Task) -> Float[np.ndarray, "k"]:
    """The factor by which the held-out fold flatters the rates of outputs that it has not chosen.

    A fold with few samples on a barrier would hide that much overfitting.
    """
    own, unseen = ritz_rates(_begin(p, task).forms).clip(1e-300)
    return (own / unseen).clip(1, 1e100)


def rounds(
    p: Parameters, task: Task, luck: Float[np.ndarray, "k"], n: int, rng: np.random.Generator
) -> Iterator[Any]:
    """Before each round: the held-out loss, and the parameters, excess rates and training forms."""
    progress = _begin(p, task)
    for k in range(MOST_ROUNDS):
        (state, p, *_, chances), forms = progress, progress.forms
        own, unseen = ritz_rates(forms).clip(1e-300) * np.array([np.ones_like(luck), luck])
        scores = discounted(variational_score(own, None), variational_score(unseen, None), 0.5)
        yield -scores[:n].sum(), (p, (unseen / own).clip(1), forms.part(0))
        shift, draws = own[0] / 20, rng.random((ROUND, MINIBATCH)).astype(chances.dtype)
        signs = rng.choice([-1.0, 1.0], (*draws.shape, len(own)))
        # The learning rate starts low, so that the early rounds show where overfitting begins.
        scale = np.array(1.5 ** (k - 4) if k < 4 else 0.88 ** (k - 4))
        importance = np.sqrt(own[0] / own)
        settings = single((signs, ritz(forms.part(0), shift)[1][1:, 1:], importance, shift, scale))
        progress = _advance(state, p, chances, task, _Round(np.int32(ROUND), draws, *settings))
