"""Pooling of all processes' samples on each process, for work that cannot be distributed."""

from typing import Any

import numpy as np

from .._samples.columns import concatenate
from .._samples.samples import (
    Samples,
    log_weight_scale,
    map_columns,
    sample_columns,
    subset,
    weight_column,
)
from .devices import Devices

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
    log_scale = log_weight_scale(samples)
    scale = np.exp(log_scale - devices.gather(log_scale).max())

    def gather(column: Any) -> Any:
        factor = scale if column is weight_column(own) else 1.0
        parts = devices.gather_rows(factor * np.asarray(concatenate(column), float))
        return tuple(np.split(np.concatenate(parts), edges))

    return map_columns(own, gather)
