"""Checks for values that no diffusion produces, and from which a fit would invent a process.

The generator is estimated from gradients at the samples only. So a function can be flat on each of
a few values, or on a few outliers, and jump in between without raising its Dirichlet form.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from .._tensor.arrays import is_traced
from .columns import gather_rows, offsets
from .fields import take_rows
from .samples import Samples
from .strays import find_strays

_LOOKED_AT, _FEWEST_ROWS = 2**20, 2000  # Numbers in the subsample, and rows at the least.
_FEW_VALUES = 40  # As many as `autofit` gives a coordinate functions.
_TAIL = 0.005
_TURN_ROWS, _TURN_COLUMNS, _TURN_TRAJECTORIES = 8192, 16, 4
_LISTED = 8

RowNames = Callable[[int, Sequence[int]], str]


class ValuesWarning(UserWarning):
    """The values of the samples may make a fit invent or hide a process.

    Rounded or discrete coordinates, stray frames and interleaved trajectories cause it.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=tg.ValuesWarning):
        ...     x = np.random.default_rng(0).normal(size=2000).round(2)
        ...     estimate = tg.autofit(tg.Samples(x, covariance=2), n_eigen=2)
    """


@np.errstate(over="ignore", invalid="ignore")
def check_values(samples: Samples, name_rows: RowNames | None = None) -> None:
    """Warn of rounded and discrete coordinates, stray frames, and interleaved trajectories.

    `name_rows(k, rows)` spells some rows of trajectory k for a message.
    """
    if is_traced(samples):
        return
    name_rows = name_rows or _name_samples
    texts = [*_gaps(samples, name_rows)] if samples.has_noise else []
    for text in (*texts, *itertools.islice(_interleaved_trajectories(samples, name_rows), 1)):
        warnings.warn(text, ValuesWarning, stacklevel=2)


def _gaps(samples: Samples, name_rows: RowNames) -> list[str]:
    """Warnings for discrete coordinates and outliers, which leave gaps between the samples.

    Gaps mislead only the generator's estimators, since pairs of frames show how often a gap is
    crossed.
    """
    count = min(len(samples), max(_FEWEST_ROWS, _LOOKED_AT // samples.dim))
    rows = np.arange(count)
    if count < len(samples):  # Even steps could keep meeting the same one of several walkers.
        rows = np.sort(np.random.default_rng(0).choice(len(samples), count, replace=False))
    ordered = np.sort(gather_rows(samples.trajectories, rows).T, axis=1)
    texts = dict(_discrete_coordinates(samples.names, ordered))
    linear = [k for k, period in enumerate(samples.periods) if not period and k not in texts]
    strays = [
        _describe_strays(samples, column, found, name_rows)
        for column, found in find_strays(samples, linear, ordered[linear])
    ]
    return [*_first_few(list(texts.values())), *_first_few(strays)]


def _first_few(texts: list[str]) -> list[str]:
    if len(texts) <= _LISTED:
        return texts
    more = f" The same goes for {len(texts) - _LISTED} more coordinates."
    return [*texts[: _LISTED - 1], texts[_LISTED - 1] + more]


def _name_samples(trajectory: int, rows: Sequence[int]) -> str:
    return f"sample(s) {', '.join(map(str, rows))} of trajectory {trajectory}"


def _discrete_coordinates(
    names: Sequence[str], ordered: Float[np.ndarray, "d n"]
) -> Iterator[tuple[int, str]]:
    """The coordinates with so few values, tails aside, that a basis can tell them all apart."""
    count = ordered.shape[1]
    tail = int(_TAIL * count)
    bulk = ordered[:, tail : count - tail]
    levels = 1 + np.count_nonzero(np.diff(bulk, axis=1), axis=1)
    varies = ordered[:, 0] < ordered[:, -1]
    for k in np.flatnonzero(varies & (levels <= min(_FEW_VALUES, count // 4))).tolist():
        values = np.unique(ordered[k])
        step = float(np.diff(values).min())
        is_rounded = len(values) > 2 and np.median(np.diff(values)) < 1.01 * step
        cause = (
            f"is rounded to steps of {step:.3g}, and its spread is only {ordered[k].std():.3g}"
            if is_rounded
            else f"takes only {len(values)} distinct values"
            if len(values) <= _FEW_VALUES
            else f"takes only {levels[k]} distinct value(s) in {1 - 2 * _TAIL:.0%} of the samples"
        )
        mend = "Write it with more digits, or leave" if is_rounded else "Leave"
        text = (
            f"The coordinate {names[k]!r} {cause}. A fit takes each value for a state that is "
            f"never left, and invents slow processes. {mend} it out of `columns`."
        )
        yield k, text


def _describe_strays(
    samples: Samples, column: int, rows: Int[np.ndarray, " k"], name_rows: RowNames
) -> str:
    starts = offsets(samples.trajectories)
    values = np.asarray(take_rows(samples, rows).x)[:, column]
    listed = rows[: 2 * _LISTED]
    owners = np.searchsorted(starts, listed, side="right") - 1
    places = [name_rows(k, (listed[owners == k] - starts[k]).tolist()) for k in np.unique(owners)]
    return (
        f"{len(rows)} stray frame(s) lie far from all others in {samples.names[column]!r}, from "
        f"{values.min():.4g} to {values.max():.4g}: {'; '.join(places)}"
        f"{', and more' if len(rows) > len(listed) else ''}. A fit takes them for a state. Remove "
        "them or, if they crossed a periodic box, unwrap them or pass `periodic`. If they are a "
        "true state, no sample lies on the way to it, so its timescale is not known."
    )


def _interleaved_trajectories(samples: Samples, name_rows: RowNames) -> Iterator[str]:
    """Warnings for files in which several walkers or residues take turns.

    With k of them, rows that are k apart are far more alike than any closer rows.
    """
    pieces = samples.trajectories
    for k in range(0, len(pieces), 1 + len(pieces) // _TURN_TRAJECTORIES):
        x = np.asarray(pieces[k][:_TURN_ROWS, :_TURN_COLUMNS], float)
        x = x[:, np.ptp(x, axis=0) > 0] if len(x) >= 100 else x[:, :0]
        if x.size == 0:
            continue
        x = (x - x.mean(axis=0)) / np.ptp(x, axis=0)
        power = np.abs(np.fft.rfft(x / x.std(axis=0), 2 * len(x), axis=0)) ** 2
        correlation = np.fft.irfft(power.mean(axis=1))[1 : len(x) // 8] / len(x)
        rises = correlation[1:] - np.maximum.accumulate(correlation)[:-1]
        # A vibration rises to its peak by degrees, and so stays out unless it is very coarse.
        sharp = np.flatnonzero(rises > 0.25 + 5 / np.sqrt(len(x)))
        if len(sharp) and correlation[sharp[0] + 1] > 0.25:
            turn = int(sharp[0]) + 2
            yield (
                f"Rows that are {turn} apart, such as {name_rows(k, [0, turn])}, are far more "
                f"alike than neighbours, as if {turn} walkers, chains or residues took turns. "
                "A lag then pairs the wrong rows, and residues look like states. Give each walker "
                "a file of its own, and each residue columns of its own."
            )
