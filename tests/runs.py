"""Brownian runs with a = 2·I, of shape (runs, frames, d), that use nothing of the library."""

import numpy as np
import scipy.signal


def linear_runs(rng, count, length, dt, *, rates=(1.0,), start=None):
    """dX = −rates·X dt + √2 dW, exactly. By default they start in equilibrium."""
    columns = []
    for rate in rates:
        decay = np.exp(-rate * dt)
        kicks = rng.normal(0, rate**-0.5, (count, length))
        kicks[:, 1:] *= (1 - decay**2) ** 0.5
        kicks[:, 0] = kicks[:, 0] if start is None else start
        columns.append(scipy.signal.lfilter([1], [1, -decay], kicks))
    return np.stack(columns, axis=2)
