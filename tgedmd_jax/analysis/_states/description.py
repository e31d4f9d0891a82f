"""What tells the states apart, in the names of the coordinates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._samples.columns import gather_rows
from ..._samples.fields import molecular_features
from ..._samples.samples import Samples

_BINS = 16
_MOST_ROWS, _MOST_NUMBERS = 1000, 2**22  # The rows of each state, and those times the coordinates.
_MOST_NAMED = 3
_LEAST_GAIN = 0.25  # A further coordinate must rule out this much, measured by the state's size.


class Description(NamedTuple):
    """A phrase for each state, and the one or two coordinates that separate all states best."""

    phrases: tuple[str, ...]
    coordinates: tuple[int, ...]


def describe_states(
    samples: Samples, labels: Int[np.ndarray, "m"], weights: Float[np.ndarray, "m"]
) -> Description:
    """Describe the states from equally many rows of each, which are drawn by weight."""
    n = int(labels.max()) + 1
    count = min(_MOST_ROWS, max(100, _MOST_NUMBERS // (n * samples.dim)))
    marks = (np.arange(count) + 0.5) / count
    sums = (np.cumsum(weights * (labels == k)) for k in range(n))
    members = (np.searchsorted(each, marks * each[-1]) for each in sums)
    x = np.stack([gather_rows(samples.trajectories, rows) for rows in members])
    unit = "" if molecular_features(samples) is None else "nm"
    periods = np.array([period or 0.0 for period in samples.periods])
    is_angle = periods > 0
    # Each angle is cut where the states have the fewest rows, and is then like any coordinate.
    cuts = _emptiest(x[..., is_angle], periods[is_angle])
    x[..., is_angle] = (x[..., is_angle] - cuts) % periods[is_angle] + cuts
    low, high = np.quantile(x, [0.005, 0.995], axis=(0, 1))
    shares = _histograms((x - low) / (high - low).clip(1e-300))
    # The total variation distance between each two states in each coordinate.
    apart = np.stack([np.abs(shares - own).sum(axis=-1) / 2 for own in shares])
    # Of coordinates that separate equally well, that with the widest margin comes first.
    middle, spread = np.median(x, axis=1), x.std(axis=1)
    margins = np.abs(middle[:, None] - middle) / (spread[:, None] + spread).clip(1e-300)
    apart = apart + 0.1 * margins / (2 + margins)
    populations = np.bincount(labels, weights)

    def phrase(state: int, j: int) -> str:
        value = _value(x[state, :, j], samples.periods[j], unit)
        return f"{samples.names[j]} {value}"

    named = (_naming(x, k, populations, apart[k].mean(axis=0)) for k in range(n))
    phrases = (", ".join(phrase(k, j) for j in each) for k, each in enumerate(named))
    return Description(
        tuple(phrases), _best_pair(apart.reshape(-1, samples.dim), x.reshape(-1, samples.dim))
    )


def _histograms(unit: Float[np.ndarray, "n rows d"]) -> Float[np.ndarray, "n d bins"]:
    """The share of each state's rows in each bin of the interval from 0 to 1."""
    n, rows, d = unit.shape
    bins = (_BINS * unit).clip(0, _BINS - 1).astype(int) + _BINS * np.arange(n * d).reshape(n, 1, d)
    return np.bincount(bins.ravel(), minlength=n * d * _BINS).reshape(n, d, _BINS) / rows


def _emptiest(angles: Float[np.ndarray, "n rows d"], periods: np.ndarray) -> Float[np.ndarray, "d"]:
    shares = _histograms(angles / periods % 1).sum(axis=0)
    shares = 2 * shares + np.roll(shares, 1, axis=1) + np.roll(shares, -1, axis=1)
    return (shares.argmin(axis=1) + 0.5) / _BINS * periods


def _naming(
    x: Float[np.ndarray, "n rows d"],
    state: int,
    populations: Float[np.ndarray, "n"],
    preference: Float[np.ndarray, "d"],
) -> list[int]:
    """A few coordinates in whose usual ranges together lie hardly any rows of the other states.

    A larger state counts by its population, since a small share of it can outnumber this one.
    """
    low, high = np.quantile(x[state], [0.04, 0.96], axis=0)
    costs = (populations / populations[state]).clip(1).repeat(x.shape[1]) / x.shape[1]
    costs[state * x.shape[1] : (state + 1) * x.shape[1]] = 0
    outside, chosen = np.vstack((x < low) | (x > high)), []
    while len(chosen) < _MOST_NAMED:
        left = costs.sum() - costs @ outside
        best = int(np.argmin(np.log(left + _LEAST_GAIN) - 4 * preference))
        if chosen and costs.sum() - left[best] < max(_LEAST_GAIN, costs.sum() / 10):
            break
        chosen.append(best)
        costs[outside[:, best]] = 0
    return chosen


def _best_pair(apart: Float[np.ndarray, "pairs d"], x: Float[np.ndarray, "m d"]) -> tuple[int, ...]:
    """The coordinate that separates most, and the one that adds most and is least like it."""
    first = int(apart.mean(axis=0).argmax())
    if apart.shape[1] == 1:
        return (first,)
    x = (x - x.mean(axis=0)) / x.std(axis=0).clip(1e-300)
    novelty = 1 - (x[:, first] @ x / len(x)) ** 2
    gains = (apart - apart[:, first : first + 1]).clip(0) + 0.2 * novelty * apart
    scores = np.where(np.arange(len(novelty)) == first, -1, gains.mean(axis=0))
    return tuple(sorted((first, int(scores.argmax()))))


def _value(values: Float[np.ndarray, "rows"], period: float | None, unit: str) -> str:
    """Such as "near +60°", or "from 0.9 to 3.1 nm" if the values are spread out."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    if period and (np.isclose(period, 2 * np.pi) or period == 360):
        degrees = ((360 * each / period + 180) % 360 - 180 for each in (low, middle, high))
        first, usual, last = (f"{5 * round(each / 5):+d}°" for each in degrees)
        return f"near {usual}" if high - low < period / 3 else f"from {first} to {last}"
    digits = 1 - int(np.floor(np.log10(max(high - low, 1e-3 * abs(middle), 1e-99))))

    def text(value: float) -> str:
        return f"{round(value % period if period else value, digits) + 0.0:g}"

    if period or high - low < 0.75 * abs(middle):
        return f"near {text(middle)} {unit}".rstrip()
    return f"from {text(low)} to {text(high)} {unit}".rstrip()
