"""The devices and processes of a job, through `jax.distributed`."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._data.batches import Columns
from .._data.columns import joined
from .._data.devices import Devices
from .._data.samples import Samples, subset

_HEARTBEAT_SECONDS = 60  # A process that is silent for so long counts as dead.
_POOLED_ROWS, _POOLED_NUMBERS = 2**18, 2**24


def connect(options: argparse.Namespace) -> None:
    """Join the other processes, if there are any. This must come before any use of a device."""
    if not (options.distributed or options.coordinator):
        return
    settings: dict[str, Any] = {}
    if options.coordinator:
        if not re.fullmatch(r".+:\d{1,5}", options.coordinator):
            raise ValueError(f"--coordinator {options.coordinator} has no port. Pass HOST:PORT.")
        settings = {
            "coordinator_address": options.coordinator,
            "num_processes": options.processes,
            "process_id": options.process_id,
            "cluster_detection_method": None if options.distributed else "deactivate",
        }
        # JAX would listen on every interface.
        if options.coordinator.startswith(("localhost:", "127.", "[::1]:")):
            settings["coordinator_bind_address"] = options.coordinator
    # That service swallows SIGTERM. A checkpoint is always whole, so the job can simply end.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT_SECONDS, **settings)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"The other processes were not found: {error} Start the job with srun or mpirun, or "
            "pass --coordinator, --processes and --process-id."
        ) from None


def whole_mesh() -> Mesh | None:
    return Mesh(np.array(jax.devices()), ("samples",)) if jax.device_count() > 1 else None


def own_share(files: Sequence[str]) -> slice:
    """Consecutive files, so that samples and folds have the order that one process gives them."""
    count, index = jax.process_count(), jax.process_index()
    if len(files) < count:
        raise ValueError(
            f"{count} processes cannot share {len(files)} file(s). Split the data into more files, "
            "or start fewer processes."
        )
    return slice(len(files) * index // count, len(files) * (index + 1) // count)


def pooled(samples: Samples, devices: Devices, *, consecutive: bool = False) -> Samples:
    """The samples of all processes, on each, for the analyses that work on one host.

    Their number is bounded: beyond it each process gives evenly spaced rows, or its first ones.
    """
    if not devices.distributed:
        return samples
    width = sum(column[0][0].size for column in samples._columns if column)
    total = int(devices.gather(len(samples)).sum())
    stride = -(-total // max(1, min(_POOLED_ROWS, _POOLED_NUMBERS // width)))
    rows = range(0, len(samples), stride)
    own = subset(samples, [range(len(rows)) if consecutive else rows])
    edges = np.cumsum(np.concatenate(devices.gather_rows(np.array(own.lengths))))[:-1]
    scale = np.exp(samples._log_scale - devices.gather(samples._log_scale).max())

    def gathered(column: Any, factor: Any = 1.0) -> Any:
        if column is None:
            return None
        parts = devices.gather_rows(factor * np.asarray(joined(column), float))
        return tuple(np.split(np.concatenate(parts), edges))

    x, weights, *rest = own._columns
    columns = Columns(gathered(x), gathered(weights, scale), *map(gathered, rest))
    return eqx.tree_at(lambda each: each._columns, samples, columns)
