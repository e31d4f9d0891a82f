"""From the files on the command line to `Samples`."""

import argparse
import dataclasses
from collections.abc import Sequence

import numpy as np

from .._execution.devices import Devices, OtherProcessError
from .._preprocess.pairing import weights_vary_along_runs
from .._samples.samples import Samples, with_times
from ..io._samples.clocks import require_one_spacing
from ..io._samples.options import Options
from ..io._samples.steps import Reading, read_files
from .hosts import own_share, whole_mesh
from .input_flags import require_use_for_dt
from .messages import warn


@dataclasses.dataclass(frozen=True)
class Inputs:
    """This process's samples. A period of 0 means none, and `dt` is between the rows of a file."""

    samples: Samples
    files: Sequence[str]
    names: list[str]
    periods: list[float]
    dt: float | None
    time_unit: str  # Of `dt`.
    is_lagged: bool  # Whether the time-lagged estimator is to be used.


def read_inputs(options: argparse.Namespace) -> Inputs:
    keywords = {field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    if options.periodic == []:
        keywords["periodic"] = True
    devices = Devices.of(whole_mesh())
    try:
        with devices.together():
            reading = read_files(options.files or None, Options(**keywords), own_share)
    except OtherProcessError as error:  # An enclosing `together` must see a failure on each.
        raise ValueError(str(error)) from None
    is_lagged = not reading.samples.has_noise
    require_use_for_dt(options, is_lagged)
    if devices.distributed:
        reading = _agree_on_clocks(reading, options, devices, is_lagged)
    if reading.is_molecular and not (options.lag or is_lagged):
        mend = (
            "Pass --lagged for real times, or --lag to fit the factor to the trajectories."
            if not weights_vary_along_runs(reading.samples)
            else "A biased run does not fix it, so take it from unbiased runs."
        )
        warn(f"For molecular dynamics the timescales are known only up to a common factor. {mend}")
    samples, dt = reading.samples, options.dt or max(reading.spacings, default=None)
    periods = [period or 0.0 for period in samples.periods]
    unit = (reading.time_unit or "file's unit") if dt else "rows"
    if options.dt and not (is_lagged and reading.is_molecular):
        unit = "unit of --dt"
    if is_lagged:
        rows = tuple(options.stride * np.arange(float(length)) for length in samples.lengths)
        unit = "rows" if samples.times is None else unit
        samples = with_times(samples, samples.times or rows, unit)
    return Inputs(samples, reading.files, list(samples.names), periods, dt, unit, is_lagged)


def _agree_on_clocks(
    reading: Reading, options: argparse.Namespace, devices: Devices, is_lagged: bool
) -> Reading:
    """Each process has compared only its own files."""
    samples = reading.samples
    reports = devices.gather_json([reading.spacings, reading.time_unit, samples.times is None])
    spacings = tuple(sorted({spacing for report in reports for spacing in report[0]}))
    if options.dt:
        require_one_spacing(spacings)
    if any(report[1:] != reports[0][1:] for report in reports) and not options.dt:
        if options.lag or is_lagged:
            raise ValueError(
                "The processes' files differ in their unit of time, or only some record it, so "
                "a lag has no one meaning. Give all files the same clock, or pass --dt."
            )
        samples = with_times(samples, None, None)
    return dataclasses.replace(reading, samples=samples, spacings=spacings)
