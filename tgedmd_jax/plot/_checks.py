"""Plots of the two standard checks of a kinetic model."""

from collections.abc import Sequence

import numpy as np

from .._util.units import readable_unit
from ..analysis import ChapmanKolmogorov, ImpliedTimescales
from ._axes import Axes, axes, legend, log_axis, name_axes, require


def implied_timescales(
    result: ImpliedTimescales, *, resolved: Sequence[bool] | None = None, ax: "Axes | None" = None
) -> Axes:
    """Plot the implied timescales against the lag, with their intervals.

    The curves should level off. In the grey region a timescale is shorter than the lag, and is not
    reliable. A dashed line marks the model's own lag.

    Args:
        result: the result of `tg.analysis.implied_timescales`.
        resolved: `Estimate.resolved`. A timescale that is not resolved is then drawn dotted and
            hollow, with no interval.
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
    known = np.ones(values.shape[1], bool) if resolved is None else np.ravel(resolved)
    if len(known) < values.shape[1]:
        raise ValueError(f"`resolved` has {len(known)} entries. Pass one for each timescale.")
    # Far below the lag, a timescale is noise whose interval would hide all others.
    is_shown = values >= times[:, None] / 2
    bottom = max(times[0] / 2, values[is_shown].min(initial=values.max()) / 5)
    top = 3 * max(values.max(), times[-1])
    for i in range(values.shape[1]):
        shown = np.where(is_shown[:, i], 1, np.nan)
        if not known[i]:
            style = {"color": f"C{i}", "markersize": 4, "markerfacecolor": "white"}
            ax.plot(times, shown * values[:, i], "o:", label=f"t{i + 1}, not resolved", **style)
            continue
        ax.plot(times, shown * values[:, i], "o-", color=f"C{i}", markersize=4, label=f"t{i + 1}")
        ax.fill_between(times, shown * lower[:, i], upper[:, i], color=f"C{i}", alpha=0.12, lw=0)
    reach = np.array([times[0] / 1.3, times[-1] * 1.3])
    ax.fill_between(reach, bottom, reach, color="0.88", lw=0, zorder=0, label="below the lag")
    for time in times[np.asarray(result.lags) == result.lag]:
        ax.axvline(time, color="0.3", linestyle="--", linewidth=1, label="the model's lag")
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set(xlim=reach, ylim=(bottom, top))
    name_axes(ax, f"lag ({unit})", f"timescale ({unit})")
    _legend_above(ax)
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
    from matplotlib.transforms import ScaledTranslation

    require("result", result, ChapmanKolmogorov, "`tg.analysis.chapman_kolmogorov`")
    factor, unit = readable_unit(float(result.lag_times[-1]), result.unit)
    ax, times = axes(ax), factor * np.asarray(result.lag_times)
    n = result.predicted.shape[1]
    parts = (result.predicted, result.estimated, result.lower, result.upper)
    for i, (predicted, seen, *ends) in enumerate(np.einsum("akii->iak", np.asarray(parts))):
        ax.plot(times, predicted, color=f"C{i}", label=f"state {i}")
        # Each state's bars are moved aside by a few points, so that they do not hide the others.
        aside = min(3, 14 / n) * (i - (n - 1) / 2) / 72
        moved = ax.transData + ScaledTranslation(aside, 0, ax.figure.dpi_scale_trans)
        style = {"color": f"C{i}", "markersize": 4, "elinewidth": 1, "transform": moved}
        ax.errorbar(times, seen, np.abs(ends - seen), fmt="o", **style)
    ax.plot([], [], color="0.3", label="predicted")
    ax.plot([], [], "o", color="0.3", markersize=4, label="observed")
    ax.set(xlim=(0, 1.06 * times[-1]), ylim=(0, 1.03))
    name_axes(ax, f"lag ({unit})", "probability of staying")
    _legend_above(ax)
    return ax


def _legend_above(ax: Axes) -> None:
    """Curves may run anywhere in these axes, so the legend lies outside."""
    spacing = {"columnspacing": 1.2, "handlelength": 1.6, "borderaxespad": 0.2}
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, **spacing)
