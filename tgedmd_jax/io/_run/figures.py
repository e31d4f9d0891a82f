"""The figures of a run."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ... import plot
from ..._samples.samples import Samples
from ..._util.atomic import atomic_write
from ...analysis._findings import Findings, optional
from ...plot._view import has_own_descriptor, two_axes

_BINS = 12
_MOST_MAPS, _MOST_DOTS = 3, 8000  # Drawing takes time for each dot.
_MOST_EVALUATED = 40_000


def write_figures(folder: Path, found: Findings, samples: Samples, history: Any) -> None:
    everything, samples = samples, _thinned(samples, _MOST_DOTS)
    drawings = {"timescales": lambda: _timescales(found)}
    drawings["eigenfunctions"] = lambda: _eigenfunctions(found, samples)
    drawings["free_energy"] = lambda: _free_energy(found, everything, samples)
    if found.estimate is not None:
        drawings["importance"] = lambda: _single(plot.importance, found.estimate)
    if found.states is not None:
        drawings["states"] = lambda: _states(found, samples)
    if found.implied is not None:
        implied = functools.partial(plot.implied_timescales, resolved=found.resolved.tolist())
        drawings["implied_timescales"] = lambda: _single(implied, found.implied)
    if found.test is not None:
        drawings["chapman_kolmogorov"] = lambda: _single(plot.chapman_kolmogorov, found.test)
    if history is not None:
        drawings["learning"] = lambda: _single(plot.learning_curve, history)
    for name, draw in drawings.items():
        optional(f"is no {name}.png", functools.partial(_write, folder / f"{name}.png", draw))


def _thinned(samples: Samples, most: int) -> Samples:
    return samples[:: -(-len(samples) // most)]


def _write(path: Path, draw: Any) -> None:
    figure = draw()
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=130, pil_kwargs={"compress_level": 2})


def _panels(count: int, width: float = 4.8) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * count, 3.9), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _single(draw: Any, result: Any) -> Any:
    figure, (ax,) = _panels(1)
    draw(result, ax=ax)
    return figure


def _timescales(found: Findings) -> Any:
    figure, axes = _panels(1 if found.estimate else 2)
    factor = 1.0 if found.calibration is None else found.calibration.factor
    unit = None if found.model.unit else "not calibrated" if found.features else "model time"
    unit = found.time_unit if found.calibration else unit
    shown = found.intervals or found.model
    plot.timescales(shown, found.n_eigen, factor=factor, unit=unit, ax=axes[0])
    if found.estimate is None:
        plot.ranks(found.model, ax=axes[1])
    return figure


def _eigenfunctions(found: Findings, samples: Samples) -> Any:
    figure, axes = _panels(min(_MOST_MAPS, found.n_eigen - 1))
    shares = _shares(found, samples)
    for i, ax in enumerate(axes):
        coords = None if shares is None else _leading_pair(shares[i])
        plot.eigenfunction(found.model, samples, i + 1, coords=coords, ax=ax)
        if not found.resolved[i]:
            ax.set_title(f"t{i + 1} is not resolved")
    return figure


def _states(found: Findings, samples: Samples) -> Any:
    assert found.states is not None
    figure, (ax,) = _panels(1, 6.8)
    plot.states(found.states, samples, coords=_telling_pair(found, samples), ax=ax)
    if not found.resolved[: found.states.n_states - 1].all():
        ax.set_title("some rates and populations are not resolved")
    return figure


def _free_energy(found: Findings, samples: Samples, few: Samples) -> Any:
    """Over the axes of the states, and over the slowest eigenfunctions if those leave any out."""
    figure, axes = _panels(1 + (samples.dim > 2 and found.n_eigen > 1))
    plot.free_energy(samples, found.model, coords=_telling_pair(found, few), ax=axes[0])
    for ax in axes[1:]:
        # The two eigenfunctions of a complex pair have the same real part.
        second = 3 if np.imag(np.asarray(found.model.eigenvalues)[1]) else 2
        slowest = [i for i in (1, second) if i < found.n_eigen]
        plot.free_energy(
            _thinned(samples, _MOST_EVALUATED), found.model, eigenfunctions=slowest, ax=ax
        )
    return figure


def _telling_pair(found: Findings, samples: Samples) -> list[int] | None:
    """The coordinates that separate the states, or else those that carry the slow processes."""
    if has_own_descriptor(found.model):
        return None
    best = () if found.states is None else found.states.coordinates
    shares = None if len(best) == 2 else _shares(found, samples)
    if shares is None:
        return two_axes(best, range(samples.dim))
    return two_axes(best, np.argsort(-shares[:2].sum(axis=0), kind="stable").tolist())


def _leading_pair(shares: Float[np.ndarray, "d"]) -> list[int]:
    return sorted(np.argsort(-shares, kind="stable")[:2].tolist())


def _shares(found: Findings, samples: Samples) -> Float[np.ndarray, "n-1 d"] | None:
    """Each coordinate's share in each process, or None if the axes need not be chosen.

    Without an `Estimate`, the share is the part of the eigenfunction's variance that the coordinate
    explains alone.
    """
    if found.estimate is not None:
        return np.asarray(found.estimate.importance)
    if samples.dim <= 2 or found.model.basis.descriptor is not None:
        return None
    values = np.real(np.asarray(found.model.eigenfunctions(samples, found.n_eigen)))[:, 1:]
    weights, explained = np.asarray(samples.weights), []
    for column in np.asarray(samples.x, float).T:
        bins = np.digitize(column, np.linspace(column.min(), column.max(), _BINS + 1)[1:-1])
        sums = np.array([np.bincount(bins, weights * each, _BINS) for each in values.T])
        explained.append((sums**2 / np.bincount(bins, weights, _BINS).clip(1e-300)).sum(axis=1))
    return np.transpose(explained)
