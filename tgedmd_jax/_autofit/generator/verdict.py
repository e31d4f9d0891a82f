"""Intervals for the generator's timescales, and lower bounds where samples are missing."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._execution.stream import HostStream
from ..._fit.estimate import Estimate
from ..._fit.model import Model, implied_times
from ..._preprocess.drift import drift_diagnostics
from ..._preprocess.pairing import weights_vary_along_runs
from ..._samples.clock import read_clock
from ..._samples.crossings import count_crossings
from ..._samples.fields import without_drift
from ..._samples.samples import Samples
from ..._tensor.arrays import placed
from ..settings import (
    FEWEST_ON_BARRIER,
    MOST_BIAS,
    MOST_SMOOTHING,
    PROBED,
    SHORTFALL,
    UNDERSTATED,
    WIDEST_INTERVAL,
)
from ..uncertainty import make_estimate, sampling_error
from .gradients import gradients_of
from .support import support_of


def generator_estimate(
    model: Model, notes: dict[str, Any], samples: Samples
) -> tuple[Estimate, list[str]]:
    """The estimate, and its warnings. The model's first features are the slow ones."""
    n = len(notes["bounds"])
    features = np.eye(model.ranks[-1])[:, 1 : 1 + n]
    plain = without_drift(samples)
    support = support_of(model, plain, features)
    found = gradients_of(model, features, HostStream(plain, notes.get("batch_size")), plain)
    smoothed, covered = np.array(notes["smoothed"]), np.array(notes["covered"])
    dimensions = 1 / (found.shares**2).sum(axis=1).clip(1e-300)
    has_gap = support.counts < np.maximum(FEWEST_ON_BARRIER, FEWEST_ON_BARRIER / 2 * dimensions)
    has_gap |= (support.headroom > np.log(3)) | np.array(notes["tempered"])
    has_gap |= (covered > 0.9) & (smoothed > MOST_SMOOTHING * support.rates)
    if model.reversible:
        model = _decoupled(model, has_gap, smoothed)
    # The features that make up most of each eigenfunction speak for it.
    parts = np.abs(np.asarray(model.eigenvectors)[1 : 1 + n, 1 : 1 + n]) ** 2
    owners, parts = parts.argmax(axis=0), parts.T / parts.sum(axis=0).clip(1e-300)[:, None]
    has_gap = has_gap[owners]

    timescales = np.asarray(implied_times(model), float)[:n]
    sampling, n_blocks, messages = sampling_error(model, samples, n)
    doubt = np.array(notes["optimism"]) / 2
    spread = np.hypot(UNDERSTATED * sampling, doubt)
    lacking = -np.log1p(-(found.gains.sum(axis=1) / PROBED).clip(max=0.9))
    # On rows that the search left out, what it fitted to noise no longer gains but costs.
    lacking += notes["unseen"] * np.log(
        support.rates / np.clip(notes["training"], 1e-300, None)
    ).clip(0)
    room = parts @ (support.headroom + lacking) if model.reversible else 0
    down, up = spread + doubt.clip(0, MOST_BIAS), spread + room + SHORTFALL
    lower, upper = _shared_ends(timescales, down, up)
    resolved = ~has_gap & (upper <= WIDEST_INTERVAL * lower) & (timescales > 0)
    # The number of samples on the barrier is a Poisson count, which may have fallen short.
    counts = support.counts[owners].clip(FEWEST_ON_BARRIER / 2)
    highest = np.array(notes["bounds"]) * (1 + 2 / np.sqrt(counts) + 3 / counts)
    importance, reasons = parts @ found.shares, []
    for i in range(n):
        place = has_gap[i] and support.place(owners[i], importance[i], samples)
        reasons.append(None if resolved[i] else _reason(i + 1, place, model, samples))
    ends, bounds = (timescales, lower, upper), model.reversible / highest
    fields = {"n_blocks": n_blocks, "names": samples.names, "tried": tuple(notes["tried"])}
    estimate = make_estimate(model, ends, bounds, reasons, importance, **fields)
    return estimate, [*(estimate.advice or messages), *drift_diagnostics(samples)]


def _decoupled(
    model: Model, has_gap: Bool[np.ndarray, "n"], smoothed: Float[np.ndarray, "n"]
) -> Model:
    """The model in which no function gains from stepping between the samples.

    The Galerkin step is made among the slow functions that samples support, and among the fast
    ones. A function with a gap keeps to itself, with the rate that it has under smoothing. That
    gives the unresolved processes the order of their bounds, and keeps their rates above rounding
    error.
    """
    matrix, n = -np.asarray(model.matrix, float), len(has_gap)
    rates, size = matrix.diagonal().copy(), len(matrix)
    slow, gaps = 1 + np.flatnonzero(~has_gap), 1 + np.flatnonzero(has_gap)
    for i in gaps:  # Where smoothing fills a barrier, a clear gap to the next process must stay.
        following = rates[[*slow[slow > i], *range(1 + n, size)]].min(initial=np.inf)
        rates[i] = max(rates[i], min(smoothed[i - 1], following / WIDEST_INTERVAL))
    rates[0], vectors = 0, np.eye(size)
    for block in (slow, np.arange(1 + n, size)):
        rates[block], vectors[np.ix_(block, block)] = np.linalg.eigh(matrix[np.ix_(block, block)])
    rates[1 + n :] = rates[1 + n :].clip(rates[: 1 + n].max())
    order = np.argsort(rates, kind="stable")
    rates, vectors, old = rates[order], vectors[:, order], np.asarray(model.eigenvectors)
    overlaps = old.T @ vectors  # Each function keeps the sign of the one that is most like it.
    vectors *= np.where(overlaps[np.abs(overlaps).argmax(axis=0), np.arange(size)] < 0, -1, 1)
    parts = {"eigenvalues": -rates, "eigenvectors": vectors, "matrix": -vectors * rates @ vectors.T}
    return dataclasses.replace(model, **placed(parts))


def _shared_ends(
    timescales: Float[np.ndarray, "n"], down: Float[np.ndarray, "n"], up: Float[np.ndarray, "n"]
) -> tuple[np.ndarray, np.ndarray]:
    """Sorting pushes equal timescales apart, so those in each other's intervals share ends."""
    lower = timescales * np.exp(-down)
    upper = timescales * np.exp(up.clip(0, 50))
    is_narrow = down + up < np.log(WIDEST_INTERVAL)
    for i in np.flatnonzero((timescales[1:] > lower[:-1]) & is_narrow[1:])[::-1]:
        lower[i] = min(lower[i], lower[i + 1])
    for i in np.flatnonzero((timescales[:-1] < upper[1:]) & is_narrow[:-1]):
        upper[i + 1] = max(upper[i], upper[i + 1])
    return lower, upper


def _real_crossings(model: Model, samples: Samples, i: int) -> int:
    """How often unbiased runs cross process i, or zero if the samples are no such runs."""
    if weights_vary_along_runs(samples):
        return 0
    values = np.real(np.asarray(model.eigenfunctions(samples, i + 1)))[:, i]
    total, share = count_crossings(values, read_clock(samples.trajectories, None))
    # Independent samples change sides by chance, and sorted ones just once.
    return total * (1 < total < share * (1 - share) * len(samples))


def _reason(i: int, place: Any, model: Model, samples: Samples) -> str:
    """Why timescale i is not resolved, and what to do about it."""
    if crossings := _real_crossings(model, samples, i) if place else 0:
        return (
            f"too few frames lie on its barrier, {place}. But the runs cross it "
            f"{crossings:,} times, between frames. The time-lagged estimator counts those "
            'crossings: pass `lag="auto"`.'
        )
    if place:
        return (
            f"too few samples lie on its barrier, {place}. Simulate there, with umbrella "
            "windows or a bias along a smooth variable (see `tg.export`), and fit again with the "
            "weights. If the gap is no barrier, look for stray frames or a discrete coordinate."
        ) + " Fewer coordinates need fewer samples." * (model.dim > 2)
    if model.reversible:
        return f"its interval would span over {WIDEST_INTERVAL} times. Pass longer runs."
    return (
        "the general estimator is too noisy for it. Add samples, check `drift`, or pass "
        "`reversible=True` if the system is reversible."
    )
