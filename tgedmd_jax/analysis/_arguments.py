"""Checks that the analyses share."""

import dataclasses
from typing import Any

import numpy as np

from .._fit.model import Model, problem_on, problem_with, require_model, require_samples_of
from .._generator.problem import Problem
from .._samples.samples import Samples, without_noise
from .._tensor.arrays import is_traced
from .._util.checks import whole_number


def validate_problem(model: Model, samples: Samples, *, symmetric: bool = False) -> Problem:
    """The model's basis and estimator on `samples`. A `symmetric` problem ignores the drift."""
    validate_pair(model, samples)
    return problem_on(with_fields(model, reversible=True) if symmetric else model, samples)


def validate_frames(model: Model, samples: Samples) -> Problem:
    """The model's basis on `samples`, for an analysis that reads only their states and weights."""
    validate_pair(model, samples)
    return problem_with(model, without_noise(samples))


def require_generator(model: Model, user: str) -> None:
    """Refuse a time-lagged model in an analysis that differentiates its functions."""
    require_model(model)
    if model.lag is not None:
        raise ValueError(
            f"{user} needs the noise of the SDE, and `model` is time-lagged, so it was fitted "
            "without. Fit the generator, with no `lag`, on `Samples` with `sigma` or `covariance`."
        )


def validate_pair(model: Model, samples: Samples) -> None:
    require_model(model)
    require_samples_of(model, samples)
    if is_traced(model, samples):
        raise TypeError(
            "This analysis looks at the values in `model` and `samples`. Call it outside `jit`, "
            "`grad` and `vmap`; the functions that it returns work inside them."
        )


def with_fields(model: Model, **fields: Any) -> Model:
    return dataclasses.replace(model, **fields)


def eigenfunction_count(model: Model, n: int | None, name: str = "n_eigen") -> int:
    """`n`, which counts the stationary eigenfunction; by default four, or all if fewer."""
    rank = model.ranks[-1]
    if rank < 2:
        raise ValueError("`model` has rank 1, so it has no timescales. Truncate less.")
    return min(4, rank) if n is None else whole_number(name, n, 2, rank)


def require_decay(model: Model, n: int) -> None:
    """Refuse a model in which one of the slowest `n` processes does not die out."""
    rates = -np.real(np.asarray(model.eigenvalues)[1:n])
    if not (rates > 0).all():
        raise ValueError(
            f"`model` has the eigenvalue {-rates.min():.3g} besides the stationary one, so a "
            "process never decays. Refit it with more truncation or more samples, or with "
            "`reversible=True` if the system is reversible."
        )
