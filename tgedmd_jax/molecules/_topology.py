"""What a topology tells: which atoms make the backbone torsions, and how fast each diffuses."""

import math
import os
from types import ModuleType
from typing import Any

import numpy as np
import scipy.constants
from jaxtyping import Float, Int

# In kJ/(mol K), which with masses in g/mol is nm²/ps² a kelvin.
_BOLTZMANN = scipy.constants.R / 1000


def import_mdtraj() -> ModuleType:
    try:
        import mdtraj
    except ImportError as error:
        raise ImportError(
            "Topologies and trajectories need MDTraj. Install the extra `md`, or run "
            "`pip install mdtraj`."
        ) from error
    return mdtraj


def as_topology(source: Any) -> Any:
    """An MDTraj topology from itself, a trajectory or a path."""
    md = import_mdtraj()
    if isinstance(source, md.Topology):
        return source
    if isinstance(source, md.Trajectory) and source.topology is not None:
        return source.topology
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "`topology` must be an MDTraj topology, a trajectory that has one, or a path, "
            f"not {type(source).__name__}."
        )
    try:
        return md.load_topology(os.fspath(source))
    # MDTraj's parsers fail with whatever exception the broken line happens to cause.
    except Exception as error:
        raise ValueError(
            f"No topology can be read from {source} ({error}). Give `topology` as a file that "
            "lists the atoms, such as .pdb, .gro, .psf or .prmtop."
        ) from error


def backbone_torsions(topology: Any) -> tuple[Int[np.ndarray, "k 4"], list[str]]:
    """The atoms and the labels of every φ and ψ, residue by residue, with φ first.

    `topology` is an MDTraj topology, a trajectory or a path. Labels read `phi_ALA2`, and end in
    the index of the chain, as in `phi_ALA2_1`, where several chains have torsions.
    """
    geometry, topology = import_mdtraj().geometry, as_topology(topology)
    found = {"phi": geometry.indices_phi(topology), "psi": geometry.indices_psi(topology)}
    # The third atom of both torsions lies in the residue that they are named after.
    torsions = sorted(
        ((topology.atom(row[2]).residue, kind, row) for kind in found for row in found[kind]),
        key=lambda torsion: (torsion[0].index, torsion[1]),
    )
    if not torsions:
        raise ValueError(
            "The topology has no peptide backbone (atoms named N, CA and C in successive "
            "residues). Give the torsions as rows of four atom indices."
        )
    several = len({residue.chain.index for residue, _, _ in torsions}) > 1
    labels = [
        f"{kind}_{residue.name}{residue.resSeq}" + (f"_{residue.chain.index}" if several else "")
        for residue, kind, _ in torsions
    ]
    return np.array([row for _, _, row in torsions], dtype=int), labels


def atom_covariances(
    topology: Any, atoms: Int[np.ndarray, " n"], temperature: float | None, friction: float | None
) -> Float[np.ndarray, " n"]:
    """a = 2kT/(γm) of each atom in nm²/ps, or 1 with neither temperature nor friction."""
    if temperature is None and friction is None:
        return np.ones(len(atoms))
    if temperature is None or friction is None:
        raise ValueError("Give both `temperature` (in K) and `friction` (in 1/ps), or neither.")
    for name, value in (("temperature", temperature), ("friction", friction)):
        if not 0 < value < math.inf:
            raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    masses = np.array([getattr(topology.atom(atom).element, "mass", 0.0) for atom in atoms])
    if not masses.all():
        raise ValueError(
            f"The atom {topology.atom(atoms[masses.argmin()])} has no mass in the topology. "
            "Give it an element, or leave out `temperature` and `friction`."
        )
    return 2 * _BOLTZMANN * temperature / (friction * masses)
