"""What a gradient costs beside a fit, and what `learn` reaches on fresh samples."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import tgedmd_jax as tg

from . import workloads
from .measure import PeakMemory, in_new_process, in_turn, listed, print_table, timed

EXACT = np.array([2.675, 0.982, 0.770])


def _cost(m, reversible):
    system = tg.systems.LemonSlice()
    basis, samples = system.basis(), system.samples(workloads.lemon_points(4, m), with_drift=True)
    solver = tg.GlobalSVD(ranks=(6, 31, 91, 233))

    def slowest(basis, samples):
        return tg.fit(basis, samples, solver, reversible=reversible).timescales[0]

    ways = slowest, eqx.filter_jit(slowest), eqx.filter_jit(eqx.filter_value_and_grad(slowest))
    calls = [functools.partial(way, basis, samples) for way in ways]
    with PeakMemory() as memory:
        first = [timed(call)[0] for call in calls][-1]
    plain, traced, seconds = in_turn(*calls, rounds=5)
    row = {"estimator": "reversible" if reversible else "general", "m": f"{m:,}", "fit (s)": plain}
    row |= {"under jit (s)": traced, "with gradient (s)": seconds, "× fit": seconds / plain}
    row |= {"× under jit": seconds / traced, "first call (s)": first}
    return row | {"peak (GB)": memory.gigabytes}


def cost():
    cases = [(3000, True), (100_000, True), (100_000, False)]
    rows = [in_new_process(_cost, *case) for case in cases]
    print_table("Value and gradient of t₁ in the basis: Lemon Slice, ranks (6, 31, 91, 233)", rows)


def _learnt(name, basis, system, m, exact):
    x = np.asarray(system.sample(jax.random.key(1), m + 100_000))
    n = len(exact) + 1
    seconds, result = timed(
        lambda: tg.learn(basis, system.samples(x[:m]), n_eigen=n, key=jax.random.key(0))
    )
    fresh = -1 / result.model.eigenvalues_on(system.samples(x[m:]), n)[1:]
    row = {"case": name, "m": f"{m:,}", "s": seconds, "best step": result.history.best_step}
    row |= {"own / exact": listed(result.model.timescales[: n - 1] / exact)}
    return row | {"fresh / exact": listed(fresh / exact)}, result.basis


def _poor_gaussians(dim):
    basis = tg.TensorBasis([tg.Gaussians(np.linspace(-0.5, 0.5, 5), 0.25)] * dim)
    return _learnt(f"Lemon Slice, d = {dim}", basis, tg.systems.LemonSlice(dim), 10_000, EXACT)[0]


def _hidden_direction():
    direction = np.random.default_rng(0).normal(size=20)
    system = tg.systems.DoubleWell(direction=direction)
    descriptor = eqx.nn.Linear(20, 1, use_bias=False, key=jax.random.key(2))
    mode = tg.Gaussians(np.linspace(-1.5, 1.5, 7), 0.5, constant=True)
    basis, exact = tg.TensorBasis([mode], None, descriptor), -1 / system.exact_eigenvalues(2)[1:]
    row, basis = _learnt("double well, d = 20", basis, system, 10_000, exact)
    found = basis.descriptor.weight[0]
    cosine = abs(found @ direction) / np.linalg.norm(found) / np.linalg.norm(direction)
    return row | {"cosine": f"{cosine:.4f}"}


def _networks():
    keys = jax.random.split(jax.random.key(3))
    basis = tg.TensorBasis([eqx.nn.MLP("scalar", 8, 32, 2, jnp.tanh, key=key) for key in keys])
    return _learnt("Lemon Slice, MLP modes", basis, tg.systems.LemonSlice(2), 500, EXACT)[0]


def learning():
    cases = [(_poor_gaussians, 2), (_poor_gaussians, 4), (_hidden_direction,), (_networks,)]
    print_table("`learn` with its defaults", [in_new_process(*case) for case in cases])
