"""HDF5 files are read without running anything that they hold."""

import os
import pickle

import numpy as np
import pytest
from peptides import peptide

from tgedmd_jax.export._atoms import read_topology
from tgedmd_jax.molecules import feature_samples, frame_spacing

h5py, tables = pytest.importorskip("h5py"), pytest.importorskip("tables")


class Marker:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def write_lh5(run, path):
    atoms = list(run.topology.atoms)
    with h5py.File(path, "w") as file:
        file["XYZList"] = np.round(1000 * run.xyz).astype(np.int16)
        file["AtomID"] = [atom.index + 1 for atom in atoms]
        file["ResidueID"] = [atom.residue.resSeq for atom in atoms]
        file["AtomNames"] = np.array([atom.name for atom in atoms], "S")
        file["ResidueNames"] = np.array([atom.residue.name for atom in atoms], "S")


@pytest.mark.filterwarnings("ignore:The .h5 extension")
@pytest.mark.parametrize("ending", [".h5", ".hdf5", ".H5", ".lh5"])
def test_a_pickle_is_not_loaded(tmp_path, ending):
    run, path, marker = peptide(), tmp_path / f"run{ending}", tmp_path / "ran"
    write_lh5(run, path) if ending == ".lh5" else run.save_hdf5(str(path))
    with h5py.File(path, "a") as file:
        for node in (file, *file.values()):
            node.attrs["note"] = np.bytes_(pickle.dumps(Marker(marker), protocol=0))
    expected = feature_samples(run, distances="ca").x
    np.testing.assert_allclose(feature_samples(path, distances="ca").x, expected, atol=3e-3)
    assert feature_samples(run, topology=path).dim == 6
    assert read_topology("onto", path).n_atoms == 12
    assert not marker.exists()
    with tables.open_file(str(path)):
        assert marker.exists()  # So the file is one that PyTables would have run.


def test_units_are_looked_up_and_not_evaluated(tmp_path):
    peptide().save_hdf5(path := str(tmp_path / "run.h5"))
    with h5py.File(path, "a") as file:
        file["time"].attrs["units"] = "nanoseconds"
    assert frame_spacing(path) == 500
    with h5py.File(path, "a") as file:
        file["time"].attrs["units"] = "2 * picoseconds"
    with pytest.raises(ValueError, match="the unit of its time"):
        frame_spacing(path)
