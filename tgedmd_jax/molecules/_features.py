"""Choosing torsions and distances, naming them, and saying which atoms they are made of."""

import collections
import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

from .._samples.samples import Samples, molecular_features, require_samples
from .._tensor.arrays import working_dtype
from .._util.checks import host_memory
from ._bonds import Molecules
from ._descriptors import atom_indices, check_range
from ._topology import DISTANCES, TORSIONS, named_atoms, named_torsions, residue_label

_BYTES_A_FEATURE = 1000  # For its name and its indices, and while one frame is measured.
_SHARE_OF_MEMORY = 2 / 3  # A fit needs the rest.


class Atom(NamedTuple):
    chain: int
    chain_id: str | None
    residue: str
    residue_number: int
    residue_index: int
    name: str


class Feature(NamedTuple):
    kind: Literal["torsion", "distance"]
    name: str
    indices: tuple[int, ...]
    atoms: tuple[Atom, ...]
    between_molecules: bool


def choose_features(
    topology: Any, molecules: Molecules, torsions: Any, distances: Any, columns: Any, n_frames: int
) -> tuple[Feature, ...]:
    """Torsions and then distances, or those of them that `columns` names, in its order."""
    rows, names = _torsions(topology, torsions)
    pairs = _pairs(topology, distances, n_frames if columns is None else 0)
    rows, names = rows + pairs, _distinct(names + _pair_names(topology, pairs))
    chosen = range(len(rows)) if columns is None else find_features("columns", columns, names)
    atoms = {
        index: describe_atom(topology.atom(index)) for index in {i for k in chosen for i in rows[k]}
    }
    label = molecules.label.tolist()
    return tuple(
        Feature(
            "torsion" if len(rows[k]) == 4 else "distance",
            names[k],
            tuple(rows[k]),
            tuple(atoms[index] for index in rows[k]),
            between_molecules=len({label[index] for index in rows[k]}) > 1,
        )
        for k in chosen
    )


def require_room(n_features: int, noise_bytes: int, n_frames: int) -> None:
    """Refuse samples that would not fit, with `noise_bytes` of noise for each feature and frame."""
    needed = n_features * (_BYTES_A_FEATURE + n_frames * (working_dtype().itemsize + noise_bytes))
    if needed > _SHARE_OF_MEMORY * (available := host_memory()):
        frames = f" of {n_frames:,} frames" if n_frames else ""
        raise ValueError(
            f"{n_features:,} features{frames} need about {needed / 1e9:,.1f} GB of memory before "
            f"any fit, and this machine has {available / 1e9:,.1f} GB. Choose fewer (`distances` "
            "ca, a list of pairs, or `torsions`), or take fewer frames with `stride`."
        )


def _torsions(topology: Any, torsions: Any) -> tuple[list[list[int]], list[str]]:
    if isinstance(torsions, str):
        indices, names = named_torsions(topology, _selection("torsions", torsions, TORSIONS))
        return indices.tolist(), names
    rows = _listed("torsions", torsions, 4, topology)
    return rows, ["-".join(map(str, row)) for row in rows]


def _pairs(topology: Any, distances: Any, n_frames: int) -> list[list[int]]:
    if not isinstance(distances, str):
        return _listed("distances", distances, 2, topology)
    atoms = named_atoms(topology, _selection("distances", distances, DISTANCES))
    require_room(math.comb(len(atoms), 2), 6 * 4, n_frames)  # Even the list may be too long.
    return list(map(list, itertools.combinations(atoms, 2)))


def _selection(name: str, word: str, known: Iterable[str]) -> str:
    if word.lower() not in known:
        raise ValueError(
            f"`{name}` is {word!r}. Pass {', '.join(map(repr, known))}, or rows of atom indices."
        )
    return word.lower()


def _listed(name: str, value: Any, width: int, topology: Any) -> list[list[int]]:
    if value is None:
        return []
    indices = atom_indices(name, value, width)
    check_range(name, indices, topology.n_atoms)
    return indices.tolist()


def _pair_names(topology: Any, pairs: list[list[int]]) -> list[str]:
    atoms = [topology.atom(index) for index in {index for pair in pairs for index in pair}]
    several = len({atom.residue.chain.index for atom in atoms}) > 1
    labels = {atom.index: f"{residue_label(atom.residue, several)}_{atom.name}" for atom in atoms}
    return [f"d_{labels[first]}_{labels[second]}" for first, second in pairs]


def _distinct(names: list[str]) -> list[str]:
    """Append `.2`, `.3` and so on to repeated names, which residues with insertion codes have."""
    counts, distinct = collections.Counter(), []
    for name in names:
        counts[name] += 1
        distinct.append(name if counts[name] == 1 else f"{name}.{counts[name]}")
    return distinct


def find_features(argument: str, columns: Any, names: Sequence[str]) -> list[int]:
    """The indices of the features that `columns` gives by name or by index."""
    places, chosen = {name: k for k, name in enumerate(names)}, []
    for word in map(str, [columns] if isinstance(columns, str | numbers.Integral) else columns):
        if word in places:
            chosen.append(places[word])
        elif word.isdecimal() and int(word) < len(names):
            chosen.append(int(word))
        elif len(alike := [k for k, name in enumerate(names) if name.lower() == word.lower()]) == 1:
            chosen += alike
        else:
            listed = " ".join(names[:60]) + (" …" if len(names) > 60 else "")
            raise ValueError(
                f"`{argument}`: there is no torsion or distance {word!r}. Choose from {listed}."
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"`{argument}` is empty, or names a torsion or distance twice. Name each once."
        )
    return chosen


def describe_atom(atom: Any) -> Atom:
    residue = atom.residue
    chain_id = str(residue.chain.chain_id or "").strip() or None
    return Atom(
        residue.chain.index, chain_id, residue.name, int(residue.resSeq), residue.index, atom.name
    )


def describe_features(samples: Samples) -> list[dict[str, Any]] | None:
    """What each coordinate of a molecule's samples is, as plain data that JSON can hold.

    Args:
        samples: from `feature_samples`, `torsion_samples` or `tg.io.read_samples`.

    Returns:
        None if the coordinates are not a molecule's torsions and distances. Else a dict for each,
        with its `kind` ("torsion", in radians, or "distance", in nm), its `name`, its atoms'
        `indices` from 0, and `between_molecules`, which is true where the nearest image is taken.
        Its `atoms` are dicts too, by which they can be found in a larger system: `chain` (from 0),
        `chain_id`, `residue`, `residue_number`, `residue_index` (from 0) and `name`.

    Example:
        >>> import mdtraj
        >>> top = mdtraj.Topology()
        >>> residue = top.add_residue("LIG", top.add_chain(), 7)
        >>> _ = [top.add_atom(name, mdtraj.element.carbon, residue) for name in ("C1", "C2")]
        >>> run = mdtraj.Trajectory(np.random.default_rng(0).random((5, 2, 3)), top)
        >>> (feature,) = tg.molecules.describe_features(
        ...     tg.molecules.feature_samples(run, distances="heavy")
        ... )
        >>> feature["name"], feature["indices"], feature["atoms"][1]["name"]
        ('d_LIG7_C1_LIG7_C2', [0, 1], 'C2')
    """
    require_samples(samples)
    if (features := molecular_features(samples)) is None:
        return None
    return [
        f._asdict() | {"indices": list(f.indices), "atoms": [atom._asdict() for atom in f.atoms]}
        for f in features
    ]
