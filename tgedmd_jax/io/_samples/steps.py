"""The steps from files to `Samples`, for `read_samples` and the command alike."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._execution.devices import Devices
from ..._preprocess.drift import drift_diagnostics
from ..._samples.fields import with_times
from ..._samples.samples import Samples
from ..._samples.values import check_values
from ..._util.warning import emit_warnings
from ...molecules._features import find_features
from .bias import warn_of_biases_in_windows, warn_of_unused_biases
from .clocks import read_clocks
from .coordinates import check_periods, choose_columns, read_periods
from .dynamics import Trajectories, read_dynamics, read_weights
from .joins import with_named_joins
from .joint import with_equilibrium_weights, with_estimated_noise, with_umbrella_weights
from .molecular import is_molecular, read_molecular
from .options import NOISE, WEIGHTS, Options
from .reading import Reading, agreed
from .sources import Source
from .windows import Windows, read_windows


def read_files(
    options: Options, own_share: Callable[..., slice] | None = None, devices: Devices | None = None
) -> Reading:
    """The samples of all the files, or of those that `own_share` gives to this process.

    All processes of `devices` must call it. An error on one of them is raised on all.
    """
    devices = devices or Devices()
    with devices.together():
        windows = read_windows(options.umbrellas, options.paths) if options.umbrellas else None
        if not (files := windows.files if windows else options.paths):
            raise ValueError(
                "There is nothing to read. Name one or more files, or pass `umbrellas`."
            )
        share = own_share(files) if own_share else slice(None)
        are_molecules = is_molecular(options, files)
    if are_molecules:
        with devices.together():
            reading = _read_molecules(options, files, share)
    else:
        sources, chosen = _open_numbers(options, files, share, windows, devices)
        with devices.together():
            reading = _read_numbers(options, files, share, sources, chosen)
    reading = agreed(reading, options, devices)
    if options.estimates_noise and not options.lagged:
        samples = with_estimated_noise(reading, options, devices)
        reading = dataclasses.replace(reading, samples=samples)
    if windows:
        samples = with_umbrella_weights(reading, windows, options, devices)
    elif options.reweight and options.lag:
        samples = with_equilibrium_weights(reading.samples, options.lag // options.stride, devices)
    else:
        with devices.together():
            emit_warnings(drift_diagnostics(samples := reading.samples))
    return dataclasses.replace(reading, samples=samples)


def _read_molecules(options: Options, files: Sequence[str], share: slice) -> Reading:
    samples, dt = read_molecular(options, files, share)
    x = [np.asarray(piece) for piece in samples.trajectories]
    own = Trajectories(files[share], x, None, share, len(files), options.rows)
    samples = samples.with_weights(**read_weights(options, own))

    def name_frames(k: int, rows: Sequence[int]) -> str:
        listed = ", ".join(str(options.skip + options.stride * row) for row in rows)
        return f"frame(s) {listed} of {own.names[k]}"

    check_values(samples, name_frames)
    samples = with_named_joins(options, own, samples)
    restrained = {}
    if options.restrained:
        columns = find_features("restrained", options.restrained, samples.names)
        periods = [samples.periods[k] for k in columns]
        restrained = {"restrained": [piece[:, columns] for piece in x], "periodic": periods}
    return Reading(samples, own.names, (dt,) if dt else (), "ps", True, restrained)


def _open_numbers(
    options: Options, files: Sequence[str], share: slice, windows: Windows | None, devices: Devices
) -> tuple[list[Source], list[list[int]]]:
    """This process's files, and the columns of the coordinates in each."""
    with devices.together():
        sources = [Source.read(name, options.rows) for name in files[share]]
        chosen = choose_columns(options, sources)
        if not windows:
            return sources, chosen
        x = (source.select(own[:2]) for source, own in zip(sources, chosen, strict=True))
        spreads = windows.spreads(x, share)
    spreads = np.concatenate(devices.gather_rows(spreads))
    with devices.together():
        return sources, windows.without_energy(options, sources, chosen, spreads)


def _read_numbers(
    options: Options,
    files: Sequence[str],
    share: slice,
    sources: Sequence[Source],
    chosen: list[list[int]],
) -> Reading:
    if not options.given(*NOISE) and (needs := options.given("drift", "bias", "umbrellas")):
        raise ValueError(
            f"The noise of the SDE is missing, and {needs[0]} needs the generator. Pass `sigma` or "
            '`covariance`. If it is unknown, `covariance="estimate"` finds it from the runs.'
        )
    x = [source.select(columns) for source, columns in zip(sources, chosen, strict=True)]
    own = Trajectories(files[share], x, sources, share, len(files), options.rows)
    dynamics = ({} if options.lagged else read_dynamics(options, own)) | read_weights(options, own)
    if options.umbrellas:
        warn_of_biases_in_windows(sources[0])
    elif not options.given(*WEIGHTS):
        warn_of_unused_biases(sources[0], bool(options.given(*NOISE)) and not options.lagged)

    # Restrained variables need not be coordinates, but may have periods too.
    dim, held = len(chosen[0]), [source.indices(*options.restrained or ()) for source in sources]
    others = [k for k, column in enumerate(held[0]) if column not in chosen[0]]
    used = [[*own, *(more[k] for k in others)] for own, more in zip(chosen, held, strict=True)]
    periods = read_periods(options.periodic, sources, used)
    restrained = {}
    if options.restrained:
        restrained["restrained"] = [s.select(k) for s, k in zip(sources, held, strict=True)]
        restrained["periodic"] = [periods[used[0].index(column)] for column in held[0]]

    names = [sources[0].names[column] for column in chosen[0]]
    clocks = read_clocks(sources, chosen, options.dt)
    if clocks.unit == "steps" and options.estimates_noise and not (options.dt or options.lagged):
        warnings.warn(
            "The files count steps, so the estimated noise gives timescales in steps. For a unit "
            "of time, pass `dt`, the time between two rows.",
            stacklevel=2,
        )
    labels: dict[str, Any] = {
        "names": [f"x[{name}]" if name.isdigit() else name for name in names],
        "periodic": periods[:dim],
        "times": clocks.times,
    }
    estimates_noise = options.estimates_noise and not options.lagged
    unknown: dict[str, Any] = {"covariance": 1.0} if estimates_noise else {}
    samples = Samples(x, **labels, **dynamics | unknown)
    check_periods(samples)
    check_values(samples, lambda k, rows: sources[k].name_rows(rows))
    samples = with_named_joins(options, own, samples)
    unit = "rows" if clocks.times is None else None if options.dt else clocks.unit
    samples = with_times(samples, samples.times, unit)
    return Reading(samples, own.names, clocks.spacings, clocks.unit, False, restrained, dynamics)
