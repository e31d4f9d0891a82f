"""`Sweeps` beside `GlobalSVD` in many dimensions. Times include compilation."""

import jax
import numpy as np

import tgedmd_jax as tg

from . import workloads
from .measure import in_new_process, listed, print_table, timed

FRESH = 50_000


def _split(x, m, **sde):
    return tg.Samples(x[:m], **sde), tg.Samples(x[m:], **sde)


def lemon_slice(dim):
    """The plane's samples are the same in every dimension, and the coordinates are shuffled."""
    rng, plane = np.random.default_rng(0), workloads.lemon_points(2, 10_000 + FRESH)
    x = np.hstack([plane, rng.normal(size=(len(plane), dim - 2)) * 0.1**0.5])
    order = rng.permutation(dim)
    modes = [(workloads.PLANE if j < 2 else workloads.WELL).built() for j in order]
    return tg.TensorBasis(modes), *_split(x[:, order], 10_000, covariance=2), [2.675, 0.982, 0.77]


def chain(beads=30):
    stiffness = 2 * np.eye(beads) - np.eye(beads, k=1) - np.eye(beads, k=-1)
    system = tg.systems.OrnsteinUhlenbeck(-stiffness)
    x = np.asarray(system.sample(jax.random.key(0), 10_000 + FRESH))
    exact = -1 / system.exact_eigenvalues(3)[1:]
    return tg.TensorBasis([tg.Monomials(2)] * beads), *_split(x, 10_000, covariance=2), exact


def double_well(dim=20):
    direction = np.zeros(dim)
    direction[[2, 7, 13, 18]] = [1, -1, 1, 1]
    system = tg.systems.DoubleWell(direction=direction)
    parts = _split(
        np.asarray(system.sample(jax.random.key(0), 10_000 + FRESH)), 10_000, covariance=2
    )
    return tg.default_basis(parts[0]), *parts, -1 / system.exact_eigenvalues(2)[1:]


def gaussian(dim=20):
    parts = _split(np.random.default_rng(0).normal(size=(2000 + FRESH, dim)), 2000, covariance=2)
    return tg.default_basis(parts[0]), *parts, [1.0, 1.0, 1.0]


def peptide():
    """One run is fitted, and the other held out."""
    x, sigma = workloads.torsions(slice(None))
    halves = (slice(len(x) // 2), slice(len(x) // 2, None))
    parts = [tg.Samples(x[half], covariance=sigma[half] @ sigma[half].mT) for half in halves]
    modes = [workloads.PHI.built(), workloads.PSI.built()] * 10
    return tg.TensorBasis(modes), *parts, [np.nan] * 3


def _row(name, case, arguments, rank):
    basis, training, fresh, exact = case(*arguments)
    n = len(exact) + 1
    solver = tg.Sweeps(n) if rank is None else tg.GlobalSVD(max_rank=rank)
    seconds, model = timed(tg.fit, basis, training, solver)
    row = {"system": name, "solver": type(solver).__name__, "rank": max(model.ranks), "s": seconds}
    row |= {"own": listed(model.timescales[: n - 1])}
    row |= {"fresh": listed(-1 / model.eigenvalues_on(fresh, n)[1:])}
    return row | {"exact": "unknown" if np.isnan(exact[0]) else listed(exact)}


def run():
    cases = [(f"Lemon Slice, d = {d}", lemon_slice, (d,), 100) for d in (2, 50, 100)]
    cases += [("chain of 30 beads", chain, (), 100), ("double well, d = 20", double_well, (), 100)]
    cases += [("Gaussian, d = 20", gaussian, (), 100)]
    cases += [(f"{workloads.peptide_name()}, 20 angles", peptide, (), 500)]
    rows = [in_new_process(_row, *case, rank) for *case, cap in cases for rank in (None, cap)]
    print_table("Timescales on the fitted samples and on fresh ones", rows)
