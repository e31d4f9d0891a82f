"""The local functions of one variable: where they lie, and how a network comes to hold them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._basis.basis import Mode
from ..._basis.families import PeriodicGaussians, SoftBins
from ..._basis.network import Network, Steps
from ..._execution.resident import ResidentStream, joined
from ..._samples.samples import Samples
from ..._tensor.arrays import Array, namespace, placed
from ..._tensor.compilation import compiled
from ..settings import FEW_ROWS, NODES_PER_BIN, TAIL
from ..smoothing import Axis, Table
from ..splits import few_batches

_EDGE, _BUMP = 0.7, 0.4  # The widths of a soft bin's edge and of a periodic bump, in bins.


def few_rows(samples: Samples, most: int = FEW_ROWS) -> Float[np.ndarray, "rows d"]:
    """Evenly spaced states that have any weight. They show where functions are needed."""
    few = samples[:: -(-len(samples) // most)]
    return np.asarray(few.x, float)[np.asarray(few.weights) > 0]


def ranges(y: Float[Array, "m k"], count: Any, spared: Any = 0) -> Float[Any, "k 2"]:
    """The range of the `count` lowest values of each variable, less `spared` at either end.

    Values count by their squared distance from the mean, so a rare state lies within the range and
    a lone outlier beyond it.
    """
    xp = namespace(y)
    y, ranks = xp.sort(y.T, axis=1), xp.arange(len(y))[None]
    used = (ranks >= spared) & (ranks < count - spared)
    mean = xp.where(used, y, 0).sum(axis=1, keepdims=True) / used.sum()
    squares = xp.where(used, y - mean, 0) ** 2
    shares = xp.cumsum(squares + used * squares.sum(axis=1, keepdims=True) / used.sum(), axis=1)
    ends = [(shares < share * shares[:, -1:]).sum(axis=1) for share in (TAIL, 1 - TAIL)]
    return xp.take_along_axis(y, xp.stack(ends, axis=1), axis=1)


@compiled()
def _ranges(states: list[jax.Array], used: Bool[jax.Array, "m"], spared: jax.Array) -> jax.Array:
    return ranges(jnp.where(used[:, None], joined(states), jnp.inf), used.sum(), spared)


def ranges_of(variables: ResidentStream, spared: int = 0) -> Float[np.ndarray, "k 2"]:
    """The `ranges` of some evenly spread rows that have any weight."""
    chosen, states = few_batches(variables), variables.samples.trajectories
    used = variables.weights[chosen].ravel() > 0
    ends = np.int32(spared * (used.sum() > 4 * spared))
    together = variables.devices.on_first([states[k] for k in chosen])  # A shared sort is slow.
    return np.asarray(_ranges(together, used, ends), float)


def axis_of(ends: Float[np.ndarray, "2"], n_bins: int, period: float | None = None) -> Axis:
    """A variable of this range, with the nodes for this many bins."""
    if period:
        return Axis(0.0, period, NODES_PER_BIN * n_bins, True)
    low, high = ends.tolist()
    high = high if high - low > 1e-9 * abs(low) else low + 1 + abs(low)
    return Axis(low, high, NODES_PER_BIN * n_bins, False)


def bin_edges(axis: Axis) -> tuple[Float[np.ndarray, "n"], float]:
    """The lower edge of each bin, and the bins' width."""
    n_bins = axis.n_nodes // NODES_PER_BIN
    spacing = (axis.high - axis.low) / n_bins
    return axis.low + spacing * np.arange(n_bins), spacing


def local_mode(axis: Axis, width: float = _EDGE) -> Mode:
    """Soft bins whose edges are `width` bins wide, or periodic bumps for an angle."""
    edges, spacing = bin_edges(axis)
    family: Any = PeriodicGaussians if axis.periodic else SoftBins
    return family(edges, _BUMP * spacing) if axis.periodic else family(edges[1:], width * spacing)


def local_table(axis: Axis) -> Table:
    """The `local_mode` on the nodes, in double precision and with nothing to compile."""
    edges, spacing = bin_edges(axis)
    offsets = axis.nodes[:, None] - edges
    if axis.periodic:
        bumps = np.exp(-0.5 * (np.sin(offsets / 2) / (_BUMP * spacing)) ** 2)
        return np.stack([bumps, -bumps * np.sin(offsets) / (2 * _BUMP * spacing) ** 2])
    steps = np.tanh(offsets / (_EDGE * spacing))
    steps = np.c_[np.ones(len(steps)), steps[:, 1:], -np.ones(len(steps))]
    return -np.diff([steps, (1 - steps**2) / (_EDGE * spacing)]) / 2


def step_units(axis: Axis) -> Float[np.ndarray, "3 1+n"]:
    """The `units` of `Steps`: the constant, and in each bin a step, or for an angle a bump."""
    edges, spacing = bin_edges(axis)
    if axis.periodic:
        frequency = 2 * np.pi / axis.high
        sharpness = 0.9 / (frequency * spacing) ** 2
        waves = (sharpness * wave(frequency * edges) for wave in (np.cos, np.sin))
        units = [np.full(len(edges), -0.5 - sharpness), *waves]
    else:
        slope = np.full(len(edges), 1.4 / spacing)
        units = [-slope * (edges + spacing / 2), slope, 0 * slope]
    return np.c_[[20, 0, 0], units]  # In any precision, tanh(20) is 1.


def step_table(axis: Axis) -> Table:
    """The `step_units` on the nodes."""
    units, t = step_units(axis), axis.nodes[:, None]
    phases, slopes = units[0] + units[1] * t, units[1]
    if axis.periodic:
        frequency = 2 * np.pi / axis.high
        cosine, sine = np.cos(frequency * t), np.sin(frequency * t)
        phases = units[0] + units[1] * cosine + units[2] * sine
        slopes = frequency * (units[2] * cosine - units[1] * sine)
    return np.stack([np.tanh(phases), slopes * (1 - np.tanh(phases) ** 2)])


def standard_inputs(x: Float[np.ndarray, "m d"], periods: Sequence[float | None]) -> Network:
    """A network without layers, whose inputs are the standardised coordinates or angles."""
    origins, spreads = x.mean(axis=0), x.std(axis=0)
    scales = np.where(spreads > 1e-12 * np.abs(origins), spreads, 1 + np.abs(origins))
    own = tuple(float(period or 0) for period in periods)
    blank = np.zeros((1 + len(own) + np.count_nonzero(own), 1))
    return Network(tuple(range(len(own))), own, origins, scales, (), blank)


def line_weights(
    inputs: Network, lines: Float[np.ndarray, "g d"]
) -> Float[np.ndarray, "inputs g 2"]:
    """The `weights` of `Steps` that read these combinations of coordinates, or single angles."""
    is_angle, d = np.array(inputs.periods) > 0, len(inputs.periods)
    weights, plain = np.zeros((len(inputs.readout), len(lines), 2)), lines * ~is_angle
    weights[0, :, 0] = plain @ np.asarray(inputs.origins, float)
    weights[1 : 1 + d, :, 0] = (plain * np.asarray(inputs.scales, float) + lines * is_angle).T
    weights[1 + d :, :, 1] = lines.T[is_angle]
    return weights


def with_steps(
    network: Network,
    weights: Float[np.ndarray, "v g 2"],
    axes: Sequence[Axis],
    coefficients: Float[np.ndarray, "g n o"],
) -> Network:
    """The network with one more layer, and a blank readout."""
    layer = Steps(weights, np.stack([step_units(axis) for axis in axes], axis=1), coefficients)
    blank = np.zeros((len(weights) + len(axes) * coefficients.shape[2], 1))
    return placed(dataclasses.replace(network, layers=(*network.layers, layer), readout=blank))


def with_readout(network: Network, readout: Float[np.ndarray, "v k"]) -> Network:
    return placed(dataclasses.replace(network, readout=readout))
