"""Plots of eigenfunctions and metastable states over one or two coordinates."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._fit.estimate import Estimate, model_of
from .._fit.model import Model
from .._util.checks import whole_number
from .._util.timescale_markup import percent
from ..analysis import States
from ..analysis._rows import pieces
from ._axes import Axes, axes, legend, name_axes, require, ticks_in_degrees
from ._view import choose_view, has_own_descriptor, two_axes

_MOST_DESCRIBED = 6
_STATE_MAPS = ("Blues", "Oranges", "Greens", "Reds", "Purples")  # They match C0 to C4.


def _dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(30_000 / count, 2, 14)), "linewidths": 0, "rasterized": True}


def eigenfunction(
    model: Model | Estimate,
    samples: Any,
    index: int = 1,
    *,
    coords: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Plot the real part of an eigenfunction, at up to 20,000 evenly spaced samples.

    Over two coordinates, the colour of each dot shows the value. Over one coordinate, its height
    does.

    Args:
        model: a `Model` or an `Estimate`.
        samples: `Samples`, points or trajectories, with all the coordinates of the fit.
        index: which eigenfunction. 0 is the stationary one, and 1 the slowest process.
        coords: the indices of one or two coordinates, by default the first two. If you gave the
            basis a descriptor, they index its outputs. For a model from `autofit` they index the
            coordinates of the samples.
        labels: the axis labels. By default the names in `samples`.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD())
        >>> ax = tg.plot.eigenfunction(model, samples, coords=0)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('φ', 'eigenfunction 1')
    """
    model = model_of(model)
    require("model", model, Model, "`tg.fit` or `tg.autofit`")
    index = whole_number("index", index, 0, model.ranks[-1] - 1)
    view = choose_view(model, samples, coords, labels)
    x, places = view.subsample()
    values = np.real(np.asarray(model.eigenfunctions(x, index + 1))[:, index])
    ax, name = axes(ax), f"eigenfunction {index}"
    if len(view.coords) == 1:
        ax.scatter(places[:, 0], values, **_dots(len(x)))
        name_axes(ax, view.labels[0], name)
        ticks_in_degrees(ax, view.periods)
        return ax
    # A few wild values in the tails would wash out the colours.
    reach = np.quantile(np.abs(values), 0.998)
    dots = ax.scatter(
        *places.T, c=values, cmap="coolwarm", vmin=-reach, vmax=reach, **_dots(len(x))
    )
    ax.figure.colorbar(dots, ax=ax, label=name)
    name_axes(ax, *view.labels)
    ticks_in_degrees(ax, view.periods)
    return ax


def states(
    result: States,
    samples: Any,
    *,
    coords: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Plot the metastable states, at up to 20,000 evenly spaced samples.

    Over two coordinates, each dot has the colour of its state, and is pale if its membership is
    low. Over one coordinate, the memberships are drawn. The legend gives each state's population
    and its description.

    Args:
        result: the `States` from `tg.pcca`.
        samples, labels: as for `tg.plot.eigenfunction`.
        coords: as for `tg.plot.eigenfunction`. By default they include `result.coordinates`, which
            separate the states best. With `labels` or your own descriptor, the default is the
            first two.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD())
        >>> ax = tg.plot.states(tg.pcca(model, samples, 2), samples)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('φ', 'ψ')
    """
    require("result", result, States, "`tg.pcca`")
    if coords is None and labels is None and not has_own_descriptor(result._model):
        coords = two_axes(result.coordinates, range(result._model.dim))
    view = choose_view(result._model, samples, coords, labels)
    x, places = view.subsample()
    chi, ax = np.asarray(result.memberships(x)), axes(ax)
    for i, population in enumerate(np.asarray(result.populations)):
        style = {"color": f"C{i}", **_dots(len(x))}
        own = chi.argmax(axis=1) == i
        if len(view.coords) == 1:
            ax.scatter(places[:, 0], chi[:, i], **style)
        elif own.any():
            ax.scatter(*places[own].T, alpha=chi[own, i].clip(0, 1) ** 2, **style)
        ax.plot([], [], "o", color=f"C{i}", label=_entry(result, i, population))
    name_axes(ax, *(*view.labels, "membership")[:2])
    ticks_in_degrees(ax, view.periods)
    legend(ax, title="state", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _entry(result: States, state: int, population: float) -> str:
    """A state's entry in the legend. Many states leave no room for their descriptions."""
    described = result.descriptions[state] if result.n_states <= _MOST_DESCRIBED else ""
    most = 3 if result.n_states <= 4 else 2
    lines = textwrap.wrap(described, 26, max_lines=most, placeholder=" …", break_on_hyphens=False)
    return "\n".join([f"{state}: {percent(population)}", *lines])


def ramachandran(
    result: States,
    samples: Any,
    state: int,
    *,
    coords: Sequence[int] = (0, 1),
    labels: Sequence[str] | None = None,
    bins: int = 48,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw a Ramachandran plot of one state: the weighted density of its samples over two angles.

    The angles are taken to be in radians, unless the samples state another period. They are drawn
    in degrees. The colours span a factor of 1,000 in density.

    Args:
        result: the `States` from `tg.pcca`.
        samples: as for `tg.plot.eigenfunction`.
        state: the index of the state, from 0.
        coords: the indices of the two angles, as for `tg.plot.eigenfunction`.
        labels: the axis labels. By default the names in `samples`, or φ and ψ if there are none.
        bins: the number of bins along each axis.
        ax: where to draw. By default a new figure.

    Returns:
        The axes.

    Example:
        >>> x = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, 2))
        >>> samples = tg.Samples(x, sigma=1, log_weights=-np.cos(2 * x[:, 0]), names=["φ", "ψ"])
        >>> basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD())
        >>> tg.plot.ramachandran(tg.pcca(model, samples, 2), samples, 0).get_xlabel()
        'φ (°)'
    """
    from matplotlib.colors import LogNorm

    require("result", result, States, "`tg.pcca`")
    state = whole_number("state", state, 0, result.n_states - 1)
    view = choose_view(result._model, samples, coords, labels, unnamed=("φ", "ψ"))
    if len(view.coords) != 2:
        raise ValueError("`coords` has one entry. Pass two, those of φ and ψ.")
    edges = np.linspace(-180, 180, whole_number("bins", bins, 2) + 1)
    density = np.zeros((len(edges) - 1,) * 2)
    to_degrees = np.array([360 / (period or 2 * np.pi) for period in view.periods])
    for piece, weights in pieces(view.samples):
        phi, psi = ((to_degrees * view.places(piece) + 180) % 360 - 180).T
        own = np.asarray(result.assign(piece)) == state
        density += np.histogram2d(phi, psi, (edges, edges), weights=weights * own)[0]
    ax, top = axes(ax), density.max() or 1.0
    shown = np.ma.masked_equal(density.T, 0)
    colours = _STATE_MAPS[state % len(_STATE_MAPS)]
    ax.pcolormesh(edges, edges, shown, cmap=colours, norm=LogNorm(top / 1e3, top), rasterized=True)
    ax.set(xticks=[-180, -90, 0, 90, 180], yticks=[-180, -90, 0, 90, 180], aspect="equal")
    name_axes(ax, *(f"{label} (°)" for label in view.labels))
    return ax
