"""What a topology tells: the atoms of its torsions and distances, and how fast each diffuses."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from .._util.checks import number_between
from ._bonds import Molecules
from ._elements import atom_masses, atomic_number, is_heavy
from ._loading import as_topology, earlier_number
from ._mdtraj import import_mdtraj
from ._nucleic import NUCLEIC, nucleic_torsions
from ._residues import PEPTIDE, SUGAR, atoms_by_name, is_water
from ._trajectories import as_sources

_BACKBONE, _SIDECHAIN = ("phi", "psi"), ("chi1", "chi2", "chi3", "chi4", "chi5")
_PEPTIDE = {"backbone": _BACKBONE, "sidechain": _SIDECHAIN, "all": _BACKBONE + _SIDECHAIN}
TORSIONS = (*_PEPTIDE, "nucleic", "backbone+nucleic", "all+nucleic")
DISTANCES = ("heavy", "ca")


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
    is_run = isinstance(topology, import_mdtraj().Trajectory)
    source, topology = as_sources(topology)[0] if is_run else None, as_topology(topology)
    torsions = _peptide_torsions(topology, Molecules(topology, source), _BACKBONE)
    rows, labels = _labelled(torsions, None)
    if not rows:
        raise no_torsions("backbone", None)
    return np.array(rows, dtype=int), labels


def earlier_backbone_torsions(topology: Any) -> tuple[Int[np.ndarray, "k 4"], list[str]]:
    """`backbone_torsions` with the labels of earlier releases, which counted a prmtop from 0."""
    topology = as_topology(topology)
    rows, labels = backbone_torsions(topology)
    for k, row in enumerate(rows.tolist()):
        residue = topology.atom(row[2]).residue
        now, then = (f"_{residue.name}{n}" for n in (residue.resSeq, earlier_number(residue)))
        labels[k] = labels[k].replace(now, then, 1)
    return rows, labels


def named_torsions(
    topology: Any, molecules: Molecules, word: str, selected: set[int] | None
) -> tuple[list[list[int]], list[str]]:
    """The atoms and the labels of one of `TORSIONS`, residue by residue, with peptides first.

    Where no peptide has such torsions, a word for them stands for those of nucleic acids.
    """
    kinds = _PEPTIDE.get(word.removesuffix("+nucleic"), ())
    rows, labels = _labelled(_peptide_torsions(topology, molecules, kinds), selected)
    if rows and not word.endswith("nucleic"):
        return rows, labels
    kinds = ("chi",) if word == "sidechain" else NUCLEIC
    more = list(nucleic_torsions(topology, molecules, kinds))
    more_rows, more_labels = _labelled(more, selected)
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


def _peptide_torsions(
    topology: Any, molecules: Molecules, kinds: Sequence[str]
) -> list[tuple[Any, str, list[int]]]:
    torsions = []
    for kind in kinds:
        # The third atom of each torsion lies in the residue that it is named after.
        find = _backbone_rows if kind in _BACKBONE else _sidechain_rows
        torsions += [
            (topology.atom(row[2]).residue, kind, row) for row in find(topology, molecules, kind)
        ]
    return sorted(torsions, key=lambda torsion: torsion[0].index)


def _backbone_rows(topology: Any, molecules: Molecules, kind: str) -> list[list[int]]:
    """Every φ or ψ along the peptide bonds: so around a ring, and not across a chain's end."""
    rows = []
    for atoms in map(atoms_by_name, topology.residues):
        if atoms.keys() >= PEPTIDE:
            own = [atoms["N"], atoms["CA"], atoms["C"]]
            before, after = molecules.partner(own[0], "C"), molecules.partner(own[2], "N")
            rows.append([before, *own] if kind == "phi" else [*own, after])
    return [row for row in rows if None not in row]


def _sidechain_rows(topology: Any, molecules: Molecules, kind: str) -> list[list[int]]:
    rows = getattr(import_mdtraj().geometry.dihedral, f"indices_{kind}")(topology).tolist()
    if kind == "chi2":  # Force fields call isoleucine's CD1 CD. MDTraj renames it only in ILE.
        names = ("CA", "CB", "CG1", "CD")
        residues = (atoms_by_name(topology.residue(index)) for index in molecules.amino_acids)
        rows += [[own[name] for name in names] for own in residues if own.keys() >= set(names)]
    return rows


def _labelled(
    torsions: Sequence[tuple[Any, str, list[int]]], selected: set[int] | None
) -> tuple[list[list[int]], list[str]]:
    several = len({residue.chain.index for residue, _, _ in torsions}) > 1
    kept = [torsion for torsion in torsions if is_selected(torsion[2], selected)]
    labels = [f"{kind}_{residue_label(residue, several)}" for residue, kind, _ in kept]
    return [row for _, _, row in kept], labels


def residue_label(residue: Any, with_chain: bool) -> str:
    return f"{residue.name}{residue.resSeq}" + (f"_{residue.chain.index}" if with_chain else "")


def looks_stripped(topology: Any) -> bool:
    """Whether serial numbers have gaps, or the peptides and nucleotides have no hydrogens."""
    atoms = [atom for atom in topology.atoms if isinstance(atom.serial, int)]
    if atoms and atoms[0].index == 0 and atoms[0].serial > 1:
        return True
    for a, b in itertools.pairwise(atoms):
        # The TER record after a chain takes a number too.
        if b.serial - a.serial > b.index - a.index + (a.residue.chain is not b.residue.chain):
            return True
    names = ((residue, atoms_by_name(residue).keys()) for residue in topology.residues)
    units = [residue for residue, own in names if own >= PEPTIDE or own >= SUGAR]
    return bool(units) and all(atomic_number(atom) != 1 for each in units for atom in each.atoms)


def named_atoms(
    topology: Any, molecules: Molecules, selection: str, selected: set[int] | None
) -> list[int]:
    """The atoms of one of `DISTANCES`. Water and ions are no part of either."""
    residues = [residue for residue in topology.residues if not is_water(residue)]
    # A residue of one atom is an ion, such as calcium, unless all are: then they are beads.
    units = molecules.amino_acids | molecules.nucleotides
    residues = [each for each in residues if each.n_atoms > 1 or each.index in units] or residues
    atoms = [atom for residue in residues for atom in residue.atoms]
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
    masses = atom_masses(topology, atoms.tolist())
    # In kJ/(mol K), which with masses in g/mol is nm²/ps² a kelvin.
    boltzmann = scipy.constants.R / 1000
    return 2 * boltzmann * temperature / (friction * masses)
