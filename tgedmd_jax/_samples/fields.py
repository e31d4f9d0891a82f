"""The functions through which other modules read and change the fields of a `Samples`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._tensor.arrays import Array
from .batches import Columns
from .columns import Column, column_like, cut, offsets
from .ito import Dynamics, Lag
from .labels import coordinate_names, coordinate_periods
from .sparse import Pattern

if TYPE_CHECKING:
    from .samples import Samples


class Records(NamedTuple):
    """What is kept for each sample, but enters no batch."""

    times: Column | None = None
    weight_errors: Column | None = None
    frames: Column | None = None


def as_variables(samples: Samples, columns: Columns) -> Samples:
    """The samples with these columns of `projected_rows`."""
    dim = columns.x[0].shape[1]
    return with_fields(
        samples,
        _columns=columns,
        _dynamics=Dynamics(None, None, is_sigma=False, lag=samples._dynamics.lag),
        names=coordinate_names(None, dim),
        periods=coordinate_periods(False, dim),
        _features=None,
    )


def with_fields(samples: Samples, **fields: Any) -> Samples:
    """A copy with other fields. They have been checked already, so `__init__` is not run."""
    # `copy.copy` would call Equinox's `__new__`, which holds on to every module until its
    # `__init__` has run. That never happens to a copy.
    new = object.__new__(type(samples))
    vars(new).update(vars(samples))
    for name, value in fields.items():
        object.__setattr__(new, name, value)
    return new


def sample_columns(samples: Samples) -> Columns:
    """All that is given for each sample and that a batch carries."""
    return samples._columns


def shared_dynamics(samples: Samples) -> Dynamics:
    """The part of the SDE that is the same for all samples."""
    return samples._dynamics


def weight_column(samples: Samples) -> Column | None:
    """The weights divided by the largest that was given, or None if there are none."""
    return samples._columns.weights


def log_weight_scale(samples: Samples) -> float:
    """The logarithm of the largest weight that was given."""
    return float(samples._log_scale)


def weight_errors(samples: Samples) -> Column | None:
    """For estimated weights, (m, k): how the log-weights move in k replicates of the samples.

    The squares of the changes that they make in an estimate sum to its variance.
    """
    return samples._records.weight_errors


def has_unbiased_weights(samples: Samples) -> bool:
    """Whether the weights were estimated for unbiased runs, which keep real time."""
    return samples._unbiased


def with_weights(
    samples: Samples, log_weights: Any, errors: Any = None, *, unbiased: bool = False
) -> Samples:
    """The same samples with other weights, and with `errors` as `weight_errors` gives them."""
    samples = samples.with_weights(log_weights=log_weights)
    if errors is not None:
        errors = column_like("errors", errors, samples.trajectories, (None,))
    records = samples._records._replace(weight_errors=errors)
    return with_fields(samples, _records=records, _unbiased=unbiased)


def with_molecule(
    samples: Samples, noise: Column | None, pattern: Pattern | None, features: Any, frames: Column
) -> Samples:
    """The same states as features of a molecule, with noise that was computed and needs no check.

    `noise` is the covariance or, with a `pattern`, the entries of a sparse σ.
    """
    return with_fields(
        samples,
        _columns=samples._columns._replace(noise=noise),
        _dynamics=Dynamics(None, None, pattern is not None, pattern),
        _records=samples._records._replace(frames=frames),
        _features=features,
    )


def molecular_features(samples: Samples) -> Any:
    """What `with_molecule` was told of the coordinates, or None."""
    return samples._features


def source_frames(samples: Samples) -> Column | None:
    """For a molecule's samples, (m, 2): which source each came from, and which of its frames."""
    return samples._records.frames


def with_states(samples: Samples, x: Float[np.ndarray, "m k"]) -> Samples:
    """The same frames, with their weights and times, in other coordinates and without noise."""
    states = column_like("x", x, samples.trajectories, x.shape[1:])
    return with_fields(
        without_noise(samples),
        _columns=Columns(states, samples._columns.weights),
        names=coordinate_names(None, x.shape[1]),
        periods=coordinate_periods(False, x.shape[1]),
        _features=None,
    )


def with_columns(samples: Samples, columns: Columns) -> Samples:
    """Other rows of the same system, without their times and records."""
    return with_fields(samples, _columns=columns, _records=Records())


def with_periods(samples: Samples, periods: tuple[float | None, ...]) -> Samples:
    return with_fields(samples, periods=periods)


def map_columns(samples: Samples, function: Callable[[Column], Column]) -> Samples:
    """The samples with `function` applied to everything that has a row for each."""
    records = Records(*(column and function(column) for column in samples._records))
    return with_fields(samples, _columns=samples._columns.mapped(function), _records=records)


def subset(samples: Samples, ranges: Iterable[range]) -> Samples:
    """Views of these runs of rows, each run a trajectory of its own. There may be none."""
    ranges = list(ranges)

    def views(column: Any) -> Any:
        starts = offsets(column)
        pieces = tuple(view for rows in ranges for view in cut(column, starts, rows))
        return pieces or (column[0][:0],)

    return map_columns(samples, views)


def take_rows(samples: Samples, rows: Int[np.ndarray, "k"]) -> Samples:
    """A copy of these rows, given in ascending order, as one trajectory."""

    def gathered(column: Column) -> Column:
        starts = offsets(column)
        parts = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        return (np.concatenate([c[r - s] for c, r, s in zip(column, parts, starts, strict=False)]),)

    return map_columns(samples, gathered)


def without_drift(samples: Samples) -> Samples:
    """The samples of the reversible estimator. Pairs of frames then count in both directions."""
    lag = samples._dynamics.lag
    lag = lag and dataclasses.replace(lag, reversible=True)
    dynamics = dataclasses.replace(samples._dynamics, drift=None, lag=lag)
    return with_fields(samples, _columns=samples._columns._replace(drift=None), _dynamics=dynamics)


def without_noise(samples: Samples) -> Samples:
    """The same frames, with nothing of the SDE."""
    columns = Columns(*samples._columns[:2])
    return with_fields(
        samples, _columns=columns, _dynamics=Dynamics(None, None, False), _lag_rows=None
    )


def with_pairs(
    samples: Samples, weights: Column, later: Column, pair_shares: Column, lag: Lag, rows: int
) -> Samples:
    """The samples of the time-lagged estimator. `Batch` describes the columns."""
    columns = Columns(samples._columns.x, weights, later=later, pair_shares=pair_shares)
    dynamics = Dynamics(None, None, False, lag=lag)
    return with_fields(samples, _columns=columns, _dynamics=dynamics, _lag_rows=rows)


def lag_in_rows(samples: Samples) -> int | None:
    """The lag at which the frames are paired, or None if they are not."""
    return samples._lag_rows


def time_unit(samples: Samples) -> str:
    """The name of the unit in which the time-lagged estimator gives its timescales."""
    return "rows" if samples.times is None else samples._time_unit or "time units"


def with_times(samples: Samples, times: Column | None, unit: str | None) -> Samples:
    return with_fields(samples, _records=samples._records._replace(times=times), _time_unit=unit)


def noise_shape(samples: Samples) -> tuple[int, ...]:
    """The shape of σ or a at one sample, or of the entries of a sparse σ."""
    rows, shared = samples._columns.noise, samples._dynamics.noise
    return rows[0].shape[1:] if rows is not None else getattr(shared, "shape", ())


def noise_width(samples: Samples) -> int:
    """How many numbers it takes to store the state and the noise of one sample."""
    if samples._columns.later is not None:
        return 2 * samples.dim
    constant = isinstance(samples._dynamics.noise, Array)
    return samples.dim + (0 if constant else int(np.prod(noise_shape(samples))))


def require_noise(samples: Samples, user: str) -> None:
    if not samples.has_noise:
        raise ValueError(
            f"{user} needs the noise of the SDE, and `samples` has none. Pass `sigma` or "
            "`covariance` to `Samples`."
        )
