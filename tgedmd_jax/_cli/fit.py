"""`tgedmd fit`: read, fit, analyse, write."""

import argparse
import contextlib
import warnings
from typing import Any

import jax
import numpy as np

from .._execution.checkpoint import Checkpoint, CheckpointError
from .._execution.devices import Devices
from .._execution.pool import pool_samples
from .._fit.model import evaluate, slowest
from .._samples.samples import Samples
from .._samples.values import ValuesWarning
from .._util.atomic import atomic_write
from ..io._molecular import write_state_structures
from ..io._saved.model import save
from . import arguments, hosts, summary
from .cache import configure_cache
from .figures import write_figures
from .findings import Findings, analyse, optional
from .folder import SUMMARY, RunFolder
from .frames import write_frames
from .inputs import Inputs, read_inputs
from .messages import recorded_warnings, say, warn
from .modelling import Fitted, Job
from .precision import set_precision
from .report import report


def run(options: argparse.Namespace) -> None:
    arguments.check(options)
    options.n_eigen = options.n_eigen or max(4, options.states or 0)
    hosts.connect(options)
    set_precision(options.precision)
    mesh, folder = hosts.whole_mesh(), RunFolder(options.out)
    devices = Devices.of(mesh)
    with contextlib.ExitStack() as stack:
        warned = stack.enter_context(recorded_warnings(shown=True))
        configure_cache(options)
        with devices.together():
            if devices.is_first:
                stack.enter_context(folder.claimed(options.overwrite))
        inputs, files = _read(options, devices)
        # The reader has given these, with the names of the files.
        warnings.filterwarnings("ignore", category=ValuesWarning)
        pool = pool_samples(inputs.samples, devices, consecutive=inputs.is_lagged)
        job = Job(options, inputs.samples, pool, mesh, inputs.is_lagged)
        fitted = _fitted(job, folder, devices, options.overwrite)
        found = analyse(options, fitted, inputs, pool, devices)
        say(f"\n{report(found)}\n")
        _write_arrays(folder, found, inputs.samples, devices)
        with devices.together():
            if devices.is_first:
                write_figures(folder.staging, found, pool, fitted.history)
                _write_structures(folder, found, inputs, options.top)
        everyones = [text for texts in devices.gather_json(warned) for text in texts]
        content = {
            **summary.results(found),
            "warnings": list(dict.fromkeys(everyones)),
            "chosen": fitted.chosen,
            **summary.coordinates(found, inputs, devices),
            "files": files,
            **summary.provenance(options),
        }
        with devices.together():
            if devices.is_first:
                with atomic_write(folder.staging / SUMMARY) as file:
                    file.write(summary.strict_json(content))
                say(f"Wrote to {folder.path}: {', '.join(folder.publish())}")


def _read(options: argparse.Namespace, devices: Devices) -> tuple[Inputs, list[dict[str, Any]]]:
    """This process's samples, and the name and length of every process's files."""
    with devices.together(), recorded_warnings(shown=False) as warned:
        inputs = read_inputs(options)
    own = [
        {"name": name, "n_samples": length}
        for name, length in zip(inputs.files, inputs.samples.lengths, strict=True)
    ]
    reports = devices.gather_json([own, inputs.names, inputs.periods, warned])
    for text in (text for each in reports for text in each[3]):
        warn(text)
    if any(each[1:3] != reports[0][1:3] for each in reports):
        raise ValueError("The files differ in their columns or periods. Pass --columns by name.")
    files = [file for each in reports for file in each[0]]
    lengths = [file["n_samples"] for file in files]
    if options.lag and options.lag // options.stride >= max(lengths):
        raise ValueError(f"--lag {options.lag} is longer than every trajectory. Lower it.")
    names = " ".join(inputs.names[:24]) + " ..." * (len(inputs.names) > 24)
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
                "Truncate less, or use a larger basis."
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


def _write_arrays(folder: RunFolder, found: Findings, samples: Samples, devices: Devices) -> None:
    model, states = found.model, found.states
    with devices.together():
        if devices.is_first:
            folder.stage()
            save(folder.staging / "model.npz", model)
    n, columns = found.n_eigen, [slowest(model, found.n_eigen)]
    paths = [folder.staging / "eigenfunctions.npy"]
    if states is not None:
        columns.append(np.asarray(states._coefficients))
        paths.append(folder.staging / "states.npy")

    def rows_of(piece: Samples) -> list[np.ndarray]:
        """Both from one evaluation of the basis."""
        values = np.asarray(evaluate(model, piece, np.hstack(columns)))
        if states is None:
            return [values]
        likeliest = np.argmax(np.real(values[:, n:]) + np.asarray(states._offsets)[None], axis=1)
        return [values[:, :n], likeliest.astype(jax.dtypes.canonicalize_dtype(int))]

    write_frames(paths, rows_of, samples, devices)


def _write_structures(folder: RunFolder, found: Findings, inputs: Inputs, top: str | None) -> None:
    if found.states is not None:
        given = (found.states, inputs.samples, inputs.files, top, folder.staging)
        optional("are no structures of the states", lambda: write_state_structures(*given))
