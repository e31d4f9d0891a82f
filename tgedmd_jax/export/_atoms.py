"""Finding the atoms of the fitted topology in another, such as one with hydrogens and water."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..molecules._features import describe_atom
from ..molecules._loading import as_topology
from ..molecules._mdtraj import import_mdtraj

Atoms = Mapping[int, Mapping[str, Any]]  # By index, as `describe_features` describes each.


def read_topology(name: str, source: Any) -> Any:
    """An MDTraj topology, from an OpenMM one too."""
    if type(source).__module__.startswith("openmm.") and hasattr(source, "residues"):
        return import_mdtraj().Topology.from_openmm(source)
    try:
        return as_topology(source)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`topology`", f"`{name}`")) from error


def require_atoms(topology: Any, indices: Sequence[int]) -> None:
    if max(indices) >= topology.n_atoms:
        raise ValueError(
            f"The model reads atom {max(indices)}, but `topology` has {topology.n_atoms} atoms. "
            "Pass the one that it was fitted with."
        )


def describe_atoms(topology: Any, indices: Sequence[int]) -> Atoms:
    require_atoms(topology, indices)
    return {index: describe_atom(topology.atom(index))._asdict() for index in indices}


def listed_atoms(atoms: Any, indices: Sequence[int]) -> dict[int, int]:
    """The new index of each fitted atom, from a list whose entry i is the new index of atom i."""
    listed = np.asarray(atoms)
    if listed.ndim != 1 or listed.dtype.kind not in "iu" or (listed < 0).any():
        raise ValueError(
            "`atoms` must list whole numbers, counted from 0: the index in the new system of each "
            "atom of the fitted topology."
        )
    if len(np.unique(listed)) < len(listed) or len(listed) <= max(indices):
        raise ValueError(
            f"`atoms` has {len(np.unique(listed))} different entries of {len(listed)}, and the "
            f"model reads atom {max(indices)}. Give one for each atom of the fitted topology."
        )
    return {index: int(listed[index]) for index in indices}


def match_atoms(atoms: Atoms, target: Any) -> dict[int, int]:
    """Find each chain's atoms in `target` by name, in a stretch of residues with the same names."""
    chains = collections.defaultdict(dict)
    for index, atom in atoms.items():
        chains[atom["chain"]][index] = atom
    found: dict[int, int] = {}
    for own in chains.values():
        found |= _match_chain(own, target)
    if len(set(found.values())) < len(found):
        raise ValueError("`onto` has fewer such chains than the model reads. Check the file.")
    return found


def _match_chain(atoms: Atoms, target: Any) -> dict[int, int]:
    first = min(atoms.values(), key=lambda atom: atom["residue_index"])
    described = f"{first['name']} of {first['residue']}{first['residue_number']}"
    places = {}
    for residue in target.residues:
        if residue.name == first["residue"] and (
            found := _atoms_at(atoms, target, residue, first["residue_index"])
        ):
            places[residue] = found
    if not places:
        raise ValueError(
            f"`onto` has no run of residues with the names of the model's atoms, from {described} "
            "on. Check that it is the same molecule, or pass the indices as `atoms`."
        )
    residues = list(places)
    if len({residue.chain.index for residue in residues}) > 1:
        named = [each for each in residues if each.chain.chain_id == first["chain_id"]]
        if not (first["chain_id"] or "").strip() or len({each.chain.index for each in named}) != 1:
            named = [each for each in residues if each.chain.index == first["chain"]]
        residues = named or residues
    if len(residues) > 1:
        # Where a sequence repeats, a residue's number and its place must not point different ways.
        numbered = [each for each in residues if each.resSeq == first["residue_number"]]
        # Only of the first chain is it on record where it starts.
        starts = [each.chain.residue(0).index * (first["chain"] == 0) for each in residues]
        pairs = zip(residues, starts, strict=True)
        placed = [each for each, start in pairs if each.index - start == first["residue_index"]]
        # Earlier releases numbered the residues of a prmtop from 0.
        if first["residue_number"] == first["residue_index"] and any(
            each.resSeq == each.index + 1 for each in placed
        ):
            numbered = []
        residues = list(dict.fromkeys(numbered + placed))
    if len(residues) != 1:
        raise ValueError(
            f"The model's atoms, from {described} on, fit {len(places)} places in `onto`, and the "
            "residues' numbers do not tell which. Pass the indices as `atoms`."
        )
    return places[residues[0]]


def _atoms_at(atoms: Atoms, target: Any, start: Any, origin: int) -> dict[int, int] | None:
    found = {}
    for index, atom in atoms.items():
        position = start.index + atom["residue_index"] - origin
        if position >= target.n_residues:
            return None
        residue = target.residue(position)
        named = [each.index for each in residue.atoms if each.name == atom["name"]]
        if residue.name != atom["residue"] or residue.chain is not start.chain or len(named) != 1:
            return None
        found[index] = named[0]
    return found
