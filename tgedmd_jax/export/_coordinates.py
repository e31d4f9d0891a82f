"""What a model's coordinates are, in terms that an engine can compute."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..molecules import Angles, Dihedrals, Distances
from ..molecules._descriptors import atom_indices
from ..molecules._topology import earlier_backbone_torsions

DESCRIPTORS: dict[type, str] = {Distances: "distance", Angles: "angle", Dihedrals: "torsion"}
_KINDS = {2: "distance", 3: "angle", 4: "torsion"}
_SHORT = 1.0  # In nm: half the box that OpenMM gives a system that has none.


@dataclasses.dataclass(frozen=True)
class Coordinate:
    """`kind` is distance, angle or torsion; x, y or z of an atom; or label, for a named column."""

    kind: str
    name: str
    atoms: tuple[int, ...] = ()
    periodic: bool | None = None  # Whether it takes nearest images in the box, if that matters.
    period: float | None = None
    low: float = math.nan  # The sampled range, if it is known.
    high: float = math.nan
    unit: float = 1.0  # Of a length: the model's unit, in nm.
    walk: tuple[int, ...] = ()  # Of a distance within a molecule: the bonded atoms from end to end.

    @property
    def is_length(self) -> bool:
        return self.kind == "distance" or self.is_position

    @property
    def is_position(self) -> bool:
        return self.kind in ("x", "y", "z")

    @property
    def is_angular(self) -> bool:
        return self.kind in ("angle", "torsion")

    @property
    def is_short(self) -> bool:
        """Whether the atoms are so close that the minimum image is always the right one."""
        reach = self.high + (self.high - self.low) / 4
        return self.kind != "distance" or reach * self.unit < _SHORT

    @property
    def spans_molecule(self) -> bool:
        """Whether this is a distance that may exceed half the box, and takes no nearest image."""
        return self.periodic is None and not self.is_short


def from_atoms(atoms: Sequence[int], name: str = "", periodic: bool | None = None) -> Coordinate:
    kind = _KINDS[len(atoms)]
    period = 2 * math.pi if kind == "torsion" else None
    return Coordinate(kind, name or "-".join(map(str, atoms)), tuple(atoms), periodic, period)


def from_descriptor(descriptor: Distances | Angles | Dihedrals) -> list[Coordinate]:
    periodic = None if descriptor.box is None else True
    return [from_atoms(row, periodic=periodic) for row in descriptor.indices]


def from_features(features: Sequence[dict[str, Any]]) -> list[Coordinate]:
    """The coordinates that `describe_features` has recorded."""
    for each in features:
        # A contact of two single atoms, as in a Cα model, is a plain distance.
        if each.get("kind") == "contact" and len(each["indices"]) > 2:
            raise ValueError(
                f"The model reads {each['name']}, the least of many distances. Its gradient jumps "
                "where the nearest atoms change, so a bias along it would have discontinuous "
                "forces. Fit again on `distances`, or on `contacts` whose selections have one atom "
                'in each residue, such as "name CA".'
            )
    rows = [_atom_row("features", each["indices"]) for each in features]
    return [
        from_atoms(row, str(each["name"]), True if each["between_molecules"] else None)
        for row, each in zip(rows, features, strict=True)
    ]


def from_torsion_names(names: Sequence[str], topology: Any) -> list[Coordinate]:
    """The torsions of a run that recorded only their names, such as `phi_ALA2` or `4-6-8-14`."""
    if all(re.fullmatch(r"\d+(-\d+){3}", name, re.ASCII) for name in names):
        return [from_atoms([int(atom) for atom in name.split("-")]) for name in names]
    if topology is None:
        raise ValueError(
            "The run names its torsions, but does not record their atoms. Pass `topology`: the one "
            "that it was fitted with."
        )
    indices, labels = earlier_backbone_torsions(topology)
    if missing := [name for name in names if name not in labels]:
        raise ValueError(
            f"`topology` has no torsion {missing[0]!r}. Pass the one that the run was fitted with, "
            "and a larger system as `onto`."
        )
    if repeated := [name for name in names if labels.count(name) > 1]:
        raise ValueError(
            f"`topology` has several torsions {repeated[0]!r}. Pass their atoms as `coordinates`."
        )
    return [from_atoms(indices[labels.index(name)].tolist(), name) for name in names]


def from_argument(coordinates: Any, names: Sequence[str]) -> list[Coordinate]:
    """The coordinates as the user's argument `coordinates` describes the named columns."""
    if isinstance(coordinates, str) and coordinates == "positions":
        return [Coordinate("xyz"[k % 3], name, (k // 3,), False) for k, name in enumerate(names)]
    if isinstance(coordinates, Distances | Angles | Dihedrals):
        found = from_descriptor(coordinates)
    elif isinstance(coordinates, str) or not hasattr(coordinates, "__iter__"):
        raise TypeError(
            f"`coordinates` is {coordinates!r:.100}. Pass 'positions', or a list with a label or "
            "a row of atom indices for each coordinate."
        )
    else:
        found = [
            Coordinate("label", each)
            if isinstance(each, str)
            else from_atoms(_atom_row("coordinates", each))
            for each in coordinates
        ]
    if len(found) != len(names):
        raise ValueError(
            f"`coordinates` has {len(found)} entries, but the model has {len(names)} coordinates. "
            "Give one for each, in order."
        )
    return found


def _atom_row(name: str, row: Any) -> list[int]:
    if np.ndim(row) != 1 or len(row) not in _KINDS:
        raise ValueError(
            f"`{name}` has the entry {row!r:.100}. Give two atoms for a distance, three for an "
            "angle or four for a torsion."
        )
    return atom_indices(name, row, len(row))[0].tolist()
