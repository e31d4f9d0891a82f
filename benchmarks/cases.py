"""Synthetic systems with exact timescales, on which `autofit` is judged. Unless stated, a = 2·I."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

import tgedmd_jax as tg

LEMON = np.array([2.675, 0.982, 0.770])


class Case(NamedTuple):
    samples: tg.Samples
    exact: np.ndarray  # Timescales, or for a general system its eigenvalues.
    n_eigen: int = 4


def line_timescales(potential, low, high, n, periodic=False, cells=1500):
    """Of one coordinate, by finite volumes."""
    step = (high - low) / cells
    grid = low + step * (np.arange(cells) + 0.5)
    here, face = potential(grid), potential(grid + step / 2)
    after = np.roll(here, -1)
    used = np.r_[np.ones(cells - 1), periodic] / step**2
    coupling = np.roll(np.diag(used * np.exp((here + after) / 2 - face)), 1, axis=1)
    outflow = used * np.exp(here - face) + np.roll(used * np.exp(after - face), 1)
    matrix = np.diag(outflow) - coupling - coupling.T
    return 1 / scipy.linalg.eigh(matrix, eigvals_only=True, subset_by_index=(1, n))


def draw_line(rng, potential, low, high, m):
    grid = np.linspace(low, high, 40_001)
    mass = np.cumsum(np.exp(-potential(grid)))
    return np.interp(rng.random(m) * mass[-1], mass, grid)


def draw_by_rejection(rng, potential, low, high, m):
    """In the box between the corners `low` and `high`."""
    floor, parts = potential(*rng.uniform(low, high, (200_000, len(low))).T).min() - 0.05, []
    while sum(map(len, parts)) < m:
        x = rng.uniform(low, high, (200_000, len(low)))
        parts.append(x[rng.random(len(x)) < np.exp(floor - potential(*x.T))])
    return np.concatenate(parts)[:m]


def rotation(rng, d):
    return scipy.stats.ortho_group.rvs(d, random_state=rng)


def with_fast(rng, x, d, variance=0.1):
    x = x.reshape(len(x), -1)
    return np.hstack([x, variance**0.5 * rng.normal(size=(len(x), d - x.shape[1]))])


def quartic(barrier, tilt=0.0):
    return lambda x: barrier * (x**2 - 1) ** 2 + tilt * x


def _lemon_potential(x, y):
    r, angle = np.hypot(x, y), np.arctan2(y, x)
    return np.cos(4 * angle) + 1 / np.cos(angle / 2) + 10 * (r - 1) ** 2 + 1 / r


def lemon_slice(rng, d, turned=False, m=30_000):
    x = with_fast(rng, draw_by_rejection(rng, _lemon_potential, [-2.2] * 2, [2.2] * 2, m), d)
    x = x @ rotation(rng, d) if turned else x[:, rng.permutation(d)]
    return Case(tg.Samples(x, covariance=2.0), LEMON)


def double_well(rng, barrier=6, d=10, m=50_000, variance=0.1, turned=False, tilt=0.0):
    potential = quartic(barrier, tilt)
    x = with_fast(rng, draw_line(rng, potential, -2.5, 2.5, m), d, variance)
    x = x @ rotation(rng, d) if turned else x[:, rng.permutation(d)]
    return Case(tg.Samples(x, covariance=2.0), line_timescales(potential, -2.2, 2.2, 1))


def bent_well(rng, d=8, m=30_000):
    z = with_fast(rng, draw_line(rng, quartic(3), -2.5, 2.5, m), d, 0.25)
    x, jacobian = z.copy(), np.tile(np.eye(d), (m, 1, 1))
    x[:, 0] += np.sin(2 * z[:, 1]) + z[:, 2] ** 2
    jacobian[:, 0, 1], jacobian[:, 0, 2] = 2 * np.cos(2 * z[:, 1]), 2 * z[:, 2]
    turn = rotation(rng, d)
    samples = tg.Samples(x @ turn.T, sigma=2**0.5 * turn @ jacobian)
    return Case(samples, line_timescales(quartic(3), -2.5, 2.5, 1))


def eight_angles(rng, m=30_000):
    def wells(angle):
        return 2 * np.cos(6 * angle)

    x = rng.vonmises(rng.uniform(-3, 3, 8), 6, (m, 8))
    x[:, rng.integers(8)] = draw_line(rng, wells, -np.pi, np.pi, m)
    exact = line_timescales(wells, -np.pi, np.pi, 5, periodic=True)
    return Case(tg.Samples(x, covariance=2.0, periodic=True), exact, 6)


def ring_with_a_current(rng, d=10, m=30_000, speed=3.0):
    """V = 10(r − 1)², turning at a constant speed. The slowest pair varies as e^{±iθ}."""
    radius = draw_line(rng, lambda r: 10 * (r - 1) ** 2 - np.log(r), 1e-6, 3, m)
    angle = rng.uniform(-np.pi, np.pi, m)
    x = with_fast(rng, radius[:, None] * np.c_[np.cos(angle), np.sin(angle)], d)
    drift = -10 * x
    drift[:, :2] = -20 * (1 - 1 / radius[:, None]) * x[:, :2] + speed * x[:, 1::-1] * [-1, 1]
    step = 3 / 1500
    faces, r = step * np.arange(1, 1500), step * (np.arange(1500) + 0.5)
    links, mass = (t * np.exp(-10 * (t - 1) ** 2) for t in (faces, r))
    own = (np.r_[links, 0] + np.r_[0, links]) / step**2 / mass + 1 / r**2
    rate = scipy.linalg.eigvalsh_tridiagonal(own, -links / step**2 / np.sqrt(mass[1:] * mass[:-1]))
    turn = rotation(rng, d)
    samples = tg.Samples(x @ turn, covariance=2.0, drift=drift @ turn)
    return Case(samples, np.array([-rate[0] + 1j * speed]))


def gaussian(rng, d=20, m=2000):
    return Case(tg.Samples(rng.normal(size=(m, d)), covariance=2.0), np.ones(3))


def _three_wells(angle):
    return 1.5 * np.cos(3 * angle) + 0.5 * np.sin(angle)


def mixed_angles(rng, d=6, m=30_000):
    """The three wells lie along the difference of two angles, whose marginals are flat."""
    x = rng.vonmises(0, 8, (m, d))
    x[:, 1] = rng.uniform(-np.pi, np.pi, m)
    x[:, 0] = x[:, 1] + draw_line(rng, _three_wells, -np.pi, np.pi, m)
    exact = line_timescales(_three_wells, -np.pi, np.pi, 2, periodic=True) / 2
    return Case(tg.Samples(x, covariance=2.0, periodic=True), exact[:1])


def two_double_wells(rng, d=12, m=30_000):
    """Independent and turned. The third process is the product of the first two."""
    x = np.column_stack([draw_line(rng, quartic(h), -2.5, 2.5, m) for h in (4, 2.5)])
    first, second = (line_timescales(quartic(h), -2.4, 2.4, 1)[0] for h in (4, 2.5))
    samples = tg.Samples(with_fast(rng, x, d) @ rotation(rng, d), covariance=2.0)
    return Case(samples, np.array([first, second, 1 / (1 / first + 1 / second)]))


def shells(rng, d=10, m=30_000):
    """Two wells along the radius of four coordinates, which diffuses slowly."""

    def potential(r):
        return 4 * ((r - 2.2) ** 2 - 1) ** 2

    radius = draw_line(rng, potential, 0.3, 4.2, m)
    direction = rng.normal(size=(m, 4))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    x = with_fast(rng, radius[:, None] * direction, d)
    samples = tg.Samples(x[:, rng.permutation(d)], covariance=2.0)
    return Case(samples, line_timescales(potential, 0.3, 4.2, 1))


def sheared_wells(rng, d=150, m=30_000):
    """Two double wells, each read off a coordinate that three fast ones shift a little."""
    z = np.column_stack([draw_line(rng, quartic(h), -2.5, 2.5, m) for h in (4, 3)])
    shear = np.eye(d)
    shear[0, 2:5] = shear[1, 5:8] = [0.35, -0.25, 0.15]
    shear = shear[rng.permutation(d)]
    exact = [line_timescales(quartic(h), -2.4, 2.4, 1)[0] for h in (4, 3)]
    return Case(tg.Samples(with_fast(rng, z, d) @ shear.T, sigma=2**0.5 * shear), np.array(exact))


def wavy_barrier(rng, d=50, m=30_000):
    """A double well whose barrier two fast coordinates bend, and neither tilts."""
    z = with_fast(rng, draw_line(rng, quartic(3), -2.5, 2.5, m), d)
    x = z.copy()
    x[:, 0] += z[:, 1] ** 2 + 0.2 * np.cos(4 * z[:, 2])

    def sigma(x):
        slopes = jnp.array([2 * x[1], -0.8 * jnp.sin(4 * x[2])])
        return 2**0.5 * jnp.eye(d).at[0, 1:3].set(slopes)

    return Case(tg.Samples(x, sigma=sigma), line_timescales(quartic(3), -2.5, 2.5, 1))


def biased_rare_state(rng, d=30, m=5000, bend=0.4, bias_factor=6):
    """A 10 kT well with a side of 3%, bent and turned, as well-tempered metadynamics samples it."""
    potential = quartic(10, 1.8)
    slow = draw_line(rng, lambda x: potential(x) / bias_factor, -2.5, 2.5, m)
    z = np.c_[slow, rng.normal(size=(m, d - 1)) * np.geomspace(1, 0.1, d - 1)]
    x, jacobian = z.copy(), np.tile(np.eye(d), (m, 1, 1))
    x[:, 0] += bend * (np.sin(2 * z[:, 1]) + z[:, 2] ** 2)
    jacobian[:, 0, 1:3] = 2 * bend * np.c_[np.cos(2 * z[:, 1]), z[:, 2]]
    turn, log_weights = rotation(rng, d), (1 / bias_factor - 1) * potential(slow)
    samples = tg.Samples(x @ turn.T, sigma=2**0.5 * turn @ jacobian, log_weights=log_weights)
    return Case(samples, line_timescales(potential, -2, 2, 1))


TARGETS = {
    "Lemon Slice, shuffled, d = 2": lambda rng: lemon_slice(rng, 2),
    "Lemon Slice, shuffled, d = 10": lambda rng: lemon_slice(rng, 10),
    "Lemon Slice, shuffled, d = 100": lambda rng: lemon_slice(rng, 100),
    "Lemon Slice, turned, d = 6": lambda rng: lemon_slice(rng, 6, turned=True),
    "Lemon Slice, turned, d = 20": lambda rng: lemon_slice(rng, 20, turned=True),
    "6 kT double well, d = 10, m = 50,000": double_well,
    "bent well, d = 8": bent_well,
    "eight angles, one with six wells": eight_angles,
    "ring with a current, turned, d = 10": ring_with_a_current,
    "standard Gaussian, d = 20, m = 2,000": gaussian,
}
OTHERS = {
    "4 kT double well, turned among 14 wider coordinates": lambda rng: double_well(
        rng, 4, 15, 30_000, variance=1.5, turned=True
    ),
    "the same, with wells of 20% and 80%": lambda rng: double_well(
        rng, 4, 15, 30_000, variance=1.5, turned=True, tilt=0.73
    ),
    "three wells along the difference of two of six angles": mixed_angles,
    "two double wells, turned, d = 12": two_double_wells,
    "two shells in four of ten coordinates": shells,
    "two sheared double wells, d = 150": sheared_wells,
    "a wavy barrier, d = 50": wavy_barrier,
    "a rare state in a biased run, bent, d = 30": biased_rare_state,
}
