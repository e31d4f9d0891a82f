"""Choosing torsions, distances and contacts, naming them, and saying which atoms they have."""

import collections
import functools
import itertools
import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._samples.fields import molecular_features
from .._samples.samples import Samples, require_samples
from .._tensor.arrays import working_dtype
from .._util.checks import host_memory
from ._bonds import Molecules
from ._descriptors import atom_indices, check_range
from ._topology import (
    DISTANCES,
    TORSIONS,
    is_selected,
    looks_stripped,
    named_atoms,
    named_torsions,
    no_torsions,
    residue_label,
)

_BYTES_A_FEATURE = 1000  # For its name and its indices, and while one frame is measured.
_SHARE_OF_MEMORY = 2 / 3  # A fit needs the rest.


class Atom(NamedTuple):
    chain: int
    chain_id: str | None
    residue: str
    residue_number: int
    residue_index: int
    name: str


class Tree(NamedTuple):
    """The features' atoms and those on the bonds between them, each with the index of the next."""

    indices: tuple[int, ...]
    parents: tuple[int, ...]
    atoms: tuple[Atom, ...]


class Feature(NamedTuple):
    kind: Literal["torsion", "distance", "contact"]
    name: str
    indices: tuple[int, ...]
    atoms: tuple[Atom, ...]
    between_molecules: bool
    n_first: int = 0  # Of a contact's atoms, those in its first residue.
    stripped: bool = False
    tree: Tree | None = None  # The first feature holds it for all.


class Contact(NamedTuple):
    """The name of a pair of residues, and the atoms of each."""

    name: str
    first: tuple[int, ...]
    second: tuple[int, ...]


def default_features(
    topology: Any, molecules: Molecules, selected: set[int] | None
) -> tuple[str | None, str | None]:
    """`torsions` and `distances` if nothing is asked for: the backbone, or else Cα distances."""
    rows = named_torsions(topology, molecules, "backbone", selected)[0]
    if not rows and len(named_atoms(topology, molecules, "ca", selected)) > 1:
        return None, "ca"
    nucleic = named_torsions(topology, molecules, "nucleic", selected)[0]
    if nucleic and nucleic != rows:
        warnings.warn(
            "The default features are the peptide's torsions, without those of the nucleic acid. "
            'Pass `torsions="backbone+nucleic"` for both, or choose one with `select`.',
            stacklevel=4,
        )
    return "backbone", None


def atom_rows(
    topology: Any,
    molecules: Molecules,
    torsions: Any,
    distances: Any,
    selected: set[int] | None,
    n_frames: int,
) -> tuple[list[list[int]], list[str]]:
    """The atoms and the names of the torsions and then the distances, among the selected atoms."""
    rows, names = _torsions(topology, molecules, torsions, selected)
    pairs = _pairs(topology, molecules, distances, selected, n_frames)
    return rows + pairs, distinct(names + _pair_names(topology, pairs))


def choose_features(
    topology: Any,
    molecules: Molecules,
    rows: Sequence[Sequence[int]],
    names: Sequence[str],
    contacts: Sequence[Contact],
    columns: Any,
) -> tuple[Feature, ...]:
    """The rows and then the contacts, or those of them that `columns` names, in its order."""
    names = [*names, *(contact.name for contact in contacts)]
    chosen = range(len(names)) if columns is None else find_features("columns", columns, names)
    label, stripped = molecules.label.tolist(), looks_stripped(topology)
    described = functools.cache(lambda index: describe_atom(topology.atom(index)))

    def feature(k: int) -> Feature:
        if k < len(rows):
            kind, indices, n_first = "torsion" if len(rows[k]) == 4 else "distance", rows[k], 0
        else:
            _, first, second = contacts[k - len(rows)]
            kind, indices, n_first = "contact", first + second, len(first)
        is_between = len({label[index] for index in indices}) > 1
        atoms = tuple(map(described, indices))
        return Feature(kind, names[k], tuple(indices), atoms, is_between, n_first, stripped)

    first, *others = features = list(map(feature, chosen))
    kept, places = molecules.connect(np.unique([i for each in features for i in each.indices]))
    indices, parents = tuple(kept.tolist()), tuple(kept[places].tolist())
    return first._replace(tree=Tree(indices, parents, tuple(map(described, indices)))), *others


def are_names(columns: Any) -> bool:
    """Whether `columns` gives features by name alone, and so whatever else the list holds."""
    return columns is not None and not any(word.isdecimal() for word in _words(columns))


def _words(columns: Any) -> list[str]:
    return list(map(str, [columns] if isinstance(columns, str | numbers.Integral) else columns))


def require_room(n_features: int, noise_bytes: int, n_frames: int) -> None:
    """Refuse samples that would not fit, with `noise_bytes` of noise for each feature and frame."""
    needed = n_features * (_BYTES_A_FEATURE + n_frames * (working_dtype().itemsize + noise_bytes))
    if needed > _SHARE_OF_MEMORY * (available := host_memory()):
        frames = f" of {n_frames:,} frames" if n_frames else ""
        raise ValueError(
            f"{n_features:,} features{frames} need about {needed / 1e9:,.1f} GB of memory before "
            f"any fit, and this machine has {available / 1e9:,.1f} GB. Choose fewer: restrict the "
            "atoms with `select`, or use `contacts` of a few residues, `distances` ca or "
            "`torsions`. Or take fewer frames with `stride`."
        )


def _torsions(
    topology: Any, molecules: Molecules, torsions: Any, selected: set[int] | None
) -> tuple[list[list[int]], list[str]]:
    if isinstance(torsions, str):
        word = _selection("torsions", torsions, TORSIONS)
        rows, names = named_torsions(topology, molecules, word, selected)
        if not rows:
            raise no_torsions(word, selected)
        return rows, names
    rows = _listed("torsions", torsions, 4, topology, selected)
    return rows, ["-".join(map(str, row)) for row in rows]


def _pairs(
    topology: Any, molecules: Molecules, distances: Any, selected: set[int] | None, n_frames: int
) -> list[list[int]]:
    if not isinstance(distances, str):
        return _listed("distances", distances, 2, topology, selected)
    word = _selection("distances", distances, DISTANCES)
    if len(atoms := named_atoms(topology, molecules, word, selected)) < 2:
        what = "atom(s) named CA" if word == "ca" else "heavy atom(s) outside water and ions"
        where = "The topology has" if selected is None else "`select` leaves"
        raise ValueError(
            f"{where} {len(atoms)} {what}, so there is no distance. Give `distances` as rows of "
            "two atom indices."
        )
    require_room(math.comb(len(atoms), 2), 6 * 4, n_frames)  # Even the list may be too long.
    return list(map(list, itertools.combinations(atoms, 2)))


def _selection(name: str, word: str, known: Iterable[str]) -> str:
    if word.lower() not in known:
        raise ValueError(
            f"`{name}` is {word!r}. Pass {', '.join(map(repr, known))}, or rows of atom indices."
        )
    return word.lower()


def _listed(
    name: str, value: Any, width: int, topology: Any, selected: set[int] | None
) -> list[list[int]]:
    if value is None:
        return []
    indices = atom_indices(name, value, width)
    check_range(name, indices, topology.n_atoms)
    if not (rows := [row for row in indices.tolist() if is_selected(row, selected)]):
        raise ValueError(f"`select` leaves none of the rows of `{name}`. Widen it, or drop it.")
    return rows


def _pair_names(topology: Any, pairs: list[list[int]]) -> list[str]:
    atoms = [topology.atom(index) for index in {index for pair in pairs for index in pair}]
    several = len({atom.residue.chain.index for atom in atoms}) > 1
    labels = {atom.index: f"{residue_label(atom.residue, several)}_{atom.name}" for atom in atoms}
    return [f"d_{labels[first]}_{labels[second]}" for first, second in pairs]


def distinct(names: list[str]) -> list[str]:
    """Append `.2`, `.3` and so on to repeated names, which residues with insertion codes have."""
    counts, found = collections.Counter(), []
    for name in names:
        counts[name] += 1
        found.append(name if counts[name] == 1 else f"{name}.{counts[name]}")
    return found


def find_features(argument: str, columns: Any, names: Sequence[str]) -> list[int]:
    """The indices of the features that `columns` gives by name or by index."""
    places, chosen = {name: k for k, name in enumerate(names)}, []
    for word in _words(columns):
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
        None if the coordinates are not a molecule's features. Else a dict for each, with its
        `kind` ("torsion", in radians, or "distance" or "contact", in nm), its `name`, its atoms'
        `indices` from 0, and `between_molecules`, which is true where the nearest image is taken.
        Its `atoms` are dicts too, by which they can be found in a larger system: `chain` (from 0),
        `chain_id`, `residue`, `residue_number`, `residue_index` (from 0) and `name`. A contact also
        has `n_first`: so many of its atoms are of the first residue, and the rest of the second.
        `stripped` says that the topology seems to lack atoms of the simulated system: it has no
        hydrogens, or gaps in its serial numbers. The first dict also has the `tree` of bonds along
        which molecules were made whole: the `indices` and `atoms` of all features' atoms and of
        those between them, and in `parents` the index of the atom that each is bonded to. A root,
        of which each molecule has one, is its own parent.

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
    return list(map(_as_data, features))


def _as_data(feature: Feature) -> dict[str, Any]:
    data = feature._asdict()
    if feature.kind != "contact":
        del data["n_first"]
    if (tree := data.pop("tree")) is not None:
        data["tree"] = _atoms_as_data(tree) | {"parents": list(tree.parents)}
    return data | _atoms_as_data(feature)


def _atoms_as_data(group: Feature | Tree) -> dict[str, Any]:
    return {"indices": list(group.indices), "atoms": [atom._asdict() for atom in group.atoms]}
