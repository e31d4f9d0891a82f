"""`read_samples` takes Python's own values where the command takes words."""

from pathlib import Path

import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._samples.fields import sample_columns
from tgedmd_jax.io import read_samples

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(200, 2))
V = X[:, 0] ** 2
MATRIX = np.array([[2.0, 1.0], [1.0, 2.0]])
CELLS = Path(__file__).parents[1] / "data" / "faults" / "cells"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("v.npy", V)
    np.savetxt("run.dat", np.c_[0.5 * np.arange(200), X, V], header="time a b V")


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        ({"sigma": 2}, 4 * np.eye(2)),
        ({"sigma": "2"}, 4 * np.eye(2)),
        ({"sigma": [2, 3]}, np.diag([4, 9])),
        ({"covariance": np.array([2, 3])}, np.diag([2, 3])),
        ({"covariance": MATRIX.tolist()}, MATRIX),
        ({"covariance": V[:, None, None] * MATRIX}, V[5] * MATRIX),
        ({"covariance": [V]}, V[5] * np.eye(2)),
        ({"covariance": V}, V[5] * np.eye(2)),
        ({"covariance": Path("v.npy")}, V[5] * np.eye(2)),
        ({"sigma": lambda x: x}, np.diag(X[5] ** 2)),
    ],
)
def test_forms_of_the_noise(noise, expected):
    samples = read_samples(Path("x.npy"), skip=5, **noise)
    np.testing.assert_allclose(sample_columns(samples.project(lambda x: x)).noise[0][0], expected)


@pytest.mark.parametrize("bias", ["V", 3, [-1], V, [V], V.tolist(), Path("v.npy"), "run.dat:V"])
def test_forms_of_a_source(bias):
    samples = read_samples("run.dat", columns=["a", 2], sigma=1, bias=bias, kT=2, stride=3)
    np.testing.assert_allclose(samples.x, X[::3])
    np.testing.assert_allclose(samples.weights, np.exp(V[::3] / 2) / np.exp(V[::3] / 2).mean())


@pytest.mark.parametrize(
    ("periodic", "periods"),
    [
        (None, (None, None)),
        (True, (2 * np.pi,) * 2),
        (360.0, (360, 360)),
        ("b", (None, 2 * np.pi)),
        ([1, "b=360"], (2 * np.pi, 360)),
        ({"a": 360, 2: True}, (360, 2 * np.pi)),
        ([False, 5.0], (None, 5)),
    ],
)
def test_forms_of_the_periods(periodic, periods):
    samples = read_samples("run.dat", columns=range(1, 3), sigma=1, periodic=periodic)
    assert (samples.names, samples.periods) == (("a", "b"), periods)


def test_times_come_from_the_file_or_from_dt():
    assert read_samples("x.npy", sigma=1).times is None
    for path, dt in (("x.npy", 0.5), ("run.dat", None)):
        (times,) = read_samples(path, sigma=1, skip=1, stride=4, dt=dt).times
        np.testing.assert_allclose(times, 0.5 * np.arange(200)[1::4])


@pytest.mark.filterwarnings("ignore::DeprecationWarning:mdtraj")
def test_molecules_take_weights():
    path, top = CELLS / "no-box.dcd", CELLS / "top.pdb"
    expected = tg.molecules.torsion_samples(path, topology=top)
    weights = np.arange(len(expected), dtype=float)
    samples = read_samples(path, top=top, weights=weights)
    assert samples.names[0] == "phi_ALA2" and samples.periods[0] == 2 * np.pi
    np.testing.assert_allclose(samples.x, expected.x)
    np.testing.assert_allclose(samples.weights, weights / weights.mean())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariance": 1}, "Both `sigma` and `covariance`"),
        ({"bias": "V"}, "`bias` needs `kT`"),
        ({"stride": 0}, "`stride` is 0"),
        ({"dt": -1}, "`dt` is -1"),
        ({"columns": [1.5]}, "names or indices"),
        ({"columns": []}, "`columns` is empty"),
        ({"weights": V[:9]}, "has 9 rows, but run.dat has 200"),
        ({"periodic": {"a": 0}}, "the period of 'a' is 0"),
        ({"sigma": [1, 2]}, "each of the 3 coordinates"),
    ],
)
def test_mistakes_name_the_argument(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_samples("run.dat", **{"sigma": 1} | keywords)
