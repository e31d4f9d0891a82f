"""`read_samples` on one long file, on thousands of short ones, and on a solvated protein."""

import importlib.util
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tgedmd_jax as tg

from .measure import in_new_process

_RESIDUES, _WATERS, _FRAMES, _EDGE = 250, 16_250, 4000, 8.0  # 50,000 atoms, in a box of 8 nm.


def _write(path, x):
    if path.suffix == ".npy":
        return np.save(path, x)
    header = "! FIELDS time " + " ".join(f"c{k}" for k in range(x.shape[1]))
    np.savetxt(path, np.c_[0.1 * np.arange(len(x)), x], "%.6f", header=header, comments="#")


def _seconds(x, n_files, ending):
    with tempfile.TemporaryDirectory() as folder:
        for k, run in enumerate(np.split(x, n_files)):
            _write(Path(folder, f"{k}{ending}"), run)
        start = time.process_time()
        tg.io.read_samples(f"{folder}/*", sigma=1)
        return time.process_time() - start


def _solvated_system(rng):
    """A lattice polyalanine with a ligand in water: its topology, and the positions of a frame."""
    import mdtraj as md

    topology, sites = md.Topology(), np.indices((10, 5, 5)).reshape(3, -1).T
    for name, atoms, count in (
        ("ALA", "N CA CB C O", _RESIDUES),
        ("LIG", "C1 C2 C3 C4 C5 C6 C7 N1 N2", 1),
        ("HOH", "O H1 H2", _WATERS - 3),
    ):
        chain = topology.add_chain()
        for number in range(count):
            residue = topology.add_residue(name, chain, number % 9999 + 1)
            for atom in atoms.split():
                topology.add_atom(atom, md.element.get_by_symbol(atom[0]), residue)
    # The chain snakes through the lattice, so that each residue is next to the one before.
    sites[:, 2] = np.where((5 * sites[:, 0] + sites[:, 1]) % 2, 4 - sites[:, 2], sites[:, 2])
    sites[:, 1] = np.where(sites[:, 0] % 2, 4 - sites[:, 1], sites[:, 1])
    along = np.arange(5 * _RESIDUES) / 5
    protein = np.stack([np.interp(along, np.arange(_RESIDUES), 0.4 * x) for x in sites.T], axis=1)
    protein += 0.04 * np.cos(np.outer(along, [7, 11, 13]))  # No three atoms lie on a line.
    ligand = 0.05 * rng.normal(size=(9, 3))
    water = np.repeat(_EDGE * rng.random((_WATERS - 3, 3)), 3, axis=0)
    return topology, np.r_[protein, ligand, water]


def _write_solvated(folder):
    import mdtraj as md

    rng = np.random.default_rng(0)
    topology, start = _solvated_system(rng)
    md.Trajectory(start[None], topology).save(f"{folder}/top.pdb")
    with md.formats.XTCTrajectoryFile(f"{folder}/run.xtc", "w") as file:
        for frame in range(_FRAMES):
            xyz = start + 0.03 * (rng.random(start.shape) - 0.5)
            xyz[5 * _RESIDUES : 5 * _RESIDUES + 9] += _EDGE * rng.random(3)
            box = _EDGE * np.eye(3, dtype=np.float32)
            file.write((xyz % _EDGE).astype(np.float32), time=frame, step=frame, box=box)


def _read_solvated(folder, keywords):
    """The features' number, the CPU seconds, and the peak GB of the whole process."""
    start = time.process_time()
    samples = tg.io.read_samples(f"{folder}/run.xtc", top=f"{folder}/top.pdb", **keywords)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        samples.dim,
        time.process_time() - start,
        peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    )


def solvated():
    with tempfile.TemporaryDirectory() as folder:
        _write_solvated(folder)
        size = Path(folder, "run.xtc").stat().st_size / 1e9
        print(f"50,000 atoms × {_FRAMES:,} frames in {size:.2f} GB of .xtc:")
        binding = {"contacts": ("resname LIG", "protein")}
        for keywords in ({}, binding | {"lagged": True}, binding):
            dim, seconds, peak = in_new_process(_read_solvated, folder, keywords)
            print(f"  {keywords}: {dim} features, {seconds:.0f} s, {peak:.2f} GB at the peak")


def run():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300_000, 2))
    for ending in (".npy", ".dat"):
        for n_files in (1, 3000):
            print(f"300,000 × 2 in {n_files} × {ending}: {_seconds(x, n_files, ending):.2f} s")
    print(f"1,000,000 × 15 in 1 × .dat: {_seconds(rng.normal(size=(10**6, 15)), 1, '.dat'):.2f} s")
    if importlib.util.find_spec("mdtraj"):
        solvated()


if __name__ == "__main__":
    run()
