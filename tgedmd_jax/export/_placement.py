"""Where a variable's atoms are in the system to simulate, and which of them are in one molecule."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ..molecules._loading import earlier_number
from ..molecules._topology import looks_stripped
from ._atoms import Atoms, describe_atoms, listed_atoms, match_atoms, read_topology, require_atoms
from ._coordinates import Coordinate
from ._walks import bonded_parents, walk, with_walks


@dataclasses.dataclass(frozen=True)
class Placement:
    """What is known of the fitted system, and the user's arguments `onto` and `atoms`."""

    features: Sequence[dict[str, Any]] | None  # If the coordinates are the recorded ones.
    topology: Any
    onto: Any
    atoms: Any

    def place(self, coordinates: Sequence[Coordinate]) -> list[Coordinate]:
        """The coordinates with the walks of long distances, in the simulated system's indices."""
        indices = sorted({atom for each in coordinates for atom in each.atoms})
        is_moved = self.onto is not None or self.atoms is not None
        if not indices:
            if is_moved:
                raise ValueError(
                    "The model reads columns, and no atoms. Drop `onto` and `atoms`, or say what "
                    "the columns are with `coordinates`."
                )
            return list(coordinates)
        if self.topology is not None:
            require_atoms(self.topology, indices)
        coordinates = self._with_walks(coordinates)
        if not is_moved:
            self._warn_if_stripped()
            return coordinates
        walked = sorted({atom for each in coordinates for atom in each.walk}.union(indices))
        if self.atoms is not None:
            moved = listed_atoms(self.atoms, walked)
            return [_moved(each, moved) for each in coordinates]
        return self._by_name(coordinates, indices, walked)

    @functools.cached_property
    def _tree(self) -> dict[str, Any] | None:
        return self.features[0].get("tree") if self.features else None

    def _with_walks(self, coordinates: Sequence[Coordinate]) -> list[Coordinate]:
        long = [each for each in coordinates if each.spans_molecule]
        if long and self._tree:
            parents = dict(zip(self._tree["indices"], self._tree["parents"], strict=True))
            return with_walks(coordinates, parents)
        if long and self.topology is not None:
            return with_walks(coordinates, bonded_parents(self.topology))
        if long and not self.features:
            raise ValueError(
                f"The distance {long[0].name} may exceed 1 nm, and so half the box, and it is not "
                "known whether its atoms are in one molecule. Pass `topology`, whose bonds tell. "
                "Or pass `periodic=True` for the nearest image, as between molecules, or "
                "`periodic=False` if there is no box. If the table is not in nm, pass `table_unit`."
            )
        return list(coordinates)

    def _warn_if_stripped(self) -> None:
        is_stripped = self.features[0].get("stripped") if self.features else False
        if not is_stripped and self.topology is not None:
            is_stripped = looks_stripped(self.topology)
        mend = (
            "The variable keeps its atom numbers, which are wrong in a system with more atoms. "
            "Pass the topology that you will simulate as `onto`, even if it is the same."
        )
        if is_stripped:
            cause = "lacks hydrogens, or has gaps in its serial numbers, as if it was stripped"
            warnings.warn(f"The fitted topology {cause}. {mend}", stacklevel=2)
        elif is_stripped is None:
            cause = "does not record whether its topology was stripped of hydrogens or water"
            warnings.warn(f"This run of an earlier release {cause}. {mend}", stacklevel=2)

    def _by_name(
        self, coordinates: Sequence[Coordinate], indices: Sequence[int], walked: Sequence[int]
    ) -> list[Coordinate]:
        target = read_topology("onto", self.onto)
        described = self._described(walked, target)
        moved = match_atoms({k: described[k] for k in indices}, target)
        try:
            with_bonds = match_atoms(described, target) if walked != indices else moved
        except ValueError:  # The atoms on the way may have other names, as CYX for CYS.
            with_bonds = {}
        if with_bonds.items() >= moved.items():
            found = [_moved(each, with_bonds) for each in coordinates]
        else:
            found = [_moved(dataclasses.replace(each, walk=()), moved) for each in coordinates]
        if lost := [k for k, each in enumerate(found) if each.spans_molecule and not each.walk]:
            parents = bonded_parents(target)
            for k in lost:
                if not (atoms := walk(parents, *found[k].atoms)):
                    raise ValueError(
                        f"The distance {found[k].name} was fitted within one molecule, but no "
                        "bonds join its atoms in `onto`. Pass a topology with all bonds, or the "
                        "indices as `atoms`, or `periodic=True` for the nearest image."
                    )
                found[k] = dataclasses.replace(found[k], walk=atoms)
        return found

    def _described(self, indices: Sequence[int], target: Any) -> Atoms:
        if self.topology is not None:
            return describe_atoms(self.topology, indices)
        if not self.features:
            raise ValueError(
                "`onto` finds atoms by name, and the model has only their indices. Pass "
                "`topology`: the one that it was fitted with."
            )
        records = [self._tree] if self._tree else self.features
        rows = (zip(each["indices"], each["atoms"], strict=True) for each in records)
        recorded = {index: atom for row in rows for index, atom in row}
        # Earlier releases numbered the residues of an Amber topology from 0.
        is_amber = any(earlier_number(each) != each.resSeq for each in target.residues)
        from_zero = all(a["residue_number"] == a["residue_index"] for a in recorded.values())
        shift = int(is_amber and from_zero and not self._tree)
        return {
            k: recorded[k] | {"residue_number": recorded[k]["residue_number"] + shift}
            for k in indices
        }


def _moved(coordinate: Coordinate, moved: Mapping[int, int]) -> Coordinate:
    atoms, way = (tuple(moved[k] for k in each) for each in (coordinate.atoms, coordinate.walk))
    return dataclasses.replace(coordinate, atoms=atoms, walk=way)
