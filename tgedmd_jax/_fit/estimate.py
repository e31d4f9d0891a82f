"""What `autofit` returns."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._util.markup import for_notebook, tag, words
from .._util.text import numbers, table
from .._util.timescale_markup import timescale_table
from .._util.units import in_unit, time_cell, time_text
from .intervals import Intervals
from .model import Model, implied_times

_NAMED, _LEAST_SHARE = 3, 0.05


class Estimate(Intervals):
    """The result of `autofit`: the slowest timescales, their intervals, and the fitted model.

    It prints as a table, in a terminal and in a notebook. Every function that takes a `Model` takes
    an `Estimate` too.

    Attributes:
        model: the fitted `Model`. Its first features are the slow eigenfunctions. The faster
            features after them have not been validated.
        timescales: t_1 to t_{n−1}, longest first. For one that is not resolved, the entry is a
            placeholder: read `lower` instead.
        lower, upper: the ends of each 95% interval, which covers sampling error and the choice of
            the basis. `upper` is infinite if the samples give only a lower bound.
        resolved: for each timescale, whether the samples determine it and do not only bound it.
        importance: how much each process (row) involves each coordinate (column). Rows sum to one.
            For the generator, these are the coordinates' shares in the Dirichlet form.
        names: the names of the coordinates.
        advice: for each timescale that is not resolved, a text that says why, and what to do.
        tried: a dictionary for each basis that the search tried, with its name as `candidate`, its
            `held_out_timescales`, and whether it was `kept`.
        crossings: for the time-lagged estimator, how often the runs pass between the two sides of
            each process; otherwise None.
        lag_time: the lag of the time-lagged estimator in `unit`; otherwise None.
        unit: the name of the unit of time-lagged timescales. It is None for the generator, whose
            timescales are in the time unit of the noise.
        level: the confidence level of the intervals, 0.95.
        n_blocks: the number of blocks of samples that the intervals treat as independent.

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

    def eigenfunctions(self, x: Any, n_eigen: int | None = None) -> Any:
        """Evaluate the slowest eigenfunctions at any points. The stationary one comes first.

        Args:
            x: one point (d,), many points (m, d), a list of trajectories, or `Samples`.
            n_eigen: the number of eigenfunctions, counting the stationary one. By default all that
                were estimated.

        Returns:
            An array (m, n_eigen), as from `Model.eigenfunctions`.

        Example:
            >>> x = np.random.default_rng(0).normal(size=2000)
            >>> tg.autofit(tg.Samples(x, covariance=2), n_eigen=2).eigenfunctions(x).shape
            (2000, 2)
        """
        return self.model.eigenfunctions(x, len(self.lower) + 1 if n_eigen is None else n_eigen)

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

    def _title(self, names_unit: bool = True) -> str:
        unit, lag = "", ""
        if self.lag is not None:
            unit, lag = (
                in_unit(self.unit) * names_unit,
                f" at a lag of {time_text(self.lag_time or 0, self.unit)}",
            )
        count = self.model.n_samples
        return f"Timescales{unit} with {100 * self.level:g}% intervals, from {count:,} samples{lag}"

    def __repr__(self) -> str:
        notes = (textwrap.fill(text, 96, break_on_hyphens=False) for text in self.advice)
        return "\n".join([table(self._title(), self._rows()), *notes])

    def _repr_html_(self) -> str:
        upper = np.where(np.asarray(self.resolved), np.asarray(self.upper), np.inf)
        times = np.array([self.timescales, self.lower, upper], float)
        _, _, _, _, *columns = zip(*self._rows(), strict=True)
        more = {name: list(map(words, cells)) for name, *cells in columns}
        shown = timescale_table(self._title(names_unit=False), times, self.unit, more)
        return for_notebook(shown, *(tag("p", text) for text in self.advice))


def leading_coordinates(shares: Float[np.ndarray, "d"], names: tuple[str, ...]) -> str:
    """Name the coordinates with the largest shares, as in "phi 81%, psi 19%"."""
    order = np.argsort(-shares, kind="stable")[:_NAMED]
    shown = order[(shares[order] >= _LEAST_SHARE) | (order == order[0])]
    rest = ", others" * bool(shares[shown].sum() < 0.8)
    return ", ".join(f"{names[j]} {shares[j]:.0%}" for j in shown) + rest


def split_estimate(result: Model | Estimate) -> tuple[Model, Estimate | None]:
    return (result.model, result) if isinstance(result, Estimate) else (result, None)


def model_of(result: Model | Estimate) -> Model:
    return split_estimate(result)[0]


def with_bounds(model: Model, lower: Any, upper: Any) -> Model:
    """A copy of the model that marks each timescale with an infinite `upper` as not resolved."""
    ends = enumerate(zip(np.asarray(lower).tolist(), np.asarray(upper), strict=True), 1)
    unresolved = tuple((i, low) for i, (low, high) in ends if not np.isfinite(high))
    return dataclasses.replace(model, unresolved=unresolved)


def known_ends(result: Model | Estimate) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper ends of the timescales' intervals, or None if none are known.

    A `Model` knows only the lower bounds of unresolved timescales. For its other timescales, both
    ends equal the timescale.
    """
    if isinstance(result, Estimate):
        return np.asarray(result.lower), np.asarray(result.upper)
    if not result.unresolved:
        return None
    lower, upper = np.array([implied_times(result)] * 2, float)
    for i, bound in result.unresolved:
        lower[i - 1], upper[i - 1] = bound, np.inf
    return lower, upper
