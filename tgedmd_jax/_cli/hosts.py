"""The devices of a job, their precision, and its processes, through `jax.distributed`."""

import argparse
import collections
import os
import re
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .local_devices import local_device_ids
from .messages import say

_HEARTBEAT_SECONDS = 60  # A process that is silent for so long counts as dead.


def connect(options: argparse.Namespace) -> None:
    """Join the other processes, if there are any. This must come before any use of a device."""
    if options.distributed or options.coordinator:
        _join(options)
    say(f"Devices: {describe_devices()}")


def describe_devices() -> str:
    """The devices of all processes, such as `8 × NVIDIA A100, in 2 processes`."""
    kinds = collections.Counter(device.device_kind for device in jax.devices())
    listed = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
    return listed + (f", in {jax.process_count()} processes" if jax.process_count() > 1 else "")


def _join(options: argparse.Namespace) -> None:
    settings: dict[str, Any] = {"local_device_ids": local_device_ids(os.environ)}
    if options.coordinator:
        if not re.fullmatch(r".+:\d{1,5}", options.coordinator):
            raise ValueError(f"--coordinator {options.coordinator} has no port. Pass HOST:PORT.")
        settings |= {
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
