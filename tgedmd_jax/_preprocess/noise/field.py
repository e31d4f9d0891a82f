"""A covariance that depends on the state: a small network, fitted by Gaussian likelihood.

The whitened move over k frames, over √k, has a mean μ_k(x) and the precision U_kᵀU_k, where U_k(x)
is triangular. So the covariance is positive at any x. The entries of U_k, and the logarithms of its
diagonal, are parabolas through k = 1, 2 and 3, and a comes from k = 0.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._tensor.arrays import working_dtype
from ..._tensor.compilation import compiled
from ..._tensor.whitening import regress
from ..._validation.errors import error_of_mean
from ..._validation.stopping import best_round
from ..features import Periods, embed_periodic, slow_directions
from .increments import Increments

_WIDTH = 32
_MOST_COUPLINGS = 2**13  # Entries of the matrices that make up the off-diagonal part of U.
_BATCH, _STEPS, _MOST_ROUNDS, _PATIENCE = 512, 100, 40, 5
_FEWEST_ROWS, _MOST_JUDGED = 1000, 2**15
_HELD_OUT = 4  # One block in so many.
_SIGNIFICANT = 2.5  # Standard errors.
_SPARSITY = 1e-3  # On each input's weights, so that inputs which do not matter drop out.
_AVERAGING = 0.02


class _Network(NamedTuple):
    """Each layer's last row is its bias."""

    first: Any
    second: Any
    means: Any
    diagonal: Any
    mixing: Any
    couplings: Float[Any, "q r r"]

    def hidden(self, inputs: Float[jax.Array, "b e"]) -> Float[jax.Array, "b width"]:
        return jnp.tanh(_affine(self.second, jnp.tanh(_affine(self.first, inputs))))

    def factors(self, hidden: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
        """For moves over k frames: the log-variances, and how much of each coupling U has."""
        # Orthogonal over k = 1, 2, 3. In plain powers of k, descent would hardly find the bend.
        powers = np.array([1, k - 2, ((k - 2) ** 2 - 2 / 3) / 2], np.float32)
        logs, amounts = (_affine(layer @ powers, hidden) for layer in (self.diagonal, self.mixing))
        return logs, amounts

    def misfit(self, hidden: jax.Array, k: int, moves: jax.Array) -> Float[jax.Array, "b"]:
        """Minus the log-likelihood of centred moves."""
        logs, amounts = self.factors(hidden, k)
        coupled = jnp.einsum("qij,bj->bqi", jnp.tril(self.couplings, -1), moves)
        innovations = moves + (amounts[:, :, None] * coupled).sum(axis=1)
        return (innovations**2 * jnp.exp(-logs) + logs).sum(axis=1) / 2

    def root(self, inputs: Float[jax.Array, "e"]) -> Float[jax.Array, "r r"]:
        """The inverse of U_0."""
        logs, amounts = (part[0] for part in self.factors(self.hidden(inputs[None]), 0))
        coupling = jnp.tril(jnp.tensordot(amounts, self.couplings, 1), -1)
        # By hand, because LAPACK's batched solver can deadlock when threads call it side by side.
        return jax.lax.fori_loop(
            1,
            len(logs) if len(amounts) else 1,
            lambda i, root: root.at[i].add(-coupling[i] @ root),
            jnp.diag(jnp.exp(logs / 2)),
        )


def _affine(layer: jax.Array, rows: jax.Array) -> jax.Array:
    return rows @ layer[:-1] + layer[-1:]


class CovarianceField(eqx.Module):
    """a(x), as a function of one state."""

    network: _Network
    center: Float[np.ndarray, "e"]
    scale: Float[np.ndarray, "e"]
    loadings: Float[np.ndarray, "d r"]
    periods: Periods = eqx.field(static=True)

    def __call__(self, x: Any) -> Float[jax.Array, "d d"]:
        x = jnp.asarray(x, working_dtype()).reshape(1, len(self.periods))
        inputs = (embed_periodic(x, self.periods)[0] - self.center) / self.scale
        factor = jnp.matmul(self.loadings, self.network.root(inputs))
        return factor @ factor.T

    @staticmethod
    def from_leaves(leaves: Sequence[np.ndarray], periods: Periods) -> "CovarianceField":
        """The field whose `jax.tree.leaves` these are."""
        *layers, center, scale, loadings = leaves
        return CovarianceField(_Network(*layers), center, scale, loadings, periods)


def fit_covariance_field(
    increments: Increments,
    white: Float[np.ndarray, "3 b r"],
    loadings: Float[np.ndarray, "d r"],
    periods: Periods,
    key: jax.Array | None,
) -> tuple[CovarianceField | None, Float[np.ndarray, "r"]]:
    """The field, or None if held-out blocks do not show that it beats a constant; and by how much
    its step from one frame to none differs between states, in each log-variance.
    """
    constant = None, np.zeros(white.shape[2])
    if len(increments.x) < _FEWEST_ROWS:
        return constant
    inputs = embed_periodic(increments.x, periods)
    emphasis = _emphasis(inputs, embed_periodic(increments.x + increments.moves[2], periods))
    center, scale = inputs.mean(axis=0), inputs.std(axis=0)
    scale = np.where(scale > 1e-12 * np.abs(center), scale, 1)
    inputs = (inputs - center) / scale
    mass = inputs.T @ inputs
    centred = np.stack([moves - inputs @ regress(mass, inputs.T @ moves) for moves in white])

    rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.bits(key, (4,))))
    is_held = increments.blocks % _HELD_OUT == 1
    rounds = _rounds(inputs, centred, emphasis, is_held, rng)
    network = jax.tree.map(np.asarray, best_round(rounds, _PATIENCE))
    held = np.flatnonzero(is_held)
    gains, steps = _judge(network, inputs[held], white[:2, held])
    sums = np.bincount(increments.blocks[held] // _HELD_OUT, emphasis[held] * gains)
    # One far excursion can give a block a huge gain, whose variance would hide all the others.
    sums = sums.clip(max=np.quantile(sums, 0.75))
    if not sums.mean() > _SIGNIFICANT * error_of_mean(sums):
        return constant
    steps = steps - np.average(steps, axis=0, weights=emphasis[held])
    spread = np.sqrt(np.average(steps**2, axis=0, weights=emphasis[held]))
    return CovarianceField(network, center, scale, loadings, periods), spread


def _emphasis(inputs: np.ndarray, later: np.ndarray) -> Float[np.ndarray, "b"]:
    """More weight where the slowest variable is seldom seen: a on a barrier sets the slow rate."""
    slow = (inputs @ slow_directions(inputs, later, 1)).sum(axis=1)
    low, high = np.quantile(slow, [0.02, 0.98])
    cells = np.searchsorted(np.linspace(low, high, 24), slow)
    weights = (np.bincount(cells)[cells] + 20.0) ** -0.5
    return weights / weights.mean()


def _start(n_inputs: int, rank: int, rng: np.random.Generator) -> _Network:
    """A network that gives the identity everywhere."""
    q = min(_WIDTH // 2, rank * (rank - 1) // 2, _MOST_COUPLINGS // rank**2)
    layers = _Network(
        rng.normal(size=(n_inputs + 1, _WIDTH)) / np.sqrt(n_inputs),
        rng.normal(size=(_WIDTH + 1, _WIDTH)) / np.sqrt(_WIDTH),
        np.zeros((_WIDTH + 1, 3 * rank)),
        np.zeros((_WIDTH + 1, rank, 3)),
        np.zeros((_WIDTH + 1, q, 3)),
        rng.normal(size=(q, rank, rank)) / rank,
    )
    return jax.tree.map(lambda layer: layer.astype(np.float32), layers)


def _optimizer() -> Any:
    import optax  # It takes most of a second to load, which only training should pay.

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1e-2))


def _rounds(
    inputs: np.ndarray,
    moves: np.ndarray,
    emphasis: np.ndarray,
    is_held: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[float, _Network]]:
    """After each round of Adam: the held-out loss, and the running mean of the parameters."""
    rows = np.hstack([inputs, *moves], dtype=np.float32)
    held = np.flatnonzero(is_held)
    held = held[:: -(-len(held) // _MOST_JUDGED)]
    own = np.cumsum(emphasis * ~is_held)
    start = _start(inputs.shape[1], moves.shape[2], rng)
    state = (start, start, _optimizer().init(start))
    for _ in range(_MOST_ROUNDS):
        drawn = np.searchsorted(own, own[-1] * rng.random((_STEPS, _BATCH)), side="right")
        state = _descend(state, rows[drawn])
        yield float(emphasis[held] @ np.asarray(_losses(state[1], rows[held]))), state[1]


@compiled()
def _losses(network: _Network, rows: Float[jax.Array, "b columns"]) -> Float[jax.Array, "b"]:
    n_inputs = len(network.first) - 1
    hidden = network.hidden(rows[:, :n_inputs])
    moves = jnp.split(rows[:, n_inputs:] - _affine(network.means, hidden), 3, axis=1)
    return jnp.stack([network.misfit(hidden, k, move) for k, move in enumerate(moves, 1)]).sum(0)


@compiled()
def _descend(state: Any, batches: Float[jax.Array, "steps b columns"]) -> Any:
    import optax

    def loss(network: _Network, rows: jax.Array) -> jax.Array:
        sizes = jnp.sqrt((network.first[:-1] ** 2).sum(axis=1) + 1e-8)
        return _losses(network, rows).mean() + _SPARSITY * sizes.sum()

    def step(state: Any, rows: jax.Array) -> tuple[Any, None]:
        network, mean, moments = state
        updates, moments = _optimizer().update(jax.grad(loss)(network, rows), moments)
        network = optax.apply_updates(network, updates)
        return (network, optax.incremental_update(network, mean, _AVERAGING), moments), None

    return jax.lax.scan(step, state, batches)[0]


def _judge(
    network: _Network, inputs: np.ndarray, white: Float[np.ndarray, "2 b r"]
) -> tuple[Float[np.ndarray, "b"], Float[np.ndarray, "b r"]]:
    """How much likelier each row is under the field than under its mean; and the step to k = 0.

    The log-likelihood is linear in the moves' products. So twice that of one frame, less that of
    two, judges a at no spacing, and a drift that depends on the state wins nothing.
    """
    rank = white.shape[2]
    few = inputs[:: -(-len(inputs) * rank**2 // 2**21)]
    found = _evaluate(network, few, inputs, white)
    roots, field, steps = (np.asarray(part, float) for part in found)
    mean = np.einsum("bij,bkj->ik", roots, roots, optimize=True) / len(roots)
    squares = ((white @ np.linalg.inv(mean)) * white).sum(axis=2)
    return (2 * squares[0] - squares[1] + np.linalg.slogdet(mean)[1]) / 2 - field, steps


@compiled()
def _evaluate(network: _Network, few: jax.Array, inputs: jax.Array, white: jax.Array) -> Any:
    hidden = network.hidden(inputs)
    one, two = (network.misfit(hidden, 0, moves) for moves in white)
    steps = network.factors(hidden, 0)[0] - network.factors(hidden, 1)[0]
    return jax.vmap(network.root)(few), 2 * one - two, steps
