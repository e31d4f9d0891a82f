"""MDTraj's `.h5` and MSMBuilder's `.lh5`, read as plain arrays and text.

MDTraj opens them with PyTables, which unpickles attributes and so runs code from the file. It also
evaluates the text of a unit. h5py does neither.
"""

import json
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._cells import cell_vectors
from ._mdtraj import import_mdtraj

HDF5 = (".h5", ".hdf5", ".lh5")
_NM = {"nanometer": 1.0, "nm": 1.0, "angstrom": 0.1}
_UNITS = {
    "coordinates": _NM,
    "cell_lengths": _NM,
    "cell_angles": {"degree": 1.0, "radian": 180 / np.pi},
    "time": {"picosecond": 1.0, "ps": 1.0, "femtosecond": 1e-3, "nanosecond": 1e3},
}
_STEPS_A_NM = 1000  # In the integers of `.lh5`.


def _open(path: str) -> Any:
    try:
        import h5py
        import hdf5plugin  # noqa: F401  It registers Blosc, with which `.lh5` is compressed.
    except ImportError as error:
        raise ImportError(
            f"{path} needs h5py and hdf5plugin. Install the extra `md`, or run "
            "`pip install h5py hdf5plugin`."
        ) from error
    return h5py.File(path, "r")


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def count_frames(path: str) -> int:
    with _open(path) as file:
        return len(file["XYZList" if "XYZList" in file else "coordinates"])


def hdf5_chunks(path: str, size: int) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """The positions, cells and times of `size` frames at a time, in nm and ps."""
    with _open(path) as file:
        if "XYZList" in file:
            for start in range(0, len(file["XYZList"]), size):
                stored = file["XYZList"][start : start + size]
                steps = _STEPS_A_NM if stored.dtype.kind == "i" else 1
                yield stored.astype(np.float32) / steps, None, None
            return
        for start in range(0, len(file["coordinates"]), size):
            positions, lengths, angles, times = (
                file[name][start : start + size] * _scale(file, name) if name in file else None
                for name in _UNITS
            )
            yield np.asarray(positions), cell_vectors(lengths, angles), times


def _scale(file: Any, name: str) -> float:
    known = _UNITS[name]
    unit = _text(file[name].attrs.get("units", next(iter(known))))
    if scale := known.get(unit.lower()) or known.get(unit.lower().removesuffix("s")):
        return scale
    raise ValueError(f"the unit of its {name} is {unit!r:.40}, and not one of {', '.join(known)}")


def hdf5_topology(path: str) -> Any:
    """The topology that the file lists. That of `.lh5` has no elements."""
    with _open(path) as file:
        if "topology" in file:
            return _from_json(json.loads(_text(file["topology"][0])))
        if "AtomNames" not in file or not any(file["AtomNames"][:]):
            raise ValueError("it lists no atoms")
        names = ("AtomID", "AtomNames", "ResidueID", "ResidueNames")
        return _from_columns(*(file[name][:] for name in names))


def _from_json(data: dict[str, Any]) -> Any:
    md, by_index = import_mdtraj(), operator.itemgetter("index")
    topology = md.Topology()
    for listed in sorted(data["chains"], key=by_index):
        chain = topology.add_chain(listed.get("chain_id"))
        for each in sorted(listed["residues"], key=by_index):
            number, segment = each.get("resSeq"), each.get("segmentID", "")
            residue = topology.add_residue(each["name"], chain, number, segment)
            for atom in sorted(each["atoms"], key=by_index):
                try:
                    element = md.element.get_by_symbol(atom["element"])
                except KeyError:
                    element = md.element.virtual
                topology.add_atom(atom["name"], element, residue)
    for first, second in data["bonds"]:
        topology.add_bond(topology.atom(first), topology.atom(second))
    return topology


def _from_columns(
    serials: np.ndarray, names: np.ndarray, numbers: np.ndarray, residue_names: np.ndarray
) -> Any:
    md = import_mdtraj()
    topology, residues = md.Topology(), {}
    chain = topology.add_chain()
    for row in np.argsort(serials, kind="stable"):
        if numbers[row] not in residues:
            residues[numbers[row]] = topology.add_residue(_text(residue_names[row]), chain)
        topology.add_atom(_text(names[row]), md.element.virtual, residues[numbers[row]])
    topology.create_standard_bonds()
    return topology
