"""Noticing trajectories that are still on their way to equilibrium."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Float, Int

from .._samples.columns import gather_rows, offsets
from .._samples.fields import weight_column
from .._samples.samples import Samples, require_samples
from .._tensor.arrays import threads_for
from .._util.checks import explain_linalg_errors
from .features import embed_periodic, slow_directions
from .weights import weights_vary

_FALSE_ALARMS = 1e-3
_FEWEST_RUNS = 8
_MOST_ROWS, _MOST_ENTRIES = 2**15, 2**21
_MOST_COMBINED = 256  # More features than this are tested one by one only.


@explain_linalg_errors
def is_drifting(samples: Samples) -> bool:
    """Whether the trajectories' distribution changes with time, so that they need `reweight`.

    In equilibrium a run's second half looks like its first. Student's t over the runs tests that,
    for each coordinate and for their slowest combinations, at one false alarm in a thousand.

    Args:
        samples: trajectories in the order of time.

    Returns:
        False also where nothing can be told: for fewer than eight runs, and for weighted samples.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 20))
        >>> tg.analysis.is_drifting(tg.Samples(list(x), sigma=1.0))
        False
        >>> tg.analysis.is_drifting(tg.Samples(list(x.cumsum(axis=1)), sigma=1.0))
        True
    """
    require_samples(samples)
    edges = _run_edges(samples)
    if len(edges) <= _FEWEST_RUNS or weights_vary(samples):
        return False
    halves = _mirrored_frames(samples, edges)
    n_runs = halves.shape[1]
    if n_runs < _FEWEST_RUNS:
        return False
    values = embed_periodic(halves.reshape(-1, samples.dim), samples.periods)
    if values.shape[1] <= _MOST_COMBINED:
        with threads_for(0):
            early, late = np.split(values, 2)
            values = np.hstack([values, values @ slow_directions(early, late, 3)])

    few, statistics = values[:: -(-len(values) // 4096)], []
    levels = np.quantile(few, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    grid = np.linspace(levels[0], levels[-1], 6)
    # Shifts show in the mass below a level; spreading, and sliding off a barrier, between two.
    bands = [(-np.inf, level) for level in levels[1:4]] + [(levels[1], levels[3])]
    for low, high in [*bands, *itertools.pairwise(grid), (grid[0], grid[-1])]:
        inside = ((low < values) & (values <= high)).reshape(2, n_runs, -1, values.shape[1])
        change = inside[1].mean(axis=1) - inside[0].mean(axis=1)
        # The floor keeps a few runs that change alike, by chance, from looking certain.
        variance = change.var(axis=0, ddof=1) + (change**2).mean(axis=0) / n_runs + 1e-12
        statistics.append(np.abs(change.mean(axis=0)) * np.sqrt(n_runs / variance))
    chance = 2 * scipy.special.stdtr(n_runs - 1, -np.max(statistics))
    return bool(chance * np.size(statistics) < _FALSE_ALARMS)


def _run_edges(samples: Samples) -> Int[np.ndarray, "runs+1"]:
    """The rows at which a trajectory begins, or its clock starts again; and the end."""
    edges = np.array(offsets(samples.trajectories))
    if samples.times is None:
        return edges
    return np.union1d(edges, 1 + np.flatnonzero(np.diff(np.concatenate(samples.times)) < 0))


def _mirrored_frames(samples: Samples, edges: np.ndarray) -> Float[np.ndarray, "2 runs frames d"]:
    """A few frames from the first half of each run, and those as far from its end."""
    given = weight_column(samples)
    rows = np.arange(len(samples)) if given is None else np.flatnonzero(np.concatenate(given))
    edges = np.searchsorted(rows, edges)
    starts, lengths = edges[:-1][np.diff(edges) > 1], np.diff(edges)[np.diff(edges) > 1]
    most = max(64, min(_MOST_ROWS, _MOST_ENTRIES // samples.dim) // 2)
    kept = slice(None, None, max(1, -(-len(starts) // most)))
    starts, lengths = starts[kept, None], lengths[kept, None]
    count = int(np.clip(most // max(1, len(starts)), 1, 256))
    since = ((np.arange(count) + 0.5) * lengths / (2 * count)).astype(int)
    early, late = starts + since, (starts + lengths - 1 - since)[:, ::-1]
    halves = [gather_rows(samples.trajectories, rows[half.ravel()]) for half in (early, late)]
    early, late = (half.reshape(len(starts), count, samples.dim) for half in halves)
    return np.stack([early, late[:, ::-1]])


def ends_differ(samples: Samples, slow: Float[np.ndarray, "m k"]) -> bool:
    """Whether the runs end elsewhere than they begin, in these slow functions or in their norm.

    In equilibrium a run's first and last frame are alike, which Wilcoxon's signed ranks test. That
    finds runs which get trapped in many different places, where no one coordinate drifts much.
    """
    edges = _run_edges(samples)
    if len(edges) <= _FEWEST_RUNS or weight_column(samples) is not None:
        return False
    first, last = (slow[rows] for rows in (edges[:-1], edges[1:] - 1))
    changes = np.c_[last - first, np.linalg.norm(last, axis=1) - np.linalg.norm(first, axis=1)]
    ranks = np.sign(changes) * (1 + np.abs(changes).argsort(axis=0).argsort(axis=0))
    scores = ranks.sum(axis=0) / np.sqrt((ranks**2).sum(axis=0).clip(1))
    return bool(2 * len(scores) * scipy.special.ndtr(-np.abs(scores).max()) < 10 * _FALSE_ALARMS)


def drift_diagnostics(samples: Samples, also: bool = False) -> Iterator[str]:
    """`also` says that something else has shown the drift."""
    if also or is_drifting(samples):
        yield (
            "The trajectories are not in equilibrium: their distribution drifts from start to end, "
            "so the timescales and populations are wrong. Use `reweight`, with a `lag`, to restore "
            "equilibrium, or drop the start of each run."
        )
