"""The per-sample work of a sweep, on one batch that holds equally many rows of every fold.

The local functions at a mode are all products left ⊗ mode ⊗ right. The two environments are
the contractions of the cores on either side.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._basis.traced import Points
from ..._generator.contraction import extension
from ..._generator.dirichlet import dirichlet_metric, energy_matrices, half_flux, mode_energy
from ..._tensor import blocks
from ..._tensor.compilation import compiled
from ..._tensor.factors import outer_rows
from ..._tensor.symmetric import pair_products, upper_triangles

N_FOLDS = 10
TRAINING, HELD_OUT = slice(0, 8), slice(8, N_FOLDS)


class Environment(NamedTuple):
    """r functions of the modes on one side of a bond. One of `energy` and `gradient` is None.

    Where no noise couples two modes, ½∇fᵀa∇g at each sample is all that a sweep needs, and the cost
    of a step does not grow with the number of variables. For pairs of frames, `gradient` is the one
    channel of increments.
    """

    value: Float[Any, "b r"]
    energy: Float[Any, "b r r"] | None
    gradient: Float[Any, "b D r"] | None


class ModeRows(NamedTuple):
    """A mode's jet on a batch, and the variables that it reads."""

    jet: Float[jax.Array, "b rows n"]
    columns: Int[jax.Array, "rows-1"]


def by_fold(rows: jax.Array, folds: int = N_FOLDS) -> jax.Array:
    """The batch with a leading axis over folds."""
    return rows.reshape(folds, -1, *rows.shape[1:])


def fold_sums(left: jax.Array, right: jax.Array, folds: int = N_FOLDS) -> jax.Array:
    """leftᵀ·right over the rows of each fold."""
    left, right = (by_fold(rows.reshape(len(rows), -1), folds) for rows in (left, right))
    return left.mT @ right


_training_sums = functools.partial(fold_sums, folds=TRAINING.stop)


def _triple_sums(*factors: Float[jax.Array, "b _"]) -> Float[jax.Array, "folds i j k"]:
    """Each training fold's sums of all products of three columns, one from each factor.

    Only the products of the two narrowest factors are formed for each row.
    """
    order = np.argsort([each.shape[1] for each in factors], kind="stable")
    first, second, widest = (factors[k] for k in order)
    sums = _training_sums(outer_rows(first, second), widest)
    sums = sums.reshape(-1, first.shape[1], second.shape[1], widest.shape[1])
    return sums.transpose(0, *(1 + np.argsort(order)).tolist())


def _energy(env: Environment, points: Points) -> jax.Array:
    if env.gradient is None:
        return jnp.asarray(env.energy)
    return energy_matrices(points.covariance, env.gradient)


def _own_sums(value: jax.Array, energy: jax.Array, points: Points) -> tuple[jax.Array, jax.Array]:
    weights = points.weights[:, None]
    mass = fold_sums(value * weights, value)
    return mass, fold_sums(weights, energy).reshape(mass.shape)


@compiled()
def mode_sums(mode: ModeRows, points: Points) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each fold's mass, energy and means of one mode's functions."""
    psi = mode.jet[:, 0]
    return *_own_sums(psi, mode_energy(points, *mode), points), fold_sums(points.weights, psi)


@compiled()
def local_sums(
    left: Environment, mode: ModeRows, right: Environment, points: Points
) -> dict[str, Any]:
    """Each training fold's forms of the local functions, by blocks that are symmetric thrice."""
    count, rows = len(points.y) // N_FOLDS * TRAINING.stop, (left, mode.jet, right, points)
    left, jet, right, points = jax.tree.map(lambda array: array[:count], rows)
    weights, psi, mode = points.weights[:, None], jet[:, 0], mode._replace(jet=jet)
    first, middle, last = (pair_products(rows) for rows in (left.value, psi, right.value))
    both = outer_rows(first * weights, middle)
    rough = outer_rows(upper_triangles(_energy(left, points)) * weights, middle)
    rough += outer_rows(first * weights, upper_triangles(mode_energy(points, *mode)))
    energy = _training_sums(rough, last) + _training_sums(
        both, upper_triangles(_energy(right, points))
    )
    sums = {"mass": _training_sums(both, last), "energy": energy}
    if left.gradient is None or right.gradient is None:
        return sums

    # The terms in which the two derivatives fall on different factors.
    fluxes = [half_flux(points.covariance, each) for each in (left.gradient, right.gradient)]
    sides = (("left", left, fluxes[0], last), ("right", right, fluxes[1], first))
    for name, env, own, other in sides:
        crossed = (own[:, mode.columns].mT @ mode.jet[:, 1:]).reshape(len(psi), -1)
        sums[name] = _triple_sums(crossed * weights, outer_rows(env.value, psi), other)
    crossed = (fluxes[0].mT @ right.gradient).reshape(len(psi), -1)
    plain = outer_rows(left.value, right.value)
    sums["across"] = _triple_sums(crossed * weights, middle, plain)
    return sums


@compiled()
def lagged_local_sums(
    left: Environment, mode: ModeRows, right: Environment, points: Points
) -> tuple[jax.Array, jax.Array]:
    """Each training fold's forms of the local functions, for pairs of frames.

    Increments obey no product rule that would split the sums, so the local functions are formed.
    """
    count, rows = len(points.y) // N_FOLDS * TRAINING.stop, (left, mode.jet, right, points)
    left, jet, right, points = jax.tree.map(lambda array: array[:count], rows)
    first = (left.value, jet[:, 0], right.value)
    assert left.gradient is not None and right.gradient is not None
    changes = (left.gradient[:, 0], jet[:, 1], right.gradient[:, 0])
    value = functools.reduce(outer_rows, first)
    change = functools.reduce(outer_rows, map(jnp.add, first, changes)) - value
    mass = _training_sums(value * points.weights[:, None], value)
    return mass, _training_sums(change * dirichlet_metric(points), change)


@compiled()
def extend(
    core: Float[jax.Array, "r n s"], env: Environment, mode: ModeRows, points: Points
) -> tuple[tuple[jax.Array, jax.Array], Environment]:
    """Each fold's mass and energy of the environment one core longer, and that environment."""
    if env.gradient is None:
        opened = blocks.fan_out(core, env.value, mode.jet)
        transfer = jnp.tensordot(mode.jet[:, 0], core, (1, 1))
        own = energy_matrices(points.covariance[:, mode.columns], opened[:, 1:])
        new = Environment(opened[:, 0], transfer.mT @ _energy(env, points) @ transfer + own, None)
    else:
        value, gradient = extension(core, env.value, env.gradient, *mode, points)
        new = Environment(value, None, gradient)
    return _own_sums(new.value, _energy(new, points), points), new
