"""The plot of how much each slow process involves each coordinate."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._fit.estimate import Estimate
from ._axes import Axes, axes, count_along_x, label_list, name_axes, require, shorten

_MOST_ROWS = 12
_LEAST_SHARE = 0.01  # Among many coordinates, one needs this much of a process to get a row.


def importance(
    estimate: Estimate, *, labels: Sequence[str] | None = None, ax: "Axes | None" = None
) -> Axes:
    """Plot each coordinate's share in each slow process, as a shaded table of percentages.

    Up to 12 coordinates get a row each. If there are more, only the leading ones of each process
    get a row, and the last row has the sum of all others.

    Args:
        estimate: the result of `tg.autofit`.
        labels: a name for each coordinate. By default those of the samples.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).normal(size=2000)
        >>> estimate = tg.autofit(tg.Samples(x, covariance=2, names=["distance"]), n_eigen=2)
        >>> [label.get_text() for label in tg.plot.importance(estimate).get_yticklabels()]
        ['distance']
    """
    require("estimate", estimate, Estimate, "`tg.autofit`")
    shares = np.asarray(estimate.importance, float).T
    names = label_list(estimate.names if labels is None else labels, len(shares), "coordinate")
    shown = _leading_coordinates(np.nan_to_num(shares))
    table, rows = shares[shown], [shorten(names[k], 28) for k in shown]
    if others := len(shares) - len(shown):
        table = np.vstack([table, np.delete(shares, shown, axis=0).sum(axis=0)])
        rows.append(f"the other {others}")

    ax, n = axes(ax), table.shape[1]
    edges = np.arange(n + 1) + 0.5, np.arange(len(rows) + 1) - 0.5
    cells = ax.pcolormesh(*edges, 100 * table, cmap="Blues", vmin=0, vmax=100, edgecolors="white")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if n <= _MOST_ROWS:
        for (row, column), share in np.ndenumerate(table):
            if share >= 0.005:
                text = ax.text(column + 1, row, f"{100 * share:.0f}", ha="center", va="center")
                text.set(color="white" if share > 0.55 else "black", fontsize="small")
        ax.set_xticks(np.arange(1, n + 1))
    else:
        count_along_x(ax)
    ax.set_yticks(np.arange(len(rows)), rows, parse_math=False, usetex=False)
    ax.tick_params(length=0)
    ax.figure.colorbar(cells, ax=ax, label="share of the process (%)")
    name_axes(ax, "process", "")
    return ax


def _leading_coordinates(shares: Float[np.ndarray, "d n"]) -> Int[np.ndarray, " rows"]:
    """The coordinates that get a row. The processes take turns to pick their leading ones.

    The rows are grouped by the process in which they have the largest share.
    """
    if len(shares) <= _MOST_ROWS:
        return np.arange(len(shares))
    places = (-shares).argsort(axis=0, kind="stable").argsort(axis=0)
    turn = np.where((shares >= _LEAST_SHARE) | (places == 0), places, np.inf).min(axis=1)
    chosen = np.lexsort((-shares.max(axis=1), turn))[: max(_MOST_ROWS - 1, shares.shape[1])]
    chosen = chosen[np.isfinite(turn[chosen])]
    return chosen[np.lexsort((-shares[chosen].max(axis=1), shares[chosen].argmax(axis=1)))]
