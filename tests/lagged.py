"""Trajectories with known timescales, and dense EDMD in NumPy, for the time-lagged estimator."""

import jax
import numpy as np
import scipy.linalg
import scipy.signal
from helpers import product


def ornstein_uhlenbeck(rng, length, timescales):
    """An exact run in equilibrium, with unit variances and these timescales in rows."""
    columns = []
    for decay in np.exp(-1 / np.asarray(timescales, float)):
        kicks = np.r_[rng.normal(), rng.normal(0, (1 - decay**2) ** 0.5, length - 1)]
        columns.append(scipy.signal.lfilter([1], [1, -decay], kicks))
    return np.stack(columns, axis=1)


def rotating(rng, length, timescale, frequency):
    """A plane Ornstein–Uhlenbeck process with the eigenvalues −1/timescale ± i·frequency."""
    decay = np.exp(-1 / timescale + 1j * frequency)
    kicks = rng.normal(0, (1 - abs(decay) ** 2) ** 0.5, (length, 2)) @ [1, 1j]
    z = scipy.signal.lfilter([1], [1, -decay], kicks)
    return np.c_[z.real, z.imag]


def flips(rng, length, timescale, population=0.5):
    """A two-state chain of zeros and ones. In each row it is drawn anew with a fixed chance."""
    renewed = rng.random(length) > np.exp(-1 / timescale)
    return (rng.random(length + 1) < population)[np.cumsum(renewed)].astype(float)


def koopman_eigenvalues(basis, first, second, reversible, weights=None):
    """EDMD on the whole product basis for these pairs of states, by descending modulus."""
    early, late = (np.reshape(jax.vmap(product(basis))(x), (len(x), -1)) for x in (first, second))
    weights = np.ones((len(first), 1)) if weights is None else weights[:, None]
    mass, cross = early.T @ (weights * early), early.T @ (weights * late)
    if reversible:
        mass, cross = mass + late.T @ (weights * late), cross + cross.T
        return scipy.linalg.eigvalsh(cross, mass)[::-1]
    values = scipy.linalg.eigvals(cross, mass)
    return values[np.lexsort((-values.imag, -np.abs(values).round(10)))]


def ends(runs, lag):
    """The first and the second frames of all pairs."""
    long = [run for run in runs if len(run) > lag]
    return np.vstack([run[:-lag] for run in long]), np.vstack([run[lag:] for run in long])
