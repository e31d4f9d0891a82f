"""The slowest functions of one variable alone, under its smoothed measure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._samples.samples import Samples
from ..._tensor.arrays import threads_for, working_dtype
from ..._validation.forms import slowest_functions
from ..settings import FINE_BINS
from ..smoothing import Axis, histograms
from .steps import axis_of, few_rows, step_table


class Marginals(NamedTuple):
    """For each of g variables, o functions as combinations of the constant and its n steps."""

    axes: list[Axis]
    coefficients: Float[np.ndarray, "g 1+n o"]
    rates: Float[np.ndarray, "g o"]  # Infinite for a function that is missing.
    # The rate of the variable itself over that of its slowest function.
    gains: Float[np.ndarray, "g"]
    members: Float[np.ndarray, "g o"]  # How many samples each function's variance rests on.


def marginals(samples: Samples, directions: Float[np.ndarray, "p d"], count: int) -> Marginals:
    """Of each coordinate, and then of each of these linear combinations."""
    x, periods = few_rows(samples), [*samples.periods, *[None] * len(directions)]
    columns = [*x.T, *(directions @ x.T)]
    axes = [axis_of(y, FINE_BINS, period) for y, period in zip(columns, periods, strict=True)]
    coefficients = np.zeros((len(axes), 1 + FINE_BINS, count))
    rates = np.full((len(axes), count), np.inf)
    gains, members = np.zeros(len(axes)), np.zeros((len(axes), count))
    counted = histograms(samples, directions.astype(working_dtype()), [[axis] for axis in axes])
    with threads_for(0):
        for k, (axis, histogram) in enumerate(zip(axes, counted, strict=True)):
            if np.count_nonzero(histogram.counts.any(axis=0)) > 1 and histogram.fluxes.any():
                forms = histogram.forms([step_table(axis)])
                found = slowest_functions(forms, 0.0, 1 + count, np.finfo(float).eps)[:, 1:]
                coefficients[k, :, : found.shape[1]] = found
                rates[k, : found.shape[1]] = forms.of(found).energy.diagonal()
                squares, counts = (step_table(axis)[0] @ found) ** 2, histogram.counts.sum(axis=0)
                members[k, : found.shape[1]] = (counts @ squares) ** 2 / (counts @ squares**2)
                weights = histogram.weights.sum(axis=0)
                variance = weights @ (axis.nodes - weights @ axis.nodes) ** 2
                gains[k] = histogram.fluxes.sum() / (2 * variance * rates[k, 0])
    return Marginals(axes, coefficients, rates, gains, members)
