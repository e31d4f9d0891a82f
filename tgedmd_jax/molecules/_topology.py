"""What a topology tells: the atoms of its torsions and distances, and how fast each diffuses."""

import itertools
import os
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from .._util.checks import number_between
from ._nucleic import NUCLEIC, nucleic_torsions

_BACKBONE, _SIDECHAIN = ("phi", "psi"), ("chi1", "chi2", "chi3", "chi4", "chi5")
_PEPTIDE = {"backbone": _BACKBONE, "sidechain": _SIDECHAIN, "all": _BACKBONE + _SIDECHAIN}
TORSIONS = (*_PEPTIDE, "nucleic", "backbone+nucleic", "all+nucleic")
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
    rows, labels = _labelled(_peptide_torsions(as_topology(topology), _BACKBONE), None)
    if not rows:
        raise no_torsions("backbone", None)
    return np.array(rows, dtype=int), labels


def named_torsions(
    topology: Any, word: str, selected: set[int] | None
) -> tuple[list[list[int]], list[str]]:
    """The atoms and the labels of one of `TORSIONS`, residue by residue, with peptides first.

    Where no peptide has such torsions, a word for them stands for those of nucleic acids.
    """
    kinds = _PEPTIDE.get(word.removesuffix("+nucleic"), ())
    rows, labels = _labelled(_peptide_torsions(topology, kinds), selected)
    if rows and not word.endswith("nucleic"):
        return rows, labels
    kinds = ("chi",) if word == "sidechain" else NUCLEIC
    more_rows, more_labels = _labelled(list(nucleic_torsions(topology, kinds)), selected)
    return rows + more_rows, labels + more_labels


def no_torsions(word: str, selected: set[int] | None) -> ValueError:
    missing = {
        "sidechain": "side-chain torsions (glycine and alanine have none)",
        "nucleic": "nucleotides (with atoms named O5', C5', C4' and so on)",
    }.get(word, "peptide backbone (atoms named N, CA and C in successive residues)")
    where = "The topology has" if selected is None else "The atoms of `select` have"
    return ValueError(
        f"{where} no {missing}. Give `torsions` as rows of four atom indices, or use `distances` "
        "or `contacts`."
    )


def is_selected(row: Sequence[int], selected: set[int] | None) -> bool:
    """Whether the selection has both atoms of a distance, or the bond of a torsion's axis."""
    return selected is None or selected.issuperset(row[1:3] if len(row) == 4 else row)


def _peptide_torsions(topology: Any, kinds: Sequence[str]) -> list[tuple[Any, str, list[int]]]:
    geometry, torsions = import_mdtraj().geometry.dihedral, []
    for kind in kinds:
        # The third atom of each torsion lies in the residue that it is named after.
        rows = getattr(geometry, f"indices_{kind}")(topology).tolist()
        torsions += [(topology.atom(row[2]).residue, kind, row) for row in rows]
    return sorted(torsions, key=lambda torsion: torsion[0].index)


def _labelled(
    torsions: Sequence[tuple[Any, str, list[int]]], selected: set[int] | None
) -> tuple[list[list[int]], list[str]]:
    several = len({residue.chain.index for residue, _, _ in torsions}) > 1
    kept = [torsion for torsion in torsions if is_selected(torsion[2], selected)]
    labels = [f"{kind}_{residue_label(residue, several)}" for residue, kind, _ in kept]
    return [row for _, _, row in kept], labels


def residue_label(residue: Any, with_chain: bool) -> str:
    return f"{residue.name}{residue.resSeq}" + (f"_{residue.chain.index}" if with_chain else "")


def is_heavy(atom: Any) -> bool:
    return getattr(atom.element, "atomic_number", 0) > 1


def looks_stripped(topology: Any) -> bool:
    """Whether serial numbers have gaps, or the peptides and nucleotides have no hydrogens."""
    atoms = [atom for atom in topology.atoms if isinstance(atom.serial, int)]
    if atoms and atoms[0].index == 0 and atoms[0].serial > 1:
        return True
    for a, b in itertools.pairwise(atoms):
        # The TER record after a chain takes a number too.
        if b.serial - a.serial > b.index - a.index + (a.residue.chain is not b.residue.chain):
            return True
    backbones, elements = ({"N", "CA", "C"}, {"C3'", "C4'", "O4'"}), set()
    for residue in topology.residues:
        names = {atom.name.replace("*", "'") for atom in residue.atoms}
        if any(names >= backbone for backbone in backbones):
            elements |= {getattr(atom.element, "atomic_number", 0) for atom in residue.atoms}
    return bool(elements) and 1 not in elements


def named_atoms(topology: Any, selection: str, selected: set[int] | None) -> list[int]:
    """The atoms of one of `DISTANCES`. Water and ions are no part of either."""
    atoms = [atom for atom in topology.atoms if not atom.residue.is_water]
    # A residue of one atom is an ion, such as calcium, unless all are: then they are beads.
    atoms = [a for a in atoms if a.residue.n_atoms > 1 or a.residue.is_protein] or atoms
    atoms = [atom for atom in atoms if selected is None or atom.index in selected]
    is_wanted = (lambda atom: atom.name == "CA") if selection == "ca" else is_heavy
    return sorted(atom.index for atom in atoms if is_wanted(atom))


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
