import io
import zipfile

import numpy as np
import pytest

from tgedmd_jax.io._samples.arrays import read_array

X = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize("copies", [1, 20_000])
def test_only_a_large_npy_is_memory_mapped(tmp_path, copies):
    expected = np.asfortranarray(np.tile(X, (copies, 1)))
    np.save(tmp_path / "x.npy", expected)
    array = read_array(tmp_path / "x.npy")
    assert isinstance(array, np.memmap) == (copies > 1)
    np.testing.assert_array_equal(array, expected)


def test_more_maps_than_the_soft_limit_on_open_files(tmp_path):
    resource = pytest.importorskip("resource")
    np.save(tmp_path / "x.npy", np.ones(2**18))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        arrays = [read_array(tmp_path / "x.npy") for _ in range(300)]
        assert sum(array[-1] for array in arrays) == 300
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_takes_a_key(tmp_path, save):
    save(tmp_path / "one.npz", x=X)
    save(tmp_path / "two.npz", x=X, sigma=2.0)
    np.testing.assert_array_equal(read_array(tmp_path / "one.npz"), X)
    assert read_array(f"{tmp_path}/two.npz:sigma") == 2
    for name in ("two.npz", "two.npz:y"):
        with pytest.raises(ValueError, match=r"one of \['x', 'sigma'\]"):
            read_array(tmp_path / name)


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "pickled"), (X * 1j, "complex"), (X[:0], "empty"), (np.array(["a"]), "real")],
)
def test_only_real_numbers_are_read(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    np.savez(tmp_path / "x.npz", array)
    for name in ("x.npy", "x.npz"):
        with pytest.raises(ValueError, match=message):
            read_array(tmp_path / name)


def test_absurd_sizes_are_refused_before_allocating(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10**12)}
    )
    (tmp_path / "x.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "x.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", header.getvalue())
    for name in ("x.npy", "x.npz"):
        with pytest.raises(ValueError, match="more than the file can hold"):
            read_array(tmp_path / name)


@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_a_file_cut_anywhere_is_refused(tmp_path, name, save):
    path = tmp_path / name
    save(path, X)
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=name):
            read_array(path)
