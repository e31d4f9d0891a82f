"""Plots of timescales, ranks, singular values and scores."""

from typing import Any

import numpy as np

from .._fit.estimate import Estimate, known_ends, model_of
from .._fit.fit import describe
from .._fit.model import Model, implied_times
from .._util.checks import number_between, whole_number
from .._util.spelling import also_spelled
from .._util.units import readable_unit
from ..analysis import Intervals, Scan
from ._axes import Axes, axes, count_along_x, legend, log_axis, name_axes, require

_UNRESOLVED = "not resolved: lower bound"


@also_spelled(n="n_eigen")
def timescales(
    result: Model | Intervals,
    n_eigen: int | None = None,
    *,
    factor: float = 1.0,
    unit: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Plot the slowest timescales on a logarithmic axis, with their intervals if they have any.

    A timescale with no upper end is not resolved. It is drawn as a hollow marker at its lower
    bound, with an arrow upwards.

    Args:
        result: an `Estimate`, `Intervals`, or a `Model`, which has no error bars.
        n_eigen: the number of eigenvalues, counting the stationary one, so one timescale fewer is
            drawn. By default up to 10.
        factor: a number by which to multiply the timescales, such as `Calibration.factor`.
        unit: the name of the unit, for the axis label. By default that of a time-lagged result.
        label: an entry in the legend, to compare several results on the same axes.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD())
        >>> intervals = tg.analysis.timescale_intervals(model, samples)
        >>> ax = tg.plot.timescales(intervals, factor=13.0, unit="ps")
        >>> ax.get_ylabel()
        'timescale (ps)'
        >>> ax.figure.savefig("timescales.png")
    """
    makers = "`tg.autofit`, `tg.fit` or `tg.analysis.timescale_intervals`"
    require("result", result, Model | Intervals, makers)
    own = implied_times(result) if isinstance(result, Model) else result.timescales
    ends = known_ends(result) if isinstance(result, Model) else (result.lower, result.upper)
    factor, most = number_between("factor", factor, 0), len(own) + 1
    if unit is None and factor == 1:
        factor, unit = readable_unit(float(own[0]), result.unit)
    count = (min(10, most) if n_eigen is None else whole_number("n_eigen", n_eigen, 2, most)) - 1
    places, times = np.arange(1, count + 1), factor * np.asarray(own)[:count]
    lower, bars, closed = times, None, np.ones(count, bool)
    if ends is not None:
        lower, upper = factor * np.stack(ends)[:, :count]
        closed = np.isfinite(upper)
        bars = np.abs(np.stack([lower, upper])[:, closed] - times[closed])
    ax = axes(ax)
    dots = ax.errorbar(places[closed], times[closed], bars, fmt="o", capsize=3, label=label)
    if not closed.all():
        _draw_lower_bounds(ax, places[~closed], lower[~closed], dots.lines[0].get_color())
        ax.update_datalim([(0.8, 1), (1.9, 1)], updatey=False)  # Room beside a lone arrow.
    log_axis(ax)
    name_axes(ax, "process", "timescale" if unit is None else f"timescale ({unit})")
    count_along_x(ax)
    if label is not None or not closed.all():
        legend(ax)
    return ax


def _draw_lower_bounds(ax: Axes, places: np.ndarray, lower: np.ndarray, colour: Any) -> None:
    """Draw an arrow from each lower bound to the top. That of a zero bound starts at the bottom."""
    label = None if _UNRESOLVED in ax.get_legend_handles_labels()[1] else _UNRESOLVED
    bounds = np.where(lower > 0, lower, np.nan)
    ax.plot(places, bounds, "o", color=colour, markerfacecolor="white", label=label, zorder=4)
    top = np.nanmax([*bounds, ax.dataLim.y1 if np.isfinite(ax.dataLim.y1) else 1.0])
    bottom = ax.dataLim.minposy if np.isfinite(ax.dataLim.minposy) else top
    reach = max(3.0, (top / bottom) ** 0.2) * np.where(lower > 0, lower, top)
    # Autoscaling and the legend take no notice of arrows, so invisible lines claim their room.
    ax.plot([places, places], [bounds, reach], color=colour, alpha=0)
    edge, arrow = ax.get_xaxis_transform(), {"arrowstyle": "->", "color": colour, "linewidth": 1.5}
    for place, bound in zip(places, lower, strict=True):
        start, frame = ((place, bound), "data") if bound > 0 else ((place, 0), edge)
        ax.annotate("", (place, 0.99), start, xycoords=edge, textcoords=frame, arrowprops=arrow)


def ranks(model: Model | Estimate, *, label: str | None = None, ax: "Axes | None" = None) -> Axes:
    """Plot the rank of the model's tensor train after each mode.

    Args:
        model: a `Model` or an `Estimate`.
        label: an entry in the legend, to compare several models on the same axes.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD())
        >>> tg.plot.ranks(model).lines[0].get_ydata().tolist()
        [7, 21]
    """
    model = model_of(model)
    require("model", model, Model, "`tg.fit`")
    ax = axes(ax)
    ax.plot(np.arange(1, len(model.ranks) + 1), model.ranks, "o-", label=label)
    log_axis(ax)
    name_axes(ax, "mode", "rank")
    count_along_x(ax)
    if label is not None:
        legend(ax)
    return ax


def singular_values(model: Model | Estimate, *, ax: "Axes | None" = None) -> Axes:
    """Plot the singular values of each SVD: solid where kept, and dotted where discarded.

    They are divided by √m, so the axis is on the scale of the solver's `tol`.

    Args:
        model: a model that was fitted with `GlobalSVD` or `DenseSVD`.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD())
        >>> tg.plot.singular_values(model).get_ylabel()
        'singular value / √m'
    """
    model = model_of(model)
    from matplotlib import colormaps

    require("model", model, Model, "`tg.fit`")
    spectra = model.singular_values
    if not spectra:
        raise ValueError(
            "`model` has no singular values, because its solver took no SVD of the data. Plot "
            "`ranks`, or fit with `tg.GlobalSVD`."
        )
    ax, p = axes(ax), len(model.ranks)
    for k, values in enumerate(map(np.asarray, spectra), p - len(spectra)):
        index, rank = np.arange(1, len(values) + 1), model.ranks[k]
        colour = colormaps["viridis"](0.85 * k / max(1, p - 1))
        label = f"mode {k + 1}" if p <= 8 or k in (0, p - 1) else None
        ax.plot(index[:rank], values[:rank], "-o", markevery=[-1], color=colour, label=label)
        ax.plot(index[rank - 1 :], values[rank - 1 :], ":", color=colour)
    ax.set_xscale("log")
    ax.set_yscale("log", nonpositive="mask")
    name_axes(ax, "index", "singular value / √m")
    legend(ax)
    return ax


def scan(result: Scan, *, ax: "Axes | None" = None) -> Axes:
    """Plot the training and held-out timescales of each solver, and shade the recommended one.

    Args:
        result: the result of `tg.analysis.scan`.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> solvers = [tg.GlobalSVD(tol=0.01), tg.GlobalSVD(tol=0.001)]
        >>> ax = tg.plot.scan(tg.analysis.scan(basis, samples, solvers, n_folds=2))
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['tol=0.01', 'tol=0.001']
    """
    require("result", result, Scan, "`tg.analysis.scan`")
    ax, places = axes(ax), np.arange(len(result.solvers))
    fitted, held_out = np.asarray(result.timescales).T, np.asarray(result.held_out_timescales).T
    for i in range(len(fitted)):
        first, second = ("held out", "fitted") if i == 0 else (None, None)
        ax.plot(places, held_out[i], "o-", color=f"C{i}", label=first)
        ax.plot(places, fitted[i], "o:", color=f"C{i}", markerfacecolor="none", label=second)
    ax.axvspan(result.best - 0.25, result.best + 0.25, color="0.9", zorder=0, label="recommended")

    # Name only what differs between the candidates.
    words = [describe(solver)[:-1].replace("(", ", ", 1).split(", ") for solver in result.solvers]
    common = set.intersection(*map(set, words)) if len(words) > 1 else set()
    names = [" ".join(word for word in own if word not in common) for own in words]
    ax.set_xticks(places, names, rotation=30, ha="right")
    log_axis(ax)
    name_axes(ax, "", "timescale")
    legend(ax)
    return ax


def learning_curve(result: Any, *, ax: "Axes | None" = None) -> Axes:
    """Plot the loss on training and held-out samples, with a line at the step that was kept.

    Args:
        result: the result of `tg.learn`, or its `History`.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> basis = tg.TensorBasis([tg.Gaussians([-1.0, 0.0, 1.0], 0.5, constant=True)])
        >>> learned = tg.learn(basis, samples, n_eigen=2, key=jax.random.key(0), steps=30)
        >>> [line.get_label() for line in tg.plot.learning_curve(learned).lines]
        ['training', 'held out', 'best']
    """
    history = getattr(result, "history", result)
    if not all(hasattr(history, name) for name in ("steps", "training", "held_out", "best_step")):
        raise TypeError(f"`result` is a {type(result).__name__}. Pass the result of `tg.learn`.")
    ax, steps = axes(ax), np.asarray(history.steps)
    losses = np.array([history.training, history.held_out], float)
    for loss, label in zip(losses, ("training", "held out"), strict=True):
        ax.plot(steps, loss, ".-" if len(steps) < 30 else "-", label=label)
    ax.axvline(int(history.best_step), color="0.5", linestyle="--", label="best")
    finite = losses[np.isfinite(losses)]
    if finite.size and finite.max() > 10 * finite.min() > 0:
        log_axis(ax)
    name_axes(ax, "step", "loss")
    count_along_x(ax)
    legend(ax)
    return ax
