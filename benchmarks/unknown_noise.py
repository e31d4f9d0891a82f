"""Timescales with an estimated covariance, over those with the true one, on the same samples.

Run it as `python -m benchmarks.unknown_noise`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tgedmd_jax as tg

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

RUNS, FRAMES, FAST = 50, 2000, 4.0
WELL = Well(3)  # Its minima relax at the rate 24.


class Case(NamedTuple):
    """Brownian motion in a double well and harmonic coordinates, seen through `forward`."""

    name: str
    forward: Callable
    backward: Callable  # Gives the slow coordinate, and the first fast one, for the basis.
    dim: int = 2
    dt: float = 0.01


def from_polar(y):
    return jnp.array([jnp.arctan2(y[1], y[0]), 3 * jnp.log(jnp.hypot(y[0], y[1]))])


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
STRETCHED = Case("sinh 1.5x", lambda x: jnp.sinh(1.5 * x), lambda y: jnp.arcsinh(y) / 1.5)
CASES = (
    Case("no map", lambda x: x, lambda y: y),
    STRETCHED,
    STRETCHED._replace(name="the same, frames 0.03 apart", dt=0.03),
    STRETCHED._replace(name="the same, frames 0.1 apart", dt=0.1),
    Case(
        "arsinh 3x, largest on the barrier", lambda x: jnp.arcsinh(3 * x), lambda y: jnp.sinh(y) / 3
    ),
    Case(
        "wrapped round a ring",
        lambda x: jnp.exp(x[1] / 3) * jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]),
        from_polar,
    ),
    Case(
        "turned, then sinh, in 10 dimensions",
        lambda x: jnp.sinh(TURN @ x),
        lambda y: TURN.T[:2] @ jnp.arcsinh(y),
        dim=10,
    ),
)


def report(case, draws, automatic):
    rng, ratios, seconds, varying, warned = np.random.default_rng(0), [], [], 0, 0
    basis = tg.TensorBasis([WELL.basis(), tg.Monomials(1)], descriptor=case.backward)

    def timescales(y, **noise):
        samples = tg.Samples(y, **noise)
        if automatic:
            return np.asarray(tg.autofit(samples, 3).timescales)
        return np.asarray(tg.fit(basis, samples, tg.GlobalSVD(tol=1e-3)).timescales[:2])

    slow = simulate(WELL.force, WELL.draw(rng, draws * RUNS), FRAMES, case.dt, rng, 5e-3)
    for own in slow.reshape(draws, RUNS, FRAMES, 1):
        starts = rng.normal(0, FAST**-0.5, (RUNS, case.dim - 1))
        x = np.concatenate([own, harmonic(starts, FRAMES, case.dt, FAST, rng)], axis=2)
        rows = x.reshape(-1, case.dim)
        y = np.split(np.asarray(jax.jit(jax.vmap(case.forward))(rows)), RUNS)
        sigma = 2**0.5 * np.asarray(jax.jit(jax.vmap(jax.jacfwd(case.forward)))(rows))
        covariance, messages, cost = observe(tg.analysis.estimate_covariance, y, case.dt)
        found = observe(timescales, y, covariance=covariance)[0]
        ratios.append(found / observe(timescales, y, sigma=sigma)[0])
        seconds.append(cost)
        varying += callable(covariance)
        warned += bool(messages)
    print_row(
        case.name,
        *map(spread, np.transpose(ratios)),
        f"{varying}/{draws}",
        warned,
        f"{np.median(seconds):.1f}",
    )


def run(draws=3, automatic=False, cases=CASES):
    jax.config.update("jax_enable_x64", True)
    print_header("map", "t₁", "t₂", "depends on the state", "warned", "CPU s")
    for case in cases:
        report(case, draws, automatic)


if __name__ == "__main__":
    run_from_command_line(run, CASES, __doc__)
