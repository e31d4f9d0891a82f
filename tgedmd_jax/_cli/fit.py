"""`tgedmd fit`: read, fit, analyse, write."""

import argparse
import contextlib
import dataclasses
import functools
import shlex
import warnings
from typing import Any

from .._execution.checkpoint import Checkpoint, CheckpointError
from .._execution.devices import Devices
from .._execution.pool import pool_samples
from .._execution.precision import set_precision
from .._execution.progress import log_stage
from .._samples.samples import Samples
from .._samples.values import ValuesWarning
from ..analysis import calibrate_time
from ..analysis._findings import Findings, analyse, optional
from ..io._run import summary
from ..io._run.figures import write_figures
from ..io._run.folder import REPORT, RunFolder
from ..io._run.write import finish, write_arrays
from ..molecules import describe_features, write_structures
from . import arguments, hosts
from .cache import configure_cache
from .inputs import Inputs, read_inputs
from .messages import in_flags, recorded_warnings, say, warn
from .modelling import Fitted, Job
from .report import report

_MOST_NAMED = 8


def run(options: argparse.Namespace) -> None:
    command = _command(options)
    arguments.check(options)
    options.n_eigen = options.n_eigen or max(4, options.states or 0)
    hosts.connect(options)
    set_precision(options.precision)
    mesh, folder = hosts.whole_mesh(), RunFolder(options.out)
    devices = Devices.of(mesh)
    with contextlib.ExitStack() as stack:
        warned = stack.enter_context(recorded_warnings(shown=True, job=options))
        configure_cache(options)
        with devices.together():
            if devices.is_first:
                stack.enter_context(folder.claimed(options.overwrite))
        log_stage("reading the files")
        inputs, files = _read(options, devices)
        # The reader has given these, with the names of the files.
        warnings.filterwarnings("ignore", category=ValuesWarning)
        pool = pool_samples(inputs.samples, devices, consecutive=inputs.is_lagged)
        job = Job(options, inputs.samples, pool, mesh, inputs.is_lagged)
        fitted = _fitted(job, folder, devices, options.overwrite)
        found = _findings(options, fitted, inputs, pool, devices)
        say(f"\n{report(found)}\n")
        log_stage("writing the results")
        write_arrays(folder, found, inputs.samples, devices)
        with devices.together():
            if devices.is_first:
                write_figures(folder.staging, found, pool, fitted.history)
                if found.states is not None and found.features:
                    given = (found.states, inputs.samples, inputs.files, folder.staging)
                    write = functools.partial(write_structures, *given, topology=options.top)
                    optional("are no structures of the states", write)
        everyones = [text for texts in devices.gather_json(warned) for text in texts]
        records = {
            "advice": list(map(in_flags, fitted.estimate.advice if fitted.estimate else ())),
            "warnings": list(dict.fromkeys(everyones)),
            "chosen": fitted.chosen,
            "files": files,
            "command": command,
        }
        settings = {name: value for name, value in vars(options).items() if name != "command"}
        content = summary.content(found, inputs.samples, devices, settings, **records)
        with devices.together():
            if devices.is_first:
                names = finish(folder, content, found.resolved)
                say(f"Wrote to {folder.path}: {', '.join(names)}")
                if REPORT in names:
                    say(f"Open {folder.path / REPORT} in a browser.")


def _command(options: argparse.Namespace) -> str:
    """The command that gives these options, quoted for a shell."""
    arguments.add_arguments(parser := argparse.ArgumentParser(add_help=False))
    words = []
    # The files may be many, so they come last. Before them, --out ends any other flag's list.
    for action in sorted(
        parser._actions, key=lambda each: (each.dest == "files", each.dest == "out")
    ):
        value, flag = getattr(options, action.dest, action.default), action.option_strings[:1]
        if value == action.default or (action.nargs == 0 and value != action.const):
            continue
        for use in value if isinstance(action, argparse._AppendAction) else [value]:
            given = [] if action.nargs == 0 else use if isinstance(use, list | tuple) else [use]
            words += [*flag, *map(str, given)]
    return shlex.join(["tgedmd", "fit", *words])


def _read(options: argparse.Namespace, devices: Devices) -> tuple[Inputs, list[dict[str, Any]]]:
    """Read this process's files, and gather the names and lengths of all processes' files."""
    with recorded_warnings(shown=False) as warned:
        inputs = read_inputs(options)
    samples = inputs.samples
    own = [
        {"name": name, "n_samples": length}
        for name, length in zip(inputs.files, samples.lengths, strict=True)
    ]
    reports = devices.gather_json([own, warned])
    for text in (text for each in reports for text in each[1]):
        warn(text)
    files = [file for each in reports for file in each[0]]
    lengths = [file["n_samples"] for file in files]
    if options.lag and options.lag // options.stride >= max(lengths):
        raise ValueError(f"--lag {options.lag} is longer than every trajectory. Lower it.")
    names = " ".join(samples.names[:_MOST_NAMED])
    names += f" and {samples.dim - _MOST_NAMED:,} more" * (samples.dim > _MOST_NAMED)
    say(f"Read {sum(lengths):,} samples from {len(files)} file(s). Coordinates: {names}")
    return inputs, files


def _fitted(job: Job, folder: RunFolder, devices: Devices, overwrite: bool) -> Fitted:
    checkpoint = _opened(job, folder, devices, overwrite)
    is_resumed = checkpoint.is_resumed
    if is_resumed:
        say(f"Resuming from {folder.checkpoint}")
    try:
        fitted = job.run(checkpoint)
        if fitted.model.ranks[-1] < 2:
            raise ValueError(
                f"The model has rank {fitted.model.ranks[-1]}, too low for any timescale. "
                "Pass a smaller --tol or --rtol, or use a larger basis."
            )
    except CheckpointError:
        if not (overwrite and is_resumed) or devices.distributed:
            raise
        folder.discard_checkpoint()
        return _fitted(job, folder, devices, overwrite)
    except (TypeError, ValueError):
        # These settings cannot succeed, and their checkpoint would stand in the way of others.
        if not (is_resumed or devices.distributed):
            folder.discard_checkpoint()
        raise
    return fitted


def _opened(job: Job, folder: RunFolder, devices: Devices, overwrite: bool) -> Checkpoint:
    try:
        return job.open(folder.checkpoint)
    except CheckpointError:
        if not overwrite:
            raise
        if devices.is_first:
            folder.discard_checkpoint()
        return job.open(folder.checkpoint)


def _findings(
    options: argparse.Namespace, fitted: Fitted, inputs: Inputs, pool: Samples, devices: Devices
) -> Findings:
    result, calibration = fitted.estimate or fitted.model, None
    found = analyse(result, pool, options.n_eigen, options.states)
    if options.lag and not inputs.is_lagged:
        samples = pool_samples(inputs.samples, devices, consecutive=True)
        # Without --dt or a clock in the files, the unit of time is a row of a file.
        dt = options.dt or (1 if samples.times is None else None)
        lag, dt = options.lag // options.stride, dt and dt * options.stride
        calibration = optional(
            "is no calibration of time",
            lambda: calibrate_time(result, samples, lag, dt=dt, n_eigen=found.n_eigen),
        )
    return dataclasses.replace(
        found,
        calibration=calibration,
        time_unit=inputs.time_unit,
        features=describe_features(inputs.samples),
        stride=options.stride,
    )
