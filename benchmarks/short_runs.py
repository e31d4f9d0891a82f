"""Reweighting 3,000 runs, each a fifth of t₁ or less, against exact timescales and populations.

Run it as `python -m benchmarks.short_runs`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

import tgedmd_jax as tg

from . import brownian
from .brownian import (
    Well,
    harmonic,
    observe,
    print_header,
    print_row,
    run_from_command_line,
    simulate,
    spread,
)

RUNS, FRAMES, FAST = 3000, 50, 4.0


class Case(NamedTuple):
    name: str
    well: Well
    dim: int = 1
    bend: float = 0.0
    starts: Any = None
    length: float = 0.2  # Of a run, in t₁.
    lag: int = 1


TILTED = Well(3, 0.6)
CASES = (
    Case("tilted double well", TILTED),
    Case("at a lag of 10", TILTED, lag=10),
    Case("5 kT, runs of t₁/50", Well(5, 0.5), length=0.02),
    Case("seven starting points", TILTED, starts=np.linspace(-1.2, 1.2, 7)),
    Case("on a circle", Well(4, 0.7, periodic=True), length=0.1),
    Case("turned, in 20 dimensions", TILTED, dim=20),
    Case("bent, in 5 dimensions", TILTED, dim=5, bend=0.6),
)


def draw(case, rng):
    """Samples, their slow coordinate, a basis on that, and the time between frames."""
    well, reach = case.well, np.pi if case.well.periodic else 1.5
    dt = case.length * well.exact()[0] / (FRAMES - 1)
    starts = rng.uniform(-reach, reach, RUNS) if case.starts is None else case.starts
    slow = simulate(well.force, np.resize(starts, RUNS), FRAMES, dt, rng)
    slow = brownian.wrap(slow) if well.periodic else slow
    fast = harmonic(rng.uniform(-1.5, 1.5, (RUNS, case.dim - 1)), FRAMES, dt, FAST, rng)
    x = np.concatenate([slow[..., None], fast], axis=2)
    if case.bend:
        x[..., 0] += case.bend * x[..., 1] ** 2

        def sigma(x):
            return 2**0.5 * jax.numpy.eye(case.dim).at[0, 1].set(2 * case.bend * x[1])

        basis = tg.TensorBasis([well.basis()], descriptor=lambda x: x[:1] - case.bend * x[1:2] ** 2)
        return tg.Samples(list(x), sigma=sigma), slow, basis, dt
    turn = np.linalg.qr(rng.normal(size=(case.dim,) * 2))[0] if case.dim > 1 else np.eye(1)
    basis = tg.TensorBasis([well.basis()], descriptor=lambda x: turn[:1] @ x)
    return tg.Samples(list(x @ turn), covariance=2.0, periodic=well.periodic), slow, basis, dt


def report(case, draws, automatic):
    (t1, population), rng = case.well.exact(), np.random.default_rng(0)
    ratios, errors, seconds, warned, drifting = [], [], [], 0, 0
    for k in range(draws):
        samples, slow, basis, _ = draw(case, rng)
        basis = None if automatic else basis
        if k == 0:
            plain = observe(brownian.fit_interval, basis, samples)[0][0] / t1
        weighted, messages, cost = observe(tg.analysis.reweight, samples, case.lag)
        ratios.append(observe(brownian.fit_interval, basis, weighted)[0] / t1)
        errors.append(abs(np.mean(weighted.weights * (slow.ravel() < 0)) - population))
        seconds.append(cost)
        warned += bool(messages)
        drifting += tg.analysis.is_drifting(samples)
    print_row(
        case.name,
        f"{plain:.2f}",
        spread([ratio[0] for ratio in ratios]),
        brownian.covered(ratios),
        f"{np.median(errors):.3f}, {np.max(errors):.3f}",
        f"{drifting}/{draws}",
        warned,
        f"{np.median(seconds):.1f}",
    )


def run(draws=5, automatic=False, cases=CASES):
    jax.config.update("jax_enable_x64", True)
    print_header(
        "case",
        "t₁ unweighted",
        "t₁ reweighted",
        "covered",
        "error of the population: median, worst",
        "drift seen",
        "warned",
        "CPU s",
    )
    for case in cases:
        report(case, draws, automatic)


if __name__ == "__main__":
    run_from_command_line(run, CASES, __doc__)
