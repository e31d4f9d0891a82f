"""How often a 95% interval for a timescale covers the truth, over independent data sets.

Run it as `python -m benchmarks.coverage`.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.signal

import tgedmd_jax as tg

LENGTHS = (5000, 3500, 1500)  # Each data set is three trajectories.
SOLVER = tg.GlobalSVD()


class Case(NamedTuple):
    name: str
    basis: tg.TensorBasis
    data: list[tg.Samples]
    truth: np.ndarray


def simulated(system, key, count, stride):
    """Time steps this short leave an error far below the width of an interval."""
    runs = tg.systems.simulate(
        system, key, max(LENGTHS), n_trajectories=count * len(LENGTHS), dt=5e-4, stride=stride
    )
    runs = iter(runs)
    return [[np.asarray(next(runs))[:length] for length in LENGTHS] for _ in range(count)]


def ornstein_uhlenbeck(seed, count):
    rng, decay = np.random.default_rng(seed), np.exp(-0.1)

    def run(m):
        kicks = rng.normal(size=m) * np.r_[1, np.full(m - 1, (1 - decay**2) ** 0.5)]
        return scipy.signal.lfilter([1], [1, -decay], kicks)

    data = [tg.Samples([run(m) for m in LENGTHS], sigma=2**0.5) for _ in range(count)]
    basis = tg.TensorBasis([tg.Monomials(2)])
    yield Case("Ornstein–Uhlenbeck", basis, data, np.array([1, 0.5]))


def double_well(seed, count):
    system, flatter = tg.systems.DoubleWell(3), tg.systems.DoubleWell(1.5)
    truth = -1 / np.asarray(system.exact_eigenvalues(2))[1:]
    basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
    first, second, third = jax.random.split(jax.random.key(seed), 3)

    data = [system.samples(runs) for runs in simulated(system, first, count, 100)]
    yield Case("double well", basis, data, truth)
    data = [
        system.samples(runs, log_weights=[flatter.potential(x) - system.potential(x) for x in runs])
        for runs in simulated(flatter, second, count, 100)
    ]
    yield Case("double well, reweighted from half the barrier", basis, data, truth)
    keys = jax.random.split(third, count)
    data = [system.samples(system.sample(key, sum(LENGTHS))) for key in keys]
    yield Case("double well, independent points", basis, data, truth)


def ring_with_a_current(seed, count):
    """The general estimator has no sampling error in a complete basis. So this basis is small, and
    the truth is its own limit, by quadrature.
    """

    def samples(theta, **weights):
        drift = -np.sin(theta) + np.exp(-np.cos(theta))
        return tg.Samples(theta, sigma=2**0.5, drift=drift, **weights)

    basis, grid = tg.TensorBasis([tg.Fourier(1)]), np.linspace(-np.pi, np.pi, 512, endpoint=False)
    truth = tg.fit(basis, samples(grid, log_weights=np.cos(grid)), SOLVER).timescales[:1]
    rng = np.random.default_rng(seed)
    data = [samples(rng.vonmises(0, 1, sum(LENGTHS))) for _ in range(count)]
    yield Case("ring with a current, general estimator", basis, data, np.asarray(truth))


def report(case):
    hits, widths, seconds, warned = [], [], [], 0
    for samples in case.data:
        with warnings.catch_warnings(record=True, action="always") as caught:
            start = time.perf_counter()
            model = tg.fit(case.basis, samples, SOLVER)
            fitted = time.perf_counter()
            found = tg.analysis.timescale_intervals(model, samples, len(case.truth) + 1)
        seconds.append((fitted - start, time.perf_counter() - fitted))
        hits.append((found.lower <= case.truth) & (case.truth <= found.upper))
        widths.append((found.upper - found.lower) / 2 / case.truth)
        warned += bool(caught)
    fit, interval = np.median(seconds, axis=0)
    columns = zip(np.sum(hits, axis=0), np.median(widths, axis=0), strict=True)
    for i, (covered, width) in enumerate(columns, 1):
        print(
            f"| {case.name} | t{i} | {covered}/{len(hits)} | ±{width:.1%} | {warned} "
            f"| {interval / fit:.1f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100, help="independent data sets for each case")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| system | timescale | covered | median half-width | warned | cost in fits |")
    print("| --- " * 6 + "|")
    for cases in (ornstein_uhlenbeck, double_well, ring_with_a_current):
        for case in cases(arguments.seed, arguments.sets):
            report(case)


if __name__ == "__main__":
    main()
