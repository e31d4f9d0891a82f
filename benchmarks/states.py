"""How often the intervals of the states' populations and times hold the exact values."""

import warnings

import jax
import numpy as np
import scipy.linalg

import tgedmd_jax as tg

from .measure import print_table

POPULATIONS, FLUXES = np.array([0.8, 0.05, 0.15]), np.array([0.002, 0.001])


def _exact():
    """Closed forms for three states in a row."""
    below = np.cumsum(POPULATIONS)[:2]
    up, down = below / FLUXES, (1 - below) / FLUXES
    return {
        "populations": POPULATIONS,
        "lifetimes": POPULATIONS / (np.r_[FLUXES, 0] + np.r_[0, FLUXES]),
        "passage_times": np.array(
            [[0, up[0], up.sum()], [down[0], 0, up[1]], [down.sum(), down[1], 0]]
        ),
    }


def coverage(count=100, m=40_000):
    """A jump process that is seen through noise, with about 40 visits to its last state."""
    jax.config.update("jax_enable_x64", True)
    fluxes = np.diag(FLUXES, 1) + np.diag(FLUXES, -1)
    steps = scipy.linalg.expm((fluxes - np.diag(fluxes.sum(axis=1))) / POPULATIONS[:, None])
    rng, paths = np.random.default_rng(0), np.zeros((m, count), int)
    paths[0] = rng.choice(3, count, p=POPULATIONS)
    for k in range(1, m):
        paths[k] = (steps.cumsum(axis=1)[paths[k - 1], :2] < rng.random((count, 1))).sum(axis=1)
    basis, held = tg.TensorBasis([tg.SoftBins([0.5, 1.5], 0.03)]), {name: [] for name in _exact()}
    for path in paths.T:
        samples = tg.Samples(path + rng.normal(0, 0.08, m))
        with warnings.catch_warnings(action="ignore"):
            states = tg.pcca(tg.fit(basis, samples, tg.GlobalSVD(), lag=2), samples, 3)
        order = np.asarray(states.assign(np.arange(3.0)))
        for name, exact in _exact().items():
            index = np.ix_(*[order] * exact.ndim)
            lower, upper = (np.asarray(end)[index] for end in states.intervals[name])
            held[name].append(((lower <= exact) & (exact <= upper))[exact > 0])
    rows = [{"result": name, "each holds": str(np.sum(each, 0))} for name, each in held.items()]
    print_table(f"Coverage of the states' 95% intervals over {count} data sets", rows)
