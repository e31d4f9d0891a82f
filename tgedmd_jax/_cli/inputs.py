"""From the files on the command line to `Samples`."""

import argparse
import dataclasses
from collections.abc import Sequence

import numpy as np

from .._execution.devices import Devices
from .._preprocess.pairing import weights_vary_along_runs
from .._samples.fields import with_times
from .._samples.samples import Samples
from ..io._samples.reading import own_share
from ..io._samples.steps import read_files
from .hosts import whole_mesh
from .input_flags import input_options
from .messages import warn


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The samples that this process has read, and the files that they came from."""

    samples: Samples
    files: Sequence[str]
    time_unit: str  # Of the time-lagged or the calibrated timescales.
    is_lagged: bool  # Whether the time-lagged estimator is to be used.


def read_inputs(options: argparse.Namespace) -> Inputs:
    devices = Devices.of(whole_mesh())
    with devices.together():
        wanted = input_options(options)
    reading = read_files(wanted, own_share, devices)
    is_lagged = not reading.samples.has_noise
    if options.dt and not (is_lagged or options.lag or options.covariance == ["estimate"]):
        raise ValueError(
            "--dt needs --lagged, --lag or --covariance estimate. Pass one of them, or drop it."
        )
    if reading.is_molecular and not (options.lag or is_lagged):
        mend = (
            "Pass --lagged for real times, or --lag to fit the factor to the trajectories."
            if not weights_vary_along_runs(reading.samples)
            else "A biased run cannot give that factor, so take it from unbiased runs."
        )
        warn(f"For molecular dynamics the timescales are known only up to a common factor. {mend}")
    samples, dt = reading.samples, options.dt or max(reading.spacings, default=None)
    unit = (reading.time_unit or "file's unit") if dt else "rows"
    if options.dt and not (is_lagged and reading.is_molecular):
        unit = "unit of --dt"
    if is_lagged:
        rows = tuple(options.stride * np.arange(float(length)) for length in samples.lengths)
        unit = "rows" if samples.times is None else unit
        samples = with_times(samples, samples.times or rows, unit)
    return Inputs(samples, reading.files, unit, is_lagged)
