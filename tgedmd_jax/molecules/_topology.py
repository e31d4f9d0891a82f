"""What a topology tells: the atoms of its torsions and distances, and how fast each diffuses."""

import os
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from .._util.checks import number_between

_BACKBONE, _SIDECHAIN = ("phi", "psi"), ("chi1", "chi2", "chi3", "chi4", "chi5")
TORSIONS = {"backbone": _BACKBONE, "sidechain": _SIDECHAIN, "all": _BACKBONE + _SIDECHAIN}
DISTANCES = ("heavy", "ca")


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
    if not os.path.exists(source):
        raise ValueError(f"{source} does not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Unlikely unit cell")  # Its cell is not used.
            return md.load_topology(os.fspath(source))
    # MDTraj's parsers fail with whatever exception the broken line happens to cause.
    except Exception as error:
        raise ValueError(
            f"No topology can be read from {source} ({error}). Give `topology` as a file that "
            "lists the atoms, such as .pdb, .gro, .psf or .prmtop."
        ) from error


def backbone_torsions(topology: Any) -> tuple[Int[np.ndarray, "k 4"], list[str]]:
    """The atoms and the labels of every φ and ψ, residue by residue, with φ first.

    Args:
        topology: an MDTraj topology, a trajectory or a path.

    Returns:
        Four atom indices from 0 for each torsion, and the labels. These read `phi_ALA2`, and end in
        the index of the chain, as in `phi_ALA2_1`, where several chains have torsions.

    Example:
        >>> import mdtraj
        >>> top = mdtraj.Topology()
        >>> chain = top.add_chain()
        >>> for number in (1, 2):
        ...     residue = top.add_residue("GLY", chain, number)
        ...     for name in ("N", "CA", "C"):
        ...         _ = top.add_atom(name, mdtraj.element.get_by_symbol(name[0]), residue)
        >>> indices, labels = tg.molecules.backbone_torsions(top)
        >>> indices.tolist(), labels
        ([[0, 1, 2, 3], [2, 3, 4, 5]], ['psi_GLY1', 'phi_GLY2'])
    """
    return named_torsions(as_topology(topology), "backbone")


def named_torsions(topology: Any, selection: str) -> tuple[Int[np.ndarray, "k 4"], list[str]]:
    """The atoms and the labels of one of `TORSIONS`, residue by residue."""
    geometry, torsions = import_mdtraj().geometry.dihedral, []
    for kind in TORSIONS[selection]:
        # The third atom of each torsion lies in the residue that it is named after.
        rows = getattr(geometry, f"indices_{kind}")(topology)
        torsions += [(topology.atom(row[2]).residue, kind, row) for row in rows]
    torsions.sort(key=lambda torsion: torsion[0].index)
    if not torsions:
        missing = "peptide backbone (atoms named N, CA and C in successive residues)"
        if selection == "sidechain":
            missing = "side-chain torsions (glycine and alanine have none)"
        raise ValueError(
            f"The topology has no {missing}. Give `torsions` as rows of four atom indices, or "
            "use `distances`."
        )
    several = len({residue.chain.index for residue, _, _ in torsions}) > 1
    labels = [f"{kind}_{residue_label(residue, several)}" for residue, kind, _ in torsions]
    return np.array([row for _, _, row in torsions], dtype=int), labels


def residue_label(residue: Any, with_chain: bool) -> str:
    return f"{residue.name}{residue.resSeq}" + (f"_{residue.chain.index}" if with_chain else "")


def named_atoms(topology: Any, selection: str) -> list[int]:
    """The atoms of one of `DISTANCES`. Water and ions are no part of either."""
    atoms = [atom for atom in topology.atoms if not atom.residue.is_water]
    # A residue of one atom is an ion, such as calcium, unless all are: then they are beads.
    atoms = [a for a in atoms if a.residue.n_atoms > 1 or a.residue.is_protein] or atoms
    if selection == "ca":
        found = [atom.index for atom in atoms if atom.name == "CA"]
    else:
        found = [atom.index for atom in atoms if getattr(atom.element, "atomic_number", 0) > 1]
    if len(found) < 2:
        what = "atom(s) named CA" if selection == "ca" else "heavy atom(s) outside water and ions"
        raise ValueError(
            f"The topology has {len(found)} {what}, so there is no distance. Give `distances` as "
            "rows of two atom indices."
        )
    return sorted(found)


def atom_covariances(
    topology: Any, atoms: Int[np.ndarray, " n"], temperature: float | None, friction: float | None
) -> Float[np.ndarray, " n"]:
    """a = 2kT/(γm) of each atom in nm²/ps, or 1 with neither temperature nor friction."""
    if temperature is None and friction is None:
        return np.ones(len(atoms))
    if temperature is None or friction is None:
        raise ValueError("Give both `temperature` (in K) and `friction` (in 1/ps), or neither.")
    temperature = number_between("temperature", temperature, 0)
    friction = number_between("friction", friction, 0)
    masses = np.array([getattr(topology.atom(atom).element, "mass", 0.0) for atom in atoms])
    if not masses.all():
        raise ValueError(
            f"The atom {topology.atom(atoms[masses.argmin()])} has no mass in the topology. "
            "Give it an element, or leave out `temperature` and `friction`."
        )
    # In kJ/(mol K), which with masses in g/mol is nm²/ps² a kelvin.
    boltzmann = scipy.constants.R / 1000
    return 2 * boltzmann * temperature / (friction * masses)
