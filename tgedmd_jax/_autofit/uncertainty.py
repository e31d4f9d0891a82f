"""Intervals that allow for the choice of the basis, and lower bounds where samples are missing."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from .._fit.model import Model
from .._preprocess.pairing import weights_vary_along_runs
from .._samples.clock import read_clock
from .._samples.samples import Samples
from ..analysis._crossings import count_crossings
from .descriptor import Descriptor
from .estimate import Estimate, make_estimate, sampling_error

_UNSEEN = 3  # Where none of the samples fell, up to so many were to be expected: e⁻³ = 5%.
_SHORTFALL = 0.01  # What a finite basis misses of log t, however many the samples.
_FITTED = 1.25  # Functions that were fitted to the samples understate the scatter among them.
_WIDEST = np.log(30)  # Half an interval, in log t, beyond which it fixes nothing.


def bound_unseen_rates(model: Model, rates: Float[np.ndarray, "n"]) -> Model:
    """The model with no rate below that of one sample in its gap.

    A function that is flat at every sample has a rate that is all rounding error.
    """
    if not model.reversible or not rates.any():
        return model
    old, vectors = np.asarray(model.eigenvalues), np.asarray(model.eigenvectors, float)
    # Feature 0 is the constant, from which rounding cannot tell such a function.
    matrix = np.asarray(model.matrix, float)[1:, 1:]
    values, slow = (each[..., ::-1] for each in np.linalg.eigh(matrix))
    # The order stays: no bound passes a resolved rate, and later rates are bounded too.
    resolved = np.where(rates > 0, np.inf, -values[: len(rates)])
    rates = np.minimum(rates, np.minimum.accumulate(resolved[::-1])[::-1])
    values[: len(rates)] = np.minimum(values[: len(rates)], -rates)
    values, slow = np.r_[0, np.minimum.accumulate(values)], np.pad(slow, (1, 0))
    slow[0, 0] = 1
    slow *= np.where((slow * vectors).sum(axis=0) < 0, -1, 1)
    parts = {"eigenvalues": values, "eigenvectors": slow, "matrix": slow * values @ slow.T}
    return dataclasses.replace(
        model, **{k: jax.device_put(v.astype(old.dtype)) for k, v in parts.items()}
    )


def _real_crossings(model: Model, samples: Samples, i: int) -> int:
    """How often unbiased runs cross process i, or zero if the samples are no such runs."""
    if weights_vary_along_runs(samples):
        return 0
    values = np.real(np.asarray(model.eigenfunctions(samples, i + 1)))[:, i]
    total, share = count_crossings(values, read_clock(samples.trajectories, None))
    # Independent samples change sides by chance, and sorted ones just once.
    return total * (1 < total < share * (1 - share) * len(samples))


def _advice(i: int, lower: float, place: str, model: Model, samples: Samples) -> str:
    start = f"t{i} is not resolved"
    if place and (crossings := _real_crossings(model, samples, i)):
        return (
            f"{start}: too few frames lie on its barrier, {place}. But the runs cross it "
            f"{crossings:,} times, between frames. The time-lagged estimator counts those "
            'crossings: pass `lag="auto"`.'
        )
    if place:
        bound = f", and at least {lower:.3g}" if lower > 0 else ""
        return (
            f"{start}{bound}: too few samples lie on its barrier, {place}. Simulate there, with "
            "umbrella windows or a bias along a smooth variable (see `tg.export`), and fit again "
            "with the weights. If the gap is no barrier, look for stray frames or a discrete "
            "coordinate."
        ) + " Fewer coordinates need fewer samples." * (model.dim > 2)
    if model.reversible:
        return f"{start}: it rests on too few independent transitions. Pass longer or more runs."
    return (
        f"{start}: the general estimator is too noisy for it. Add samples, check `drift`, or pass "
        "`reversible=True` if the system is reversible."
    )


def estimate_of(model: Model, found: Descriptor, samples: Samples) -> tuple[Estimate, list[str]]:
    """The estimate, and the warnings that go with it."""
    n, counts = len(found.counts), found.counts.clip(1)
    model = bound_unseen_rates(model, found.unseen_rates)
    timescales = np.asarray(model.timescales, float)[:n]
    sampling, n_blocks, messages = sampling_error(model, samples, n)
    spread = np.hypot(_FITTED * sampling, found.bias)
    lower = timescales * np.exp(-spread)
    upper = timescales * np.exp((spread + found.headroom + _SHORTFALL).clip(0, 50))
    # Sorting pushes equal timescales apart, so those within each other's intervals share the ends.
    for i in np.flatnonzero((timescales[1:] > lower[:-1]) & np.isfinite(spread[:-1]))[::-1]:
        lower[i] = min(lower[i], lower[i + 1])
    for i in np.flatnonzero((timescales[:-1] < upper[1:]) & (spread[:-1] < _WIDEST)):
        upper[i + 1] = max(upper[i], upper[i + 1])

    has_gap = np.array([bool(place) for place in found.places])
    # By the variational principle, a function's rate is above the true one whatever it is like.
    highest = (1 + 2 / np.sqrt(counts) + 3 / counts) / timescales + _UNSEEN * found.unseen_rates
    lower = np.where(has_gap, model.reversible / highest, lower).clip(0)
    resolved = ~has_gap & (spread < _WIDEST) & (timescales > 0)
    advice = tuple(
        _advice(i + 1, lower[i], found.places[i], model, samples)
        for i in np.flatnonzero(~resolved).tolist()
    )
    if np.count_nonzero(has_gap) > 1:
        names = ", ".join(f"t{i + 1}" for i in np.flatnonzero(has_gap))
        advice = (*advice[:-1], f"{advice[-1]} The samples do not tell the order of {names}.")
    estimate = make_estimate(
        model,
        lower,
        np.where(resolved, upper, np.inf),
        found.importance,
        n_blocks=n_blocks,
        names=samples.names,
        advice=advice,
        tried=tuple(found.tried),
    )
    return estimate, [*advice, *(messages if resolved.all() else ())]
