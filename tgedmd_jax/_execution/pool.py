"""Pooling of all processes' samples, on each or on the first, for work that cannot be divided."""

from typing import Any

import jax
import numpy as np

from .._samples.columns import Column, concatenate
from .._samples.fields import log_weight_scale, map_columns, sample_columns, subset, weight_column
from .._samples.samples import Samples
from .devices import Devices
from .exchange import send

_POOLED_ROWS, _POOLED_NUMBERS = 2**18, 2**24


def pool_samples(samples: Samples, devices: Devices, *, consecutive: bool = False) -> Samples:
    """Gather the samples of all processes on each of them, up to a limit.

    Beyond the limit, each process contributes evenly spaced rows, or with `consecutive` its first
    rows.
    """
    if not devices.distributed:
        return samples
    width = sum(column[0][0].size for column in sample_columns(samples) if column)
    total = int(devices.gather(len(samples)).sum())
    stride = -(-total // max(1, min(_POOLED_ROWS, _POOLED_NUMBERS // width)))
    rows = range(0, len(samples), stride)
    own = subset(samples, [range(len(rows)) if consecutive else rows])
    edges = np.cumsum(np.concatenate(devices.gather_rows(np.array(own.lengths))))[:-1]
    scale = _weight_factor(samples, devices)

    def gather(column: Any) -> Any:
        factor = scale if column is weight_column(own) else 1.0
        parts = devices.gather_rows(factor * np.asarray(concatenate(column), float))
        return tuple(np.split(np.concatenate(parts), edges))

    return map_columns(own, gather)


def collect_frames(samples: Samples, devices: Devices) -> Samples:
    """On the first process all trajectories, whole, and on the others their own.

    A noise that is given for each sample is the largest part of them, and stays behind.
    """
    if not devices.distributed:
        return samples
    scale = _weight_factor(samples, devices)

    def gather(column: Any) -> Any:
        if column is weight_column(samples):
            column = tuple(scale * piece for piece in column)
        return None if column is sample_columns(samples).noise else collect(column, devices)

    return map_columns(samples, gather)


def collect(column: Any, devices: Devices) -> Column:
    """On the first process the pieces of all processes in order, and on the others their own."""
    pieces = list(column)
    for k in range(1, jax.process_count() if devices.distributed else 1):
        pieces += send(column, ((k, 0),)) or ()
    return tuple(pieces)


def hand_back(column: Any, count: int, devices: Devices) -> Column:
    """The reverse of `collect`: this process's `count` pieces of the first process's column."""
    edges, own = np.cumsum(devices.gather(count)), column[:count]
    for k in range(1, len(edges)):
        own = send(column[edges[k - 1] : edges[k]], ((0, k),)) or own
    return tuple(own)


def _weight_factor(samples: Samples, devices: Devices) -> float:
    """The factor that puts this process's weights on a scale common to all processes."""
    log_scale = log_weight_scale(samples)
    return np.exp(log_scale - devices.gather(log_scale).max())
