"""What `autofit` returns."""

import html
import textwrap
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._fit.model import Model
from .._samples.samples import Samples
from .._util.text import numbers, table
from .._util.units import in_unit, time_cell, time_text
from .._util.warning import FitWarning
from ..analysis import Intervals, timescale_intervals
from .settings import LEVEL

_NAMED, _LEAST_SHARE = 3, 0.05


class Estimate(Intervals):
    """The slowest timescales, how far to trust each, and which coordinates carry it.

    It prints as a table, in a terminal and in a notebook.

    Attributes:
        model: an ordinary `Model`, for every analysis and for `save`. Its features are the slow
            eigenfunctions. It has a few more than were asked for, which are not validated.
        timescales: t_1 to t_{n−1}, as in `model`. Where one is not resolved, read only `lower`.
        lower, upper: the 95% interval of each, for sampling error and the choice of the basis
            together. `upper` is infinite where the samples only bound a timescale from below.
        resolved: whether the samples fix each timescale.
        importance: each coordinate's share in the energy of each process. Rows sum to one.
        names: of the coordinates.
        advice: for each timescale that is not resolved, where samples are missing and what to
            simulate next.
        tried: each kind of `candidate` functions, its `held_out_timescales`, and whether it was
            `kept`. Those of a kept one are of the best functions from then on.
        crossings: for the time-lagged estimator, how often the runs pass between the two sides of
            each process; else None.
        lag_time: its lag in `unit`; else None.
        unit: the name of the unit of time-lagged timescales; None for the generator's.
        level: 0.95.
        n_blocks: how many stretches of the samples were taken as independent.

    Example:
        No sample lies between these two wells:

        >>> x = np.random.default_rng(0).normal([[-1.0], [1.0]], 0.1, (2, 1000))
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     estimate = tg.autofit(tg.Samples(list(x), covariance=2), n_eigen=2)
        >>> estimate.resolved.tolist(), estimate.upper.tolist()
        ([False], [inf])
    """

    model: Model
    resolved: Bool[jax.Array, "n-1"]
    importance: Float[jax.Array, "n-1 d"]
    names: tuple[str, ...] = eqx.field(static=True)
    advice: tuple[str, ...] = eqx.field(static=True)
    tried: tuple[dict[str, Any], ...]
    crossings: Int[np.ndarray, "n-1"] | None = None
    lag_time: float | None = eqx.field(static=True, default=None)

    @property
    def lag(self) -> int | None:
        """The lag of the time-lagged estimator in rows, or None for the generator's estimators."""
        return self.model.lag

    def _rows(self) -> list[list[str]]:
        rows = [["", "timescale", "lower", "upper", "carried by"]]
        columns = (self.timescales, self.lower, self.upper, self.resolved, self.importance)
        for i, (*times, resolved, shares) in enumerate(
            zip(*map(np.asarray, columns), strict=True), 1
        ):
            time, lower, upper = (time_cell(each, self.unit) for each in times)
            carriers = leading_coordinates(shares, self.names)
            rows.append([f"t{i}", time if resolved else "not resolved", lower, upper, carriers])
        if not self.model.reversible:
            frequencies = np.abs(np.imag(np.asarray(self.model.eigenvalues)[1 : len(rows)]))
            for row, cell in zip(rows, ["frequency", *map(numbers, frequencies)], strict=True):
                row.insert(4, cell)
        if self.crossings is not None:
            for row, cell in zip(rows, ["crossings", *map(str, self.crossings)], strict=True):
                row.insert(4, cell)
        return rows

    def _title(self) -> str:
        unit, lag = "", ""
        if self.lag is not None:
            unit, lag = (
                in_unit(self.unit),
                f" at a lag of {time_text(self.lag_time or 0, self.unit)}",
            )
        count = self.model.n_samples
        return f"Timescales{unit} with {100 * self.level:g}% intervals, from {count:,} samples{lag}"

    def __repr__(self) -> str:
        notes = (textwrap.fill(text, 96, break_on_hyphens=False) for text in self.advice)
        return "\n".join([table(self._title(), self._rows()), *notes])

    def _repr_html_(self) -> str:
        # The class keeps a notebook from typesetting a name that has dollar signs.
        head, *body = ([html.escape(cell) for cell in row] for row in self._rows())
        lines = [f"<tr><th>{'</th><th>'.join(head)}</th></tr>"]
        lines += [f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body]
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self.advice)
        content = (
            f"<table><caption>{html.escape(self._title())}</caption>{''.join(lines)}</table>{notes}"
        )
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def make_estimate(
    model: Model,
    lower: Float[np.ndarray, "n"],
    upper: Float[np.ndarray, "n"],
    importance: Float[np.ndarray, "n d"],
    **fields: Any,
) -> Estimate:
    """A timescale is resolved if its interval has an upper end."""
    timescales = np.asarray(model.timescales)[: len(lower)]
    *ends, importance = (
        jax.device_put(np.asarray(each, timescales.dtype))
        for each in (timescales, lower, upper, importance)
    )
    resolved = jax.device_put(np.isfinite(upper))
    return Estimate(
        *ends,
        LEVEL,
        model=model,
        resolved=resolved,
        importance=importance,
        unit=model.unit,
        **fields,
    )


def sampling_error(model: Model, samples: Samples, n: int) -> tuple[np.ndarray, int, list[str]]:
    """Half of each interval in log t, the number of blocks, and any warnings."""
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        try:
            intervals = timescale_intervals(model, samples, n + 1, level=LEVEL)
        except ValueError:  # A process does not decay on these samples.
            return np.full(n, np.inf), 0, []
    spreads = np.log(np.asarray(intervals.upper, float) / np.asarray(intervals.timescales, float))
    return spreads, intervals.n_blocks, [str(each.message) for each in caught]


def leading_coordinates(shares: Float[np.ndarray, "d"], names: tuple[str, ...]) -> str:
    """Such as "phi 81%, psi 19%"."""
    order = np.argsort(-shares, kind="stable")[:_NAMED]
    shown = order[(shares[order] >= _LEAST_SHARE) | (order == order[0])]
    rest = ", others" * bool(shares[shown].sum() < 0.8)
    return ", ".join(f"{names[j]} {shares[j]:.0%}" for j in shown) + rest
