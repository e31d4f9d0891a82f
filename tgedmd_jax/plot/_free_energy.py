"""The plot of the free energy over coordinates or eigenfunctions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._fit.estimate import Estimate, model_of
from .._fit.model import Model
from .._samples.samples import Samples
from .._util.checks import whole_number
from ..analysis._rows import pieces
from ._axes import Axes, axes, label_list, name_axes, require, ticks_in_degrees
from ._view import choose_view

_LABEL = "free energy (kT)"


def free_energy(
    samples: Any,
    model: Model | Estimate | None = None,
    *,
    coords: int | Sequence[int] | None = None,
    eigenfunctions: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    bins: int | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Plot the free energy −log p in kT, over one or two coordinates or eigenfunctions.

    The density p is a histogram of all samples with their weights, so a biased run gives the
    unbiased surface. The lowest bin is at zero, and a bin with no sample is left blank. A periodic
    coordinate is wrapped into one period.

    Args:
        samples: `Samples`, points or trajectories.
        model: a `Model` or an `Estimate`. It is needed only for `eigenfunctions`, or for `coords`
            to index the outputs of your descriptor.
        coords: the indices of one or two coordinates, by default the first two.
        eigenfunctions: in place of `coords`, the indices of one or two eigenfunctions, whose real
            parts are the axes. 1 is the slowest process.
        labels: the axis labels. By default the names in `samples`.
        bins: the number of bins along each axis. By default it grows with the number of samples.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.linspace(-1.5, 1.5, 3001)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, sigma=1, log_weights=-4 * (x**2 - 1) ** 2, names=["q"])
        >>> ax = tg.plot.free_energy(samples, bins=31)
        >>> ax.get_xlabel(), ax.get_ylabel(), round(ax.lines[0].get_ydata()[15])
        ('q', 'free energy (kT)', 4)
    """
    if isinstance(samples, Model | Estimate):
        raise TypeError("`samples` is a model. Pass the samples first, and then the model.")
    if model is not None:
        model = model_of(model)
        require("model", model, Model, "`tg.fit` or `tg.autofit`")
    if eigenfunctions is None:
        view = choose_view(model, samples, coords, labels)
        locate, names, periods = view.places, view.labels, view.periods
    elif model is None or coords is not None:
        raise ValueError("`eigenfunctions` needs a `model`, and no `coords`.")
    else:
        view = choose_view(model, samples, None, None)
        locate, names = _eigenfunction_axes(model, eigenfunctions)
        names = label_list(names if labels is None else labels, len(names), "axis")
        periods = (None,) * len(names)
    if bins is None:
        bins = int(np.clip(len(view.samples) ** 0.5 / 2, 12, 60 if len(names) == 2 else 100))
    bins = whole_number("bins", bins, 2)
    parts = [(locate(piece)[w > 0], w[w > 0]) for piece, w in pieces(view.samples)]
    places, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
    columns, ranges = zip(*map(_wrapped, places.T.astype(float), periods), strict=True)
    mass, edges = np.histogramdd(columns, bins, ranges, weights=weights)
    energy = np.log(mass.max()) - np.log(np.where(mass > 0, mass, np.nan))

    ax = axes(ax)
    if len(names) == 1:
        ax.plot((edges[0][1:] + edges[0][:-1]) / 2, energy, ".-", markersize=3)
    else:
        # A few bins that hold one light sample would wash out the colours.
        top = max(1.0, np.ceil(np.nanquantile(energy, 0.97)))
        cells = ax.pcolormesh(*edges, energy.T, cmap="viridis", vmin=0, vmax=top, rasterized=True)
        beyond = "max" if np.nanmax(energy) > top else "neither"
        ax.figure.colorbar(cells, ax=ax, label=_LABEL, extend=beyond)
    name_axes(ax, *(*names, _LABEL)[:2])
    ticks_in_degrees(ax, periods)
    return ax


def _eigenfunction_axes(
    model: Model, given: Any
) -> tuple[Callable[[Samples], Float[np.ndarray, "b axes"]], list[str]]:
    last = model.ranks[-1] - 1
    chosen = [whole_number("eigenfunctions", i, 1, last) for i in np.atleast_1d(given).tolist()]
    if len(chosen) not in (1, 2):
        raise ValueError(f"`eigenfunctions` has {len(chosen)} entries. Pass one or two.")

    def locate(piece: Samples) -> Float[np.ndarray, "b axes"]:
        return np.real(np.asarray(model.eigenfunctions(piece, max(chosen) + 1)))[:, chosen]

    return locate, [f"eigenfunction {i}" for i in chosen]


def _wrapped(
    values: Float[np.ndarray, "m"], period: float | None
) -> tuple[Float[np.ndarray, "m"], tuple[float, float]]:
    """The values and the range of their bins. A period starts at zero if no value is negative."""
    if period is None:
        return values, (values.min(), values.max())
    start = 0.0 if values.min() >= 0 else -period / 2
    return (values - start) % period + start, (start, start + period)
