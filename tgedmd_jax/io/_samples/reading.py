"""What has been read, and the checks that the processes of a job have read alike."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from ..._execution.devices import Devices
from ..._samples.clock import require_one_spacing
from ..._samples.fields import with_times
from ..._samples.samples import Samples
from .options import Options


@dataclasses.dataclass(frozen=True)
class Reading:
    """This process's samples and where they came from.

    Attributes:
        spacings: the distinct times between rows that the files record, in `time_unit`.
        restrained: what `reweight_umbrellas` is to be told of the restrained variables.
        dynamics: the noise, drift and weights that were given, as keywords of `Samples`.
    """

    samples: Samples
    files: Sequence[str]
    spacings: tuple[float, ...]
    time_unit: str | None
    is_molecular: bool
    restrained: dict[str, Any]
    dynamics: dict[str, Any] = dataclasses.field(default_factory=dict)


def own_share(files: Sequence[str]) -> slice:
    """The files that this process reads.

    They are consecutive, so the samples have the same order as in a job of one process.
    """
    count, index = jax.process_count(), jax.process_index()
    if len(files) < count:
        raise ValueError(
            f"{count} processes cannot share {len(files)} file(s). Split the data into more files, "
            "or start fewer processes."
        )
    return slice(len(files) * index // count, len(files) * (index + 1) // count)


def agreed(reading: Reading, options: Options, devices: Devices) -> Reading:
    """Check that the files of all processes have the same columns, time step and unit of time."""
    if not devices.distributed:
        return reading
    samples = reading.samples
    columns = [samples.names, samples.periods, reading.restrained.get("periodic")]
    clock = [reading.time_unit, samples.times is None]
    reports = devices.gather_json([reading.files[0], columns, clock, reading.spacings])
    files, columns, clocks, steps = zip(*reports, strict=True)
    if other := _first_unlike(files, columns):
        raise ValueError(
            f"{files[0]} and {other} differ in their columns or periods. Pass `columns` by name."
        )
    spacings = tuple(sorted({spacing for own in steps for spacing in own}))
    if options.dt:
        require_one_spacing(spacings)
    elif other := _first_unlike(files, clocks):
        if options.lag or options.estimates_noise or not samples.has_noise:
            raise ValueError(
                f"{files[0]} and {other} are read by different processes, and differ in their unit "
                "of time, or only one records it. Give all files one time column, or pass `dt`."
            )
        samples = with_times(samples, None, None)
    return dataclasses.replace(reading, samples=samples, spacings=spacings)


def _first_unlike(files: Sequence[str], facts: Sequence[Any]) -> str | None:
    return next((file for file, own in zip(files, facts, strict=True) if own != facts[0]), None)
