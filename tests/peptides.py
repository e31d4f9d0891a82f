"""Random chains with a peptide's names, for the tests of molecules."""

import jax
import mdtraj as md
import numpy as np

from tgedmd_jax._samples.batches import host_batches
from tgedmd_jax._samples.fields import sample_columns, shared_dynamics

SKEWED = np.array([[2.0, 0, 0], [0.9, 1.8, 0], [-0.8, 0.7, 1.7]])


def peptide(frames=25, residues=4, cell=SKEWED, seed=0, bonds=True):
    """Bonds of 0.15 nm at angles far from straight, 0.5 ps apart, in a cell that breathes."""
    topology = md.Topology()
    chain = topology.add_chain()
    for number in range(1, residues + 1):
        residue = topology.add_residue("GLY", chain, resSeq=number)
        for name in ("N", "CA", "C"):
            topology.add_atom(name, md.element.get_by_symbol(name[0]), residue)
    if bonds:
        topology.create_standard_bonds()
    steps = np.random.default_rng(seed).normal(size=(3 * residues, frames, 3))
    for k in range(len(steps)):
        steps[k] = np.cross(steps[k], steps[k - 1])
        steps[k] /= np.linalg.norm(steps[k], axis=1, keepdims=True)
        steps[k] = (steps[k] + 0.4 * steps[k - 1]) / 1.16**0.5 if k else steps[k]
    xyz = np.cumsum(0.15 * steps, axis=0).swapaxes(0, 1)
    run = md.Trajectory(xyz, topology, time=0.5 * np.arange(frames))
    if cell is not None:
        run.unitcell_vectors = np.float32(cell * np.linspace(1, 1.2, frames)[:, None, None])
    return run


def scattered(xyz, cells):
    return xyz + np.random.default_rng(1).integers(-2, 3, size=xyz.shape) @ cells


def split(run):
    """The same frames with each atom in a cell of its own."""
    other = run[:]
    other.xyz = scattered(run.xyz, run.unitcell_vectors)
    return other


def covariances(samples):
    batch = next(host_batches(sample_columns(samples), len(samples)))
    dynamics = shared_dynamics(samples)
    return np.asarray(jax.jit(jax.vmap(lambda row: dynamics.at(row, None)[1].covariance()))(batch))


def assert_same_angles(first, second, atol):
    assert first.shape == second.shape
    np.testing.assert_allclose(2 * np.sin((first - second) / 2), 0, atol=atol)
