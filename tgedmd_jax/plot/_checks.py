"""Plots of the two standard checks of a kinetic model."""

import numpy as np

from .._util.units import readable_unit
from ..analysis import ChapmanKolmogorov, ImpliedTimescales
from ._axes import Axes, axes, legend, log_axis, name_axes, require


def implied_timescales(result: ImpliedTimescales, *, ax: "Axes | None" = None) -> Axes:
    """Plot the implied timescales against the lag, with their intervals.

    The curves should level off. In the grey region a timescale is shorter than the lag, and is not
    reliable. A dashed line marks the model's own lag.

    Args:
        result: the result of `tg.analysis.implied_timescales`.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> kicks = np.random.default_rng(0).normal(0, 0.19**0.5, 20_000)
        >>> samples = tg.Samples(np.convolve(kicks, 0.9 ** np.arange(100), "valid"))
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD(), lag=1)
        >>> tg.plot.implied_timescales(tg.analysis.implied_timescales(model, samples)).get_xlabel()
        'lag (rows)'
    """
    require("result", result, ImpliedTimescales, "`tg.analysis.implied_timescales`")
    factor, unit = readable_unit(float(np.max(result.timescales)), result.unit)
    ax, times = axes(ax), factor * np.asarray(result.lag_times)
    values, lower, upper = (
        factor * np.asarray(a) for a in (result.timescales, result.lower, result.upper)
    )
    bottom, top = times[0] / 2, 3 * max(values.max(), times[-1])
    for i in range(values.shape[1]):
        # Far below the lag, a timescale is noise whose interval would hide all others.
        shown = np.where(values[:, i] >= times / 2, 1, np.nan)
        ax.plot(times, shown * values[:, i], "o-", color=f"C{i}", markersize=4, label=f"t{i + 1}")
        ax.fill_between(times, shown * lower[:, i], upper[:, i], color=f"C{i}", alpha=0.15, lw=0)
    reach = np.array([times[0] / 1.3, times[-1] * 1.3])
    ax.fill_between(reach, bottom, reach, color="0.85", linewidth=0, zorder=0)
    for time in times[np.asarray(result.lags) == result.lag]:
        ax.axvline(time, color="0.3", linestyle="--", linewidth=1, label="the model's lag")
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set(xlim=reach, ylim=(bottom, top))
    name_axes(ax, f"lag ({unit})", f"timescale ({unit})")
    legend(ax, loc="lower right", ncols=1 + values.shape[1] // 6)
    return ax


def chapman_kolmogorov(result: ChapmanKolmogorov, *, ax: "Axes | None" = None) -> Axes:
    """Plot the Chapman–Kolmogorov test: the probability of staying in each state, against the lag.

    Lines show the model's prediction, and dots what the trajectories did. The model passes if each
    line stays within the error bars of its dots.

    Args:
        result: the result of `tg.analysis.chapman_kolmogorov`.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> flips = np.cumsum(rng.random(20_000) < 0.02) % 2
        >>> samples = tg.Samples(flips + rng.normal(0, 0.1, 20_000))
        >>> model = tg.fit(tg.TensorBasis([tg.SoftBins([0.5], 0.1)]), samples, lag=2)
        >>> tg.plot.chapman_kolmogorov(tg.analysis.chapman_kolmogorov(model, samples)).get_ylabel()
        'probability of staying'
    """
    require("result", result, ChapmanKolmogorov, "`tg.analysis.chapman_kolmogorov`")
    factor, unit = readable_unit(float(result.lag_times[-1]), result.unit)
    ax, times = axes(ax), factor * np.asarray(result.lag_times)
    parts = (result.predicted, result.estimated, result.lower, result.upper)
    for i, (predicted, seen, *ends) in enumerate(np.einsum("akii->iak", np.asarray(parts))):
        ax.plot(times, predicted, color=f"C{i}", label=f"state {i}")
        ax.errorbar(times, seen, np.abs(ends - seen), fmt="o", color=f"C{i}", ms=4, capsize=2)
    ax.plot([], [], color="0.3", label="predicted")
    ax.plot([], [], "o", color="0.3", markersize=4, label="observed")
    ax.set(xlim=(0, None), ylim=(0, 1.03))
    name_axes(ax, f"lag ({unit})", "probability of staying")
    legend(ax, loc="lower left", ncols=1 + result.predicted.shape[1] // 4)
    return ax
