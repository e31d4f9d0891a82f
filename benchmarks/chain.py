"""Time and memory of `autofit` against the number of torsions, on a chain with one slow process.

The chain is of carbon atoms at 300 K. Its middle torsion has two wells, 4 kT below the barriers
between them. Each other torsion has one narrow well. Frames are independent, and are read from a
DCD file. The reference for t₁ is a Ritz solution on the 15 torsions around the middle, which
shares no code with the reader's gradients or with the fit.
"""

import itertools
import tempfile
from pathlib import Path

import jax
import mdtraj as md
import numpy as np
import scipy.linalg

import tgedmd_jax as tg

from .measure import PeakMemory, in_new_process, print_table, timed

BOND, ANGLE = 0.15, np.radians(111)
PHYSICS = {"temperature": 300, "friction": 10}
ATOM_COVARIANCE = 2 * 2.494339 / (10 * md.element.carbon.mass)
HALF_BARRIER, STIFFNESS = 2.0, 8.0
WELLS = np.array([-1.1, 2.4, 1.1, -2.0, -1.1, 1.1, 2.0])  # Repeated along the chain.


def wells(k):
    return WELLS[(np.arange(k) - k // 2) % len(WELLS)]


def draw_torsions(k, m, rng):
    """From exp(2 cos 2φ) in the middle, and exp(8 cos(θ − well)) elsewhere."""
    torsions = rng.vonmises(wells(k), STIFFNESS, (m, k))
    torsions[:, k // 2] = rng.vonmises(0, HALF_BARRIER, m) / 2 + np.pi * rng.integers(2, size=m)
    return torsions


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def positions(torsions):
    """Each atom is placed in the frame of the three before it."""
    m, k = torsions.shape
    xyz = np.zeros((k + 3, m, 3))
    xyz[0], xyz[2] = BOND * np.array([np.cos(ANGLE), np.sin(ANGLE), 0]), [BOND, 0, 0]
    for i, angle in enumerate(torsions.T[:, :, None]):
        along = unit(xyz[i + 2] - xyz[i + 1])
        normal = unit(np.cross(xyz[i + 1] - xyz[i], along))
        across = np.cos(angle) * np.cross(normal, along) + np.sin(angle) * normal
        xyz[i + 3] = xyz[i + 2] + BOND * (np.sin(ANGLE) * across - np.cos(ANGLE) * along)
    return xyz.swapaxes(0, 1)


def topology(k):
    chain = (top := md.Topology()).add_chain()
    atoms = [
        top.add_atom("C", md.element.carbon, top.add_residue("UNK", chain)) for _ in range(k + 3)
    ]
    for first, second in itertools.pairwise(atoms):
        top.add_bond(first, second)
    return top


def quadruples(k):
    return np.arange(k)[:, None] + np.arange(4)


def write_chain(path, k, m):
    rng = np.random.default_rng(0)
    with md.formats.DCDTrajectoryFile(str(path), "w") as file:
        for start in range(0, m, 5000):
            file.write(np.float32(10 * positions(draw_torsions(k, min(5000, m - start), rng))))


def reference(k=15, m=100_000, order=11, reach=4):
    """t₁ in ps from the middle torsion φ alone, and with its neighbours' second-order response.

    The functions are cos nφ and sin nφ for odd n, times up to two factors sin(θ − well). A pair
    of factors is of torsions within `reach` of the middle. φ is drawn evenly and weighted, so that
    the barrier is as well sampled as the wells.
    """
    drawn, middle = draw_torsions(k, m, np.random.default_rng(1)), k // 2
    drawn[:, middle] = 2 * np.pi * (np.arange(m) + 0.5) / m
    jacobian = jax.jit(jax.vmap(jax.jacrev(tg.molecules.Dihedrals(quadruples(k)))))
    near = [i for i in range(k) if 0 < abs(i - middle) <= reach]
    pairs = [(i, middle) for i in range(k)]  # The middle's own factor is 1.
    first, second = np.transpose([*pairs, *itertools.combinations_with_replacement(near, 2)])
    n, mass, energy = np.arange(1, order + 1, 2), 0, 0

    def products(left, right):
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    for torsions in np.array_split(drawn, m // 5000):
        sigma = np.asarray(jacobian(positions(torsions).reshape(len(torsions), -1)))
        root, phi = np.linalg.cholesky(ATOM_COVARIANCE * sigma @ sigma.mT), torsions[:, middle]
        scale = np.exp(HALF_BARRIER * np.cos(2 * phi) / 2)[:, None]
        waves = np.c_[np.cos(np.outer(phi, n)), np.sin(np.outer(phi, n))] * scale
        slopes = np.c_[-n * np.sin(np.outer(phi, n)), n * np.cos(np.outer(phi, n))] * scale
        sines, cosines = np.sin(torsions - wells(k)), np.cos(torsions - wells(k))
        sines[:, middle], cosines[:, middle] = 1, 0
        factors = sines[:, first] * sines[:, second]
        values = products(factors, waves)
        mass = mass + values.T @ values
        for column in root.transpose(2, 0, 1):
            turns = cosines * column
            turns = turns[:, first] * sines[:, second] + sines[:, first] * turns[:, second]
            gradient = products(factors * column[:, [middle]], slopes) + products(turns, waves)
            energy = energy + gradient.T @ gradient / 2
    own = slice(middle * 2 * len(n), (middle + 1) * 2 * len(n))
    return tuple(
        scipy.linalg.eigvalsh(mass[part, part], energy[part, part])[-1]
        for part in (own, slice(None))
    )


def _measure(path, k):
    with PeakMemory() as peak:
        reading, samples = timed(
            lambda: tg.molecules.torsion_samples(
                path, quadruples(k), topology=topology(k), **PHYSICS
            )
        )
        fitting, estimate = timed(lambda: tg.autofit(samples))
    return {
        "torsions": k,
        "frames": f"{len(samples):,}",
        "reading, s": reading,
        "autofit, s": fitting,
        "GB": float(peak.gigabytes),
        "t₁, ps": float(estimate.timescales[0]),
        "interval": f"{estimate.lower[0]:.3g} to {estimate.upper[0]:.3g}",
        "middle torsion's share": float(estimate.importance[0, k // 2]),
    }


def run(sizes=(50, 100, 200), m=100_000):
    rows = []
    for k in sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_chain(Path(folder) / "chain.dcd", k, m)
            rows.append(in_new_process(_measure, Path(folder) / "chain.dcd", k))
    alone, coupled = in_new_process(reference)
    title = f"A chain whose t₁ is {coupled:.3g} ps ({alone:.3g} ps in its middle torsion alone)"
    print_table(title, rows)
