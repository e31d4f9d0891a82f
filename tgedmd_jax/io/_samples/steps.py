"""The steps from files to `Samples`, for `read_samples` and the command alike."""

import collections
import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._preprocess.drift import drift_diagnostics
from ..._preprocess.noise.covariance import estimate_covariance
from ..._preprocess.reweighting.reweight import reweight
from ..._preprocess.umbrellas.reweight import reweight_umbrellas
from ..._samples.samples import Samples, with_times, with_weights
from ..._samples.values import check_values
from ..._samples.weights import scaled_weights
from ..._util.warning import emit_warnings
from .bias import warn_of_unused_biases
from .clocks import read_clocks
from .coordinates import check_periods, choose_columns, read_periods
from .dynamics import Trajectories, read_dynamics, read_weights
from .molecular import is_molecular, read_molecular
from .options import NOISE, WEIGHTS, Options, expand_patterns, require_words
from .sources import Source
from .windows import read_windows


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


def read_files(
    paths: Any, options: Options, own_share: Callable[[Sequence[str]], slice] | None = None
) -> Reading:
    """The samples of all the files, or of those that `own_share` gives to this process."""
    files = None if paths is None else _distinct_files(paths)
    windows = read_windows(options.umbrellas, files) if options.umbrellas else None
    if not (files := windows.files if windows else files):
        raise ValueError("There is nothing to read. Name one or more files, or pass `umbrellas`.")
    share = own_share(files) if own_share else slice(None)
    if len(files[share]) < len(files):
        _require_no_joint_step(options)
    read = _read_molecules if is_molecular(options, files) else _read_numbers
    reading = read(options, files, share)
    samples = reading.samples
    if windows:
        count = len(reading.restrained.get("periodic", ())) or windows.count_variables(samples)
        keywords: dict[str, Any] = {"kT": options.kT, "names": files, **reading.restrained}
        samples = reweight_umbrellas(samples, *windows.restraints(count), **keywords)
    elif options.reweight and options.lag:
        samples = reweight(samples, options.lag // options.stride)
    else:
        emit_warnings(drift_diagnostics(samples))
    return dataclasses.replace(reading, samples=samples)


def _distinct_files(paths: Any) -> list[str]:
    files = expand_patterns(require_words("paths", paths, "paths of files"))
    for path, count in collections.Counter(map(os.path.realpath, files)).items():
        if count > 1:
            raise ValueError(f"{path} is named {count} times. Name each trajectory once.")
    return files


def _require_no_joint_step(options: Options) -> None:
    joint = options.given("umbrellas", "reweight")
    if joint := joint + ["`covariance` estimate"] * options.estimates_noise:
        raise ValueError(
            f"{joint[0]} needs all trajectories in one process, but the processes share them out. "
            "Run a single process, which may still use all the devices of its host."
        )


def _read_molecules(options: Options, files: Sequence[str], share: slice) -> Reading:
    samples, dt = read_molecular(options, files[share])
    x = [np.asarray(piece) for piece in samples.trajectories]
    own = Trajectories(files[share], x, None, share, len(files), options.rows)
    found = read_weights(options, own)
    column, log_scale = scaled_weights(found.get("weights"), found.get("log_weights"), tuple(x))
    if column is not None:
        with np.errstate(divide="ignore"):
            samples = with_weights(samples, [np.log(piece) + log_scale for piece in column])

    def name_frames(k: int, rows: Sequence[int]) -> str:
        listed = ", ".join(str(options.skip + options.stride * row) for row in rows)
        return f"frame(s) {listed} of {own.names[k]}"

    check_values(samples, name_frames)
    restrained = {}
    if options.restrained:
        columns = [_find_feature(samples.names, word) for word in options.restrained]
        periods = [samples.periods[k] for k in columns]
        restrained = {"restrained": [piece[:, columns] for piece in x], "periodic": periods}
    return Reading(samples, own.names, (dt,) if dt else (), "ps", True, restrained)


def _find_feature(names: Sequence[str], word: str) -> int:
    for spelt in (names, [name.casefold() for name in names], list(map(str, range(len(names))))):
        if matches := [k for k, name in enumerate(spelt) if name in (word, word.casefold())]:
            return matches[0]
    raise ValueError(
        f"`restrained` names {word!r}, which is no coordinate. Pass some of "
        f"{', '.join(names[:40])}."
    )


def _read_numbers(options: Options, files: Sequence[str], share: slice) -> Reading:
    sources = [Source.read(name, options.rows) for name in files[share]]
    chosen = choose_columns(options, sources)
    if not options.given(*NOISE) and (needs := options.given("drift", "bias", "umbrellas")):
        raise ValueError(
            f"The noise of the SDE is missing, and {needs[0]} needs the generator. Pass `sigma` or "
            "`covariance`. If it is unknown, the "
            "word estimate for `covariance` learns it from the trajectories."
        )
    x = [source.select(columns) for source, columns in zip(sources, chosen, strict=True)]
    own = Trajectories(files[share], x, sources, share, len(files), options.rows)
    dynamics = ({} if options.lagged else read_dynamics(options, own)) | read_weights(options, own)
    if not options.given(*WEIGHTS, "umbrellas"):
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
    if estimates_noise:
        samples = Samples(x, **labels, **dynamics | {"covariance": _estimate(samples, options)})
    samples = with_times(samples, samples.times, None if options.dt else clocks.unit)
    return Reading(samples, own.names, clocks.spacings, clocks.unit, False, restrained)


def _estimate(samples: Samples, options: Options) -> Any:
    if options.lag and options.lag // options.stride >= max(samples.lengths):
        raise ValueError(f"`lag` {options.lag} is longer than every trajectory. Lower it.")
    if samples.times is not None:
        return estimate_covariance(samples)
    warnings.warn(
        "No column is named as the time, so the estimated noise gives timescales in rows of a "
        "file. Pass `dt` for a unit of time.",
        stacklevel=2,
    )
    return estimate_covariance(samples, float(options.stride))
