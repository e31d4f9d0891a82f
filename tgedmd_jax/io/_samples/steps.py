"""The steps from files to `Samples`, for `read_samples` and the command alike."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._preprocess.drift import drift_diagnostics
from ..._preprocess.noise.covariance import estimate_covariance
from ..._preprocess.reweighting.reweight import reweight
from ..._preprocess.umbrellas.reweight import reweight_umbrellas
from ..._samples.jumps import JumpWarning
from ..._samples.samples import Samples, time_unit, with_times
from ..._samples.values import check_values
from ..._util.warning import emit_warnings
from ...molecules._features import find_features
from .bias import warn_of_biases_in_windows, warn_of_unused_biases
from .clocks import read_clocks
from .coordinates import check_periods, choose_columns, read_periods
from .dynamics import Trajectories, read_dynamics, read_weights
from .joins import with_named_joins
from .molecular import is_molecular, read_molecular
from .options import NOISE, WEIGHTS, Options
from .sources import Source
from .windows import Windows, read_windows


@dataclasses.dataclass(frozen=True)
class Reading:
    """Samples and where they came from.

    Attributes:
        spacings: the distinct times between rows that the files record, in `time_unit`.
        restrained: what `reweight_umbrellas` is to be told of the restrained variables.
    """

    samples: Samples
    files: Sequence[str]
    spacings: tuple[float, ...]
    time_unit: str | None
    is_molecular: bool
    restrained: dict[str, Any]


def read_files(options: Options, own_share: Callable[..., slice] | None = None) -> Reading:
    """The samples of all the files, or of those that `own_share` gives to this process."""
    windows = read_windows(options.umbrellas, options.paths) if options.umbrellas else None
    if not (files := windows.files if windows else options.paths):
        raise ValueError("There is nothing to read. Name one or more files, or pass `umbrellas`.")
    share = own_share(files) if own_share else slice(None)
    if len(files[share]) < len(files):
        _require_no_joint_step(options)
    if is_molecular(options, files):
        reading = _read_molecules(options, files, share)
    else:
        reading = _read_numbers(options, files, share, windows)
    samples = reading.samples
    if windows:
        samples = reweight_umbrellas(
            samples, **windows.arguments(samples, options, reading.restrained)
        )
    elif options.reweight and options.lag:
        with warnings.catch_warnings(action="ignore", category=JumpWarning):  # It was given.
            samples = reweight(samples, options.lag // options.stride)
    else:
        emit_warnings(drift_diagnostics(samples))
    return dataclasses.replace(reading, samples=samples)


def _require_no_joint_step(options: Options) -> None:
    joint = options.given("umbrellas", "reweight")
    if joint := joint + ['`covariance="estimate"`'] * options.estimates_noise:
        raise ValueError(
            f"{joint[0]} needs all trajectories in one process, but this job has several. "
            "Run a single process, which may still use all the devices of its host."
        )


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


def _read_numbers(
    options: Options, files: Sequence[str], share: slice, windows: Windows | None
) -> Reading:
    sources = [Source.read(name, options.rows) for name in files[share]]
    chosen = choose_columns(options, sources)
    chosen = windows.without_energy(options, sources, chosen) if windows else chosen
    if not options.given(*NOISE) and (needs := options.given("drift", "bias", "umbrellas")):
        raise ValueError(
            f"The noise of the SDE is missing, and {needs[0]} needs the generator. Pass `sigma` or "
            '`covariance`. If it is unknown, `covariance="estimate"` finds it from the runs.'
        )
    x = [source.select(columns) for source, columns in zip(sources, chosen, strict=True)]
    own = Trajectories(files[share], x, sources, share, len(files), options.rows)
    dynamics = ({} if options.lagged else read_dynamics(options, own)) | read_weights(options, own)
    if windows:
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
    labels["times"] = samples.times
    if estimates_noise:
        samples = Samples(x, **labels, **dynamics | {"covariance": _estimate(samples, options)})
    unit = "rows" if clocks.times is None else None if options.dt else clocks.unit
    samples = with_times(samples, samples.times, unit)
    return Reading(samples, own.names, clocks.spacings, clocks.unit, False, restrained)


def _estimate(samples: Samples, options: Options) -> Any:
    if time_unit(samples) == "rows":
        warnings.warn(
            "No column is named as the time, so the estimated noise gives timescales in rows of a "
            "file. Pass `dt` for a unit of time.",
            stacklevel=2,
        )
    with warnings.catch_warnings(action="ignore", category=JumpWarning):  # It was given.
        return estimate_covariance(samples, None if samples.times else float(options.stride))
