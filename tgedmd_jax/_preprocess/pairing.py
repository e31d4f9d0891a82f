"""Pairs of frames one lag apart and their weights, which the time-lagged estimator sums over."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._execution.devices import Devices
from .._execution.pool import collect_frames, hand_back
from .._samples.clock import Clock, Pairs, lagged_pairs, read_clock
from .._samples.columns import Column, concatenate, gather_rows, offsets
from .._samples.fields import has_unbiased_weights, weight_column, with_pairs
from .._samples.ito import Lag
from .._samples.samples import Samples
from .._tensor.arrays import Array, namespace, threads_for, working_dtype
from .._util.checks import whole_number
from .reweighting.reweight import fit_density_ratio

_SAME_WEIGHT = 1.01  # Weights within this factor of each other count as equal.


class Pairing(NamedTuple):
    """The pairs at one lag, the weight of each, and the time τ between the frames of a pair."""

    pairs: Pairs
    weights: Float[Array, "n"]
    lag: int
    time: Any  # A number, which may be traced.


def weights_vary_along_runs(samples: Samples) -> Any:
    """Whether the weights change within a trajectory, as those that undo a bias do.

    Zeros that mask rows do not count, and nor do the weights from `reweight`.
    """
    pieces = () if has_unbiased_weights(samples) else weight_column(samples) or ()
    vary = False
    for piece in pieces:
        least = namespace(piece).where(piece > 0, piece, np.inf).min(initial=np.inf)
        vary |= piece.max(initial=0) > _SAME_WEIGHT * least
    return vary


def require_real_time(samples: Samples) -> None:
    if weights_vary_along_runs(samples):
        raise ValueError(
            "The weights change along a trajectory, as those of a biased run do. They restore the "
            "equilibrium, but not the clock, so the time-lagged estimator would give wrong times. "
            "For a biased run use the generator, which needs the noise and no `lag`. For unbiased "
            "runs that are not in equilibrium, get the weights from `reweight`."
        )


def weighted_pairs(
    samples: Samples, lag: int, clock: Clock | None = None, reversible: bool = True
) -> Pairing:
    """The pairs `lag` frames apart. A pair has the weight of its first frame."""
    clock = clock or read_clock(samples.trajectories, samples.times)
    given = weight_column(samples)
    pairs, time = lagged_pairs(clock, lag, given)
    if has_unbiased_weights(samples):
        # The frames' weights put all frames in equilibrium, but not those that begin a pair.
        with threads_for(0):
            weights = fit_density_ratio(samples, clock, lag).pair_weights(reversible)
    elif given is None:
        weights = np.broadcast_to(1.0, len(pairs.first))
    else:
        weights = gather_rows(given, pairs.first)
    return Pairing(pairs, weights, lag, time)


def paired_samples(
    samples: Samples, lag: int, reversible: bool = True, devices: Devices | None = None
) -> Samples:
    """The samples of the time-lagged estimator at this lag. All processes of `devices` call it."""
    lag = whole_number("lag", lag, 1)
    needed = [samples.times, weight_column(samples)]
    needed += [samples.trajectories] * has_unbiased_weights(samples)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(needed)):
        return attach_pairs(samples, _traced_pairs(samples, lag), reversible)
    samples, devices = _concrete(samples), devices or Devices()
    if devices.distributed and has_unbiased_weights(samples):
        return attach_pairs(samples, _joint_pairs(samples, lag, reversible, devices), reversible)
    with devices.together():
        require_real_time(samples)
        return attach_pairs(samples, weighted_pairs(samples, lag, None, reversible), reversible)


def _joint_pairs(samples: Samples, lag: int, reversible: bool, devices: Devices) -> Pairing:
    """This process's pairs, with weights that the first process estimates from all frames."""
    frames, begun = collect_frames(samples, devices), []
    with devices.together():
        clock = read_clock(samples.trajectories, samples.times)
        pairs, time = lagged_pairs(clock, lag, weight_column(samples))
        if devices.is_first:
            whole = weighted_pairs(frames, lag, None, reversible)
            by_row = _total_by_row(whole.pairs.first, whole.weights, len(frames))
            begun = np.split(by_row, offsets(frames.trajectories)[1:-1])
    own = np.concatenate(hand_back(begun, len(samples.lengths), devices))
    return Pairing(pairs, own[pairs.first], lag, time)


def _concrete(samples: Samples) -> Samples:
    """NumPy's arrays in place of JAX's, whose every operation an enclosing `jit` would trace."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), samples
    )


def _traced_pairs(samples: Samples, lag: int) -> Pairing:
    """Pairs by row, where the times or the weights cannot be looked at.

    A traced value cannot raise an error, so uneven times and a bias make every result NaN.
    """
    if has_unbiased_weights(samples):
        raise TypeError(
            "The weights from `reweight` are estimated again at `lag`, which cannot be traced. Let "
            "the function under `jit` or `grad` close over `samples`, and not take it as argument."
        )
    pairs = lagged_pairs(read_clock(samples.trajectories, None), lag, None)[0]
    weights, time, spoilt = jnp.ones(len(pairs.first)), lag, weights_vary_along_runs(samples)
    if (given := weight_column(samples)) is not None:
        weights = concatenate(given)[pairs.first] * (concatenate(given)[pairs.second] > 0)
    if samples.times is not None:
        spans = concatenate(samples.times)[pairs.second] - concatenate(samples.times)[pairs.first]
        time = spans.mean()
        spoilt |= jnp.abs(spans - time).max() > time / lag / 4
    return Pairing(pairs, jnp.where(spoilt, jnp.nan, weights), lag, time)


def attach_pairs(samples: Samples, pairing: Pairing, reversible: bool = True) -> Samples:
    """Give each row its later frame. The rows' weights become those of the mass matrix.

    That is the mean over both ends of all pairs if `reversible`, and else over their first frames.
    """
    (first, second), m, xp = pairing.pairs, len(samples), namespace(pairing.weights)
    begun = _total_by_row(first, pairing.weights, m)
    weights = (begun + _total_by_row(second, pairing.weights, m)) / 2 if reversible else begun
    shares = begun / xp.where(weights > 0, weights, 1)
    starts = offsets(samples.trajectories)
    edges = np.searchsorted(first, starts)
    later = [
        _later_frames(x, first[low:high] - start, second[low:high] - start)
        for x, start, low, high in zip(samples.trajectories, starts, edges, edges[1:], strict=False)
    ]
    weights, shares = (tuple(xp.split(rows, starts[1:-1])) for rows in (weights, shares))
    time = pairing.time
    lag = Lag(np.asarray(time, working_dtype()) if np.isscalar(time) else time, reversible)
    return with_pairs(samples, weights, tuple(itertools.chain(*later)), shares, lag, pairing.lag)


def _total_by_row(rows: Int[np.ndarray, "n"], weights: Float[Array, "n"], m: int) -> Any:
    if isinstance(weights, np.ndarray):
        return np.bincount(rows, weights, m)
    return jnp.zeros(m).at[rows].add(weights)


def _later_frames(
    x: Float[Array, "m d"], first: Int[np.ndarray, "n"], second: Int[np.ndarray, "n"]
) -> Column:
    """For each row of one trajectory, the other end of its pair, or any row if it begins none.

    Evenly spaced frames need no copy, so a memory-mapped file stays on disk.
    """
    if len(first) == 0:
        return (x,)
    if ((steps := second - first) == steps[0]).all():
        return x[steps[0] :], x[len(x) - steps[0] :]
    rows = np.arange(len(x))
    rows[first] = second
    return (x[rows],)
