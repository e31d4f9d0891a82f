"""The noise and the weights that are estimated from all trajectories at once.

The first process collects the frames, solves the problem just as a job of one process does, and
hands out the result. So all processes get the same bits, however their machines round.
"""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from ..._execution.devices import Devices
from ..._execution.exchange import from_first
from ..._execution.pool import collect, collect_frames, hand_back
from ..._preprocess.noise.covariance import estimate_covariance
from ..._preprocess.noise.field import CovarianceField
from ..._preprocess.reweighting.reweight import reweight
from ..._preprocess.umbrellas.reweight import reweight_umbrellas
from ..._samples.fields import (
    map_columns,
    time_unit,
    weight_column,
    weight_errors,
    with_times,
    with_weights,
)
from ..._samples.jumps import JumpWarning
from ..._samples.samples import Samples
from .options import Options
from .reading import Reading
from .windows import Windows


def with_estimated_noise(reading: Reading, options: Options, devices: Devices) -> Samples:
    samples, leaves = reading.samples, []
    if time_unit(samples) == "rows":
        warnings.warn(
            "No column is named as the time, so the estimated noise gives timescales in rows of a "
            "file. Pass `dt` for a unit of time.",
            stacklevel=2,
        )
    frames = collect_frames(samples, devices)
    with devices.together(), warnings.catch_warnings(action="ignore", category=JumpWarning):
        if devices.is_first:  # The reader has warned of jumps.
            dt = None if frames.times else float(options.stride)
            leaves = jax.tree.leaves(estimate_covariance(frames, dt))
    leaves = from_first(leaves) if devices.distributed else leaves
    noise = leaves[0] if len(leaves) == 1 else CovarianceField.from_leaves(leaves, samples.periods)
    with devices.together():
        keywords = reading.dynamics | {"covariance": noise, "periodic": samples.periods}
        found = Samples(list(samples.trajectories), names=samples.names, **keywords)
    return with_times(found, samples.times, time_unit(samples))


def with_umbrella_weights(
    reading: Reading, windows: Windows, options: Options, devices: Devices
) -> Samples:
    if held := reading.restrained:
        held = held | {"restrained": list(collect(held["restrained"], devices))}

    def weigh(frames: Samples) -> Samples:
        return reweight_umbrellas(frames, **windows.arguments(frames, options, held))

    return _weighted(reading.samples, weigh, devices, unbiased=False)


def with_equilibrium_weights(samples: Samples, lag: int, devices: Devices) -> Samples:
    with warnings.catch_warnings(action="ignore", category=JumpWarning):  # It was given.
        return _weighted(samples, lambda frames: reweight(frames, lag), devices, unbiased=True)


def _weighted(
    samples: Samples, weigh: Callable[[Samples], Samples], devices: Devices, *, unbiased: bool
) -> Samples:
    """The samples with their rows of the weights, and replicates, that `weigh` gives all frames."""
    frames = collect_frames(samples, devices)
    with devices.together():
        frames = weigh(frames) if devices.is_first else frames
    weights, errors = (
        hand_back(column or (), len(samples.lengths), devices)
        for column in (weight_column(frames), weight_errors(frames))
    )
    # The weights have a common scale already, and all of this process's may be zero.
    even = with_weights(samples, np.zeros(len(samples)), list(errors), unbiased=unbiased)
    return map_columns(even, lambda column: weights if column is weight_column(even) else column)
