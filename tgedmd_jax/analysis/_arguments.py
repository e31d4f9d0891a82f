"""Checks that the analyses share."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._fit.estimate import Estimate, model_of
from .._fit.model import (
    Model,
    problem_on,
    problem_with,
    require_model,
    require_samples_of,
    warn_of_unresolved,
)
from .._generator.problem import Problem
from .._samples.fields import without_noise
from .._samples.samples import Samples
from .._tensor.arrays import is_traced
from .._util.checks import whole_number


def checked_model(result: Model | Estimate, consequence: str) -> Model:
    """The model of a result, with a warning of this consequence if a timescale is not resolved."""
    model = model_of(result)
    require_model(model)
    warn_of_unresolved(model, consequence)
    return model


def validate_problem(model: Model, samples: Samples, *, symmetric: bool = False) -> Problem:
    """The model's basis and estimator on `samples`. A `symmetric` problem ignores the drift."""
    validate_pair(model, samples)
    return problem_on(dataclasses.replace(model, reversible=True) if symmetric else model, samples)


def validate_frames(model: Model, samples: Samples) -> Problem:
    """The model's basis on `samples`, for an analysis that reads only their states and weights."""
    validate_pair(model, samples)
    return problem_with(model, without_noise(samples))


def require_generator(model: Model, user: str) -> None:
    """Refuse a time-lagged model in an analysis that differentiates its functions."""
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


def eigenfunction_count(result: Model | Estimate, n: int | None, name: str = "n_eigen") -> int:
    """`n`, which counts the stationary eigenfunction.

    By default it is the number that an estimate has. For a model it is four, or all if fewer.
    """
    rank = model_of(result).ranks[-1]
    if rank < 2:
        raise ValueError("`model` has rank 1, so it has no timescales. Truncate less.")
    if n is None and isinstance(result, Estimate):
        n = len(result.timescales) + 1
    return min(4, rank) if n is None else whole_number(name, n, 2, rank)


def sorted_counts(name: str, values: Any, wanted: str) -> list[int]:
    """The distinct positive whole numbers of an argument that must list at least one."""
    if not (isinstance(values, Iterable) and (values := list(values))):
        raise ValueError(f"`{name}` must list one or more {wanted}.")
    return sorted({whole_number(name, value, 1) for value in values})


def require_decay(model: Model, n: int) -> None:
    """Refuse a model in which one of the slowest `n` processes does not die out."""
    rates = -np.real(np.asarray(model.eigenvalues)[1:n])
    if not (rates > 0).all():
        raise ValueError(
            f"`model` has the eigenvalue {-rates.min():.3g} besides the stationary one, so a "
            "process never decays. Refit it with more truncation or more samples, or with "
            "`reversible=True` if the system is reversible."
        )
