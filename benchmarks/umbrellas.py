"""Timescales from 20 umbrella windows, against exact ones.

Run it as `python -m benchmarks.umbrellas`.
"""

from typing import NamedTuple

import jax
import numpy as np

import tgedmd_jax as tg

from . import brownian
from .brownian import (
    Well,
    observe,
    print_header,
    print_row,
    run_from_command_line,
    simulate,
    spread,
)

WINDOWS, BURN_IN = 20, 50


class Case(NamedTuple):
    name: str
    well: Well
    force_constant: float
    frames: int = 5000
    dt: float = 0.01


CASES = (
    Case("10 kT double well", Well(10), 100.0),
    Case("the same, frames ten times closer", Well(10), 100.0, dt=0.001),
    Case("16 kT, tilted", Well(16, 2), 160.0, dt=0.005),
    Case("12 kT, on a circle", Well(12, 1, periodic=True), 50.0),
)


def draw(case, draws, rng):
    """The centres, and windows of shape (draws, windows, frames)."""
    well, k = case.well, case.force_constant
    centers = np.linspace(-1.5, 1.5, WINDOWS)
    if well.periodic:
        centers = np.linspace(-np.pi, np.pi, WINDOWS, endpoint=False)
    starts = np.tile(centers, draws)
    runs = simulate(
        lambda x: well.force(x) - k * (x - starts),
        starts,
        BURN_IN + case.frames,
        case.dt,
        rng,
        0.1 / k,
    )
    runs = runs[:, BURN_IN:].reshape(draws, WINDOWS, -1)
    return centers, brownian.wrap(runs) if well.periodic else runs


def report(case, draws, automatic):
    (centers, data), t1 = draw(case, draws, np.random.default_rng(0)), case.well.exact()[0]
    basis = None if automatic else tg.TensorBasis([case.well.basis()])
    ratios, seconds, warned = [], [], 0
    for windows in data:
        samples = tg.Samples(list(windows), covariance=2.0, periodic=case.well.periodic)
        weighted, messages, cost = observe(
            tg.analysis.reweight_umbrellas, samples, centers, case.force_constant, kT=1.0
        )
        ratios.append(observe(brownian.fit_interval, basis, weighted)[0] / t1)
        seconds.append(cost)
        warned += bool(messages)
    print_row(
        case.name,
        spread([ratio[0] for ratio in ratios]),
        brownian.covered(ratios),
        f"{np.median([(upper / lower) ** 0.5 - 1 for _, lower, upper in ratios]):.0%}",
        warned,
        f"{np.median(seconds):.1f}",
    )


def run(draws=20, automatic=False, cases=CASES):
    jax.config.update("jax_enable_x64", True)
    print_header("case", "t₁", "covered", "half-width", "warned", "CPU s")
    for case in cases:
        report(case, draws, automatic)


if __name__ == "__main__":
    run_from_command_line(run, CASES, __doc__)
