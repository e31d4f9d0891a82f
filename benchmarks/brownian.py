"""Brownian dynamics in NumPy, with a = 2·I and kT = 1, and exact answers for one coordinate."""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

import tgedmd_jax as tg


class Well(NamedTuple):
    """V = height·(x² − 1)² + tilt·x, or on a circle height·(1 + cos 2x)/2 + tilt·sin x."""

    height: float
    tilt: float = 0.0
    periodic: bool = False

    def potential(self, x):
        if self.periodic:
            return self.height * (1 + np.cos(2 * x)) / 2 + self.tilt * np.sin(x)
        return self.height * (x**2 - 1) ** 2 + self.tilt * x

    def force(self, x):
        if self.periodic:
            return self.height * np.sin(2 * x) - self.tilt * np.cos(x)
        return -4 * self.height * x * (x * x - 1) - self.tilt

    def density(self):
        reach = np.pi if self.periodic else 1 + (25 / self.height) ** 0.4
        x = np.linspace(-reach, reach, 601)[:-1] + reach / 600
        p = np.exp(-self.potential(x))
        return x, p / p.sum()

    def draw(self, rng, size):
        x, p = self.density()
        return rng.choice(x, size, p=p) + (x[1] - x[0]) * rng.uniform(-0.5, 0.5, size)

    def exact(self):
        """t₁ by finite volumes, and the population of x < 0."""
        x, p = self.density()
        edges = np.sqrt(p * np.roll(p, -1)) / (x[1] - x[0]) ** 2
        edges[-1] *= self.periodic
        slopes = (np.roll(np.eye(len(x)), 1, axis=1) - np.eye(len(x))) / np.sqrt(p)
        rate = scipy.linalg.eigvalsh(slopes.T * edges @ slopes, subset_by_index=(1, 1))[0]
        return 1 / rate, p[x < 0].sum()

    def basis(self):
        if self.periodic:
            return tg.Fourier(12)
        return tg.BSplines([-1.8, *np.linspace(-0.9, 0.9, 13), 1.8])


def simulate(force, start, n_frames, dt, rng, step=2e-3):
    """Runs of shape (runs, frames, ...) from these starts, by the stochastic Heun method."""
    substeps = int(np.ceil(dt / step))
    h, x, frames = dt / substeps, start, [start]
    for _ in range(n_frames - 1):
        for kick in rng.normal(0, (2 * h) ** 0.5, (substeps, *start.shape)):
            push = force(x)
            x = x + kick + h / 2 * (push + force(x + h * push + kick))
        frames.append(x)
    return np.stack(frames, axis=1)


def harmonic(start, n_frames, dt, rate, rng):
    """Runs of dY = −rate·Y dt + √2 dW, exactly."""
    decay, frames = np.exp(-rate * dt), [start]
    for _ in range(n_frames - 1):
        frames.append(
            decay * frames[-1] + rng.normal(0, ((1 - decay**2) / rate) ** 0.5, start.shape)
        )
    return np.stack(frames, axis=1)


def wrap(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def fit_interval(basis, samples):
    """t₁ and the ends of its 95% interval, on this basis or else from `autofit`."""
    if basis is None:
        found = tg.autofit(samples, 2)
    else:
        model = tg.fit(basis, samples, tg.GlobalSVD())
        found = tg.analysis.timescale_intervals(model, samples, 2)
    return np.array([found.timescales[0], found.lower[0], found.upper[0]])


def observe(function, *args, **kwargs):
    """The result, the messages of its warnings, and its CPU seconds."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        result = function(*args, **kwargs)
    return result, [str(item.message) for item in caught], time.process_time() - start


def spread(values):
    return f"{np.median(values):.2f} ({np.min(values):.2f} to {np.max(values):.2f})"


def covered(ratios):
    """How many of these intervals, as shares of the truth, hold 1."""
    return f"{sum(lower <= 1 <= upper for _, lower, upper in ratios)}/{len(ratios)}"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles):
    print_row(*titles)
    print_row(*["---"] * len(titles))


def run_from_command_line(run, cases, description):
    """Call `run(draws, automatic, cases)` as the flags say."""
    parser = argparse.ArgumentParser(description=description, argument_default=argparse.SUPPRESS)
    parser.add_argument("--draws", type=int, help="independent data sets for each case")
    parser.add_argument(
        "--autofit", dest="automatic", action="store_true", help="in place of a basis that is given"
    )
    parser.add_argument("--cases", type=int, nargs="+", help="their rows")
    given = vars(parser.parse_args())
    run(cases=[cases[k] for k in given.pop("cases", range(len(cases)))], **given)
