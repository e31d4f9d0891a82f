"""The slowest functions of one variable alone, under its smoothed measure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._tensor.arrays import threads_for, working_dtype
from ..._validation.forms import slowest_functions
from ..settings import FEWEST_IN_STATE, FINE_BINS, GUARDS
from ..smoothing import Axis, line_histograms
from ..splits import Splits
from .steps import axis_of, few_rows, ranges, step_table


class Marginals(NamedTuple):
    """For each of g variables, o functions as combinations of the constant and its n steps."""

    axes: list[Axis]
    coefficients: Float[np.ndarray, "g 1+n o"]
    rates: Float[np.ndarray, "g o"]  # Infinite for a function that is missing.
    # The rate of the variable itself over that of its slowest function.
    gains: Float[np.ndarray, "g"]


def marginals(splits: Splits, directions: Float[np.ndarray, "p d"], count: int) -> Marginals:
    """Of each coordinate, and then of each of these linear combinations."""
    x, periods = few_rows(splits.few), [*splits.few.periods, *[None] * len(directions)]
    columns = ranges(np.c_[x, x @ directions.T], len(x))
    axes = [axis_of(y, FINE_BINS, period) for y, period in zip(columns, periods, strict=True)]
    coefficients = np.zeros((len(axes), 1 + FINE_BINS, count))
    rates = np.full((len(axes), count), np.inf)
    gains = np.zeros(len(axes))
    counted = line_histograms(splits.rows, directions.astype(working_dtype()), axes)
    with threads_for(0):
        for k, (axis, histogram) in enumerate(zip(axes, counted, strict=True)):
            if np.count_nonzero(histogram.counts.any(axis=0)) > 1 and histogram.fluxes.any():
                table, wanted = step_table(axis), 1 + count + GUARDS
                forms = histogram.forms([table])
                found = slowest_functions(forms, 0.0, wanted, np.finfo(float).eps)[:, 1:]
                # Among many coordinates, some have outliers. A mark on those would come first.
                squares, counts = (table[0] @ found) ** 2, histogram.counts.sum(axis=0)
                members = (counts @ squares) ** 2 / (counts @ squares**2)
                found = found[:, members >= FEWEST_IN_STATE][:, :count]
                coefficients[k, :, : found.shape[1]] = found
                rates[k, : found.shape[1]] = forms.of(found).energy.diagonal()
                weights = histogram.weights.sum(axis=0)
                variance = weights @ (axis.nodes - weights @ axis.nodes) ** 2
                gains[k] = histogram.fluxes.sum() / (2 * variance * rates[k, 0])
    return Marginals(axes, coefficients, rates, gains)
