"""Reading a topology, with the numbers and elements that its file means."""

import gzip
import os
import warnings
from typing import Any

from ._elements import correct_elements, guess_elements
from ._hdf5 import HDF5, hdf5_topology
from ._mdtraj import import_mdtraj

_AMBER = (".prmtop", ".parm7", ".prm7")
_WITH_BONDS = (*_AMBER, ".psf", ".mol2", ".arc", ".hoomdxml", ".gsd")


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
            return _load(os.path.abspath(os.fsdecode(source)))
    except ImportError:
        raise
    # MDTraj's parsers fail with whatever exception the broken line happens to cause.
    except Exception as error:
        raise ValueError(
            f"No topology can be read from {source} ({error}). Give `topology` as a file that "
            "lists the atoms, such as .pdb, .gro, .psf or .prmtop."
        ) from error


def lists_bonds(topology: Any) -> bool:
    """Whether the topology is from a file that lists all its bonds, so that none is a guess."""
    return getattr(topology, "lists_bonds", False)


def own_path(topology: Any) -> str | None:
    """The file that the topology was read from, if any."""
    return getattr(topology, "path", None)


def earlier_number(residue: Any) -> int:
    """A residue's number in the runs of earlier releases, which counted a prmtop's from 0."""
    return getattr(residue, "earlier_number", residue.resSeq)


def _load(path: str) -> Any:
    name = path.lower()
    topology = hdf5_topology(path) if name.endswith(HDF5) else import_mdtraj().load_topology(path)
    topology.path = path
    topology.lists_bonds = name.endswith(_WITH_BONDS) and topology.n_bonds > 0
    if name.endswith(_AMBER):
        for residue in topology.residues:
            residue.earlier_number, residue.resSeq = residue.index, residue.index + 1
    if name.endswith(".psf"):
        correct_elements(topology)
    elif not _lists_elements(path):
        guess_elements(topology)
    return topology


def _lists_elements(path: str) -> bool:
    name = path.lower()
    if not name.endswith((*_AMBER, ".pdb", ".pdb.gz")):
        return not name.endswith((".gro", ".lh5"))
    with (gzip.open if name.endswith(".gz") else open)(path, "rb") as file:
        if name.endswith(_AMBER):
            return any(line.startswith(b"%FLAG ATOMIC_NUMBER") for line in file)
        records = (line for line in file if line.startswith((b"ATOM", b"HETATM")))
        return any(line[76:78].strip().isalpha() for line in records)
