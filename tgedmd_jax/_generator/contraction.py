"""The values, gradients and generator of the functions Ψ·U on a batch, for given cores U.

A "jet" stacks a mode's values and derivatives (see `mode_jet`). A "channel" is one derivative of
the partial product, which is carried from mode to mode.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._basis.traced import Points, TracedBasis, mode_jet, mode_values
from .._tensor import blocks, rows
from .._tensor.arrays import Array, to_host_if_cpu
from .._tensor.compilation import compiled
from .._tensor.costs import runs_of_cores

Cores = Sequence[Array]
Reads = tuple[tuple[int, ...], ...]


def jets_of(basis: TracedBasis, points: Points) -> list[jax.Array]:
    return [mode_jet(mode, points) for mode in basis.modes]


def _full_rows(like: Array, value: float, *shape: int) -> np.ndarray:
    return np.full((len(like), *shape), value, like.dtype)


def values(basis: TracedBasis, cores: Cores, y: Float[Array, "b D"]) -> Float[Array, "b r"]:
    """The values of Ψ·U, over as many modes as there are cores."""
    value = _full_rows(y, 1, 1)
    for mode, core in zip(basis.modes, cores, strict=False):
        value = rows.times_core(core, value, mode_values(mode, y))
    return value


def value_width(basis: TracedBasis, cores: Cores) -> int:
    """Roughly how many numbers each sample occupies in `values`."""
    return basis.dim + 2 * max(r * n + s for r, n, s in (core.shape for core in cores))


def forward_contraction(
    reads: Reads, cores: Cores
) -> Callable[[Sequence[jax.Array]], tuple[jax.Array, jax.Array]]:
    """The map from the modes' jets to Ψ·U and ∇Ψ·U. Work on the cores alone is done once, here."""
    channels = itertools.accumulate((max(read) + 1 for read in reads), max, initial=0)
    runs = runs_of_cores(tuple(core.shape for core in cores), tuple(channels))
    steps = [blocks.gradient_step(cores[run], sum(reads[run], ())) for run in runs]

    def contract(jets: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = jnp.ones((len(jets[0]), 1)), jnp.zeros((len(jets[0]), 0, 1))
        for step, run in zip(steps, runs, strict=True):
            value, gradient = step(value, gradient, jets[run])
        return value, gradient

    return contract


@compiled("reads")
def _forward(cores: Cores, jets: Sequence[jax.Array], reads: Reads) -> tuple[jax.Array, jax.Array]:
    return forward_contraction(reads, cores)(jets)


@compiled("reads")
def _by_variable(slopes: list[jax.Array], reads: Reads) -> jax.Array:
    stacked, columns = jnp.concatenate(slopes, axis=1), np.concatenate(reads)
    if len(set(columns)) == len(columns):
        return stacked
    shape = (len(stacked), columns.max() + 1, stacked.shape[2])
    return jnp.zeros(shape, stacked.dtype).at[:, columns].add(stacked)


@compiled()
def _value_of_jet(core: jax.Array, value: jax.Array, jet: jax.Array) -> jax.Array:
    return blocks.value_step(core, value, jet[:, 0])


def _backward(basis: TracedBasis, cores: Cores, jets: Sequence[jax.Array]) -> tuple[Array, Array]:
    earlier: list[Array] = [_full_rows(jets[0], 1, 1)]
    for core, jet in zip(cores, jets, strict=True):
        earlier.append(_value_of_jet(core, earlier[-1], jet))
    out = cores[-1].shape[2]
    later, slopes = _full_rows(jets[0], 1, 1, 1) * np.eye(out, dtype=jets[0].dtype), []
    for k in reversed(range(len(cores))):
        later, slope = blocks.adjoint_step(cores[k], earlier[k], later, jets[k])
        slopes.append(slope)
    return earlier[-1], _by_variable(slopes[::-1], basis.reads)


def runs_forward(basis: TracedBasis, cores: Cores) -> bool:
    """Whether the gradient has fewer channels to carry from the left than from the right."""
    return 2 * cores[-1].shape[2] > len(basis.used)


def gradients(
    basis: TracedBasis, cores: Cores, jets: Sequence[jax.Array]
) -> tuple[Float[Array, "b r"], Float[Array, "b D r"]]:
    """The values Ψ·U and the gradients ∇Ψ·U, contracted from whichever end is cheaper."""
    if runs_forward(basis, cores):
        return _forward(cores, jets, basis.reads)
    return _backward(basis, cores, jets)


class _Fluxes(NamedTuple):
    """The index arguments of one `generator_step`."""

    closing: np.ndarray
    staying: np.ndarray
    live: np.ndarray


def _flux_plan(basis: TracedBasis, diagonal: bool) -> list[_Fluxes]:
    """Plan which fluxes Σ_i a_ji ∂_i each mode's `generator_step` receives and passes on.

    The flux of coordinate j is carried from the first mode that is coupled to j, up to the last
    mode that reads j.
    """
    last = {j: k for k, read in enumerate(basis.reads) for j in read}
    plan, channel = [], {}
    for k, read in enumerate(basis.reads):
        coupled = dict.fromkeys([*channel, *read]) if diagonal else last
        live = [j for j in coupled if last[j] > k]
        found = ([channel.get(j, len(channel)) for j in js] for js in (read, live))
        plan.append(_Fluxes(*(np.array(index, np.int32) for index in (*found, live))))
        channel = {j: c for c, j in enumerate(live)}
    return plan


@compiled()
def _generator_step(
    core: jax.Array,
    state: jax.Array,
    jet: jax.Array,
    covariance: jax.Array,
    columns: jax.Array,
    fluxes: _Fluxes,
) -> jax.Array:
    if covariance.ndim == 3:
        coupling = covariance[:, fluxes.live[:, None], columns[None, :]]
    else:
        same = fluxes.live[None, :, None] == columns[None, None, :]
        coupling = covariance[:, None, columns] * same
    return blocks.generator_step(core, state, jet, coupling, fluxes.closing, fluxes.staying)


def generators(
    basis: TracedBasis, cores: Cores, jets: Sequence[jax.Array], covariance: jax.Array
) -> tuple[Float[Array, "b r"], Float[Array, "b 1 r"]]:
    """The values Ψ·U and the generator's images LΨ·U."""
    state = np.hstack([_full_rows(jets[0], 1, 1, 1), _full_rows(jets[0], 0, 1, 1)])
    plan = _flux_plan(basis, diagonal=covariance.ndim == 2)
    for mode, core, jet, fluxes in zip(basis.modes, cores, jets, plan, strict=True):
        state = _generator_step(core, state, jet, covariance, mode.columns, fluxes)
    state = to_host_if_cpu(state)
    return state[:, 0], state[:, 1:]


@compiled()
def increment_step(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    change: Float[jax.Array, "b 1 r"],
    jet: Float[jax.Array, "b rows n"],
) -> tuple[Float[jax.Array, "b s"], Float[jax.Array, "b 1 s"]]:
    """Extend the values and their increments over the lag by one more mode."""
    first = blocks.value_step(core, value, jet[:, 0])
    second = blocks.value_step(core, value + change[:, 0], jet[:, 0] + jet[:, 1])
    return first, (second - first)[:, None]


def extension(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    channels: Float[Any, "b c r"],
    jet: Float[jax.Array, "b rows n"],
    columns: Int[Array, "rows-1"],
    points: Points,
) -> tuple[Float[jax.Array, "b s"], Float[jax.Array, "b c s"]]:
    """Extend r functions by one core, with their gradients in all variables or their increments."""
    if points.later is not None:
        return increment_step(core, value, channels, jet)
    opened, carried = blocks.fan_out(core, value, jet), blocks.carrier(core)(channels, jet[:, 0])
    return opened[:, 0], carried.at[:, columns].add(opened[:, 1:])


def increments(
    cores: Cores, jets: Sequence[jax.Array], points: Points
) -> tuple[Float[Array, "b r"], Float[Array, "b 1 r"]]:
    """Ψ·U, and its increment over the lag. With a drift, that becomes an estimate of LΨ·U."""
    value, change = _full_rows(jets[0], 1, 1), _full_rows(jets[0], 0, 1, 1)
    for core, jet in zip(cores, jets, strict=True):
        value, change = increment_step(core, value, change, jet)
    return value, change if points.drift is None else points.covariance[:, None] * change


def derivatives(
    basis: TracedBasis, cores: Cores, points: Points, jets: Sequence[jax.Array] | None = None
) -> tuple[Float[Array, "b r"], Float[Array, "b c r"]]:
    """The values, and either LΨ·U as one channel if the points have a drift, or the gradients.

    For pairs of frames, the increment takes the gradient's place.
    """
    jets = jets or jets_of(basis, points)
    if points.later is not None:
        return increments(cores, jets, points)
    if points.drift is None:
        return gradients(basis, cores, jets)
    return generators(basis, cores, jets, points.covariance)
