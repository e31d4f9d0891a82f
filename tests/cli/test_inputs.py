"""The flags that say what to read."""

import contextlib
import shlex
import types
from pathlib import Path

import numpy as np
import pytest

from tgedmd_jax._cli.inputs import read_inputs
from tgedmd_jax._cli.main import _parser
from tgedmd_jax._execution.devices import Devices

X = np.random.default_rng(0).normal(size=(500, 2))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    Path("sde.py").write_text("def drift(x):\n    return -x\n")
    header = "! FIELDS time phi y metad.bias wall.bias\n! SET min_phi -pi\n! SET max_phi pi"
    np.savetxt("COLVAR", np.c_[0.5 * np.arange(500), X, X**2], header=header, comments="#")


def inputs(line):
    return read_inputs(_parser().parse_args(["fit", *shlex.split(line), "--out", "run"]))


def test_tables_give_periods_weights_and_rows():
    found = inputs("COLVAR --sigma 1 2 --bias metad.bias wall.bias --kT 2 --skip 7 --stride 3")
    assert (found.samples.names, found.samples.periods) == (("phi", "y"), (2 * np.pi, None))
    np.testing.assert_allclose(found.samples.times[0], 0.5 * np.arange(500)[7::3])
    np.testing.assert_allclose(found.samples.x, X[7::3])
    weights = np.exp((X[7::3] ** 2).sum(axis=1) / 2)
    np.testing.assert_allclose(found.samples.weights, weights / weights.mean())
    with pytest.warns(UserWarning, match="not reweighted"):
        found = inputs("COLVAR --columns y 1 --sigma 1 --periodic y=360")
    assert found.samples.periods == (360, 2 * np.pi)


def test_files_are_matched_by_their_names_of_columns():
    np.savetxt("run-1.csv", X, header="a,b", delimiter=",")
    np.savetxt("run-2.csv", X[:90, ::-1], header="b,a", delimiter=",")
    samples = inputs("run-*.csv --sigma 1").samples
    assert samples.lengths == (500, 90)
    np.testing.assert_allclose(samples.x[500:], X[:90])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--sigma 2 3", np.diag([4.0, 9.0])),
        ("--sigma matrix.npy", [[5.0, 4.0], [4.0, 5.0]]),
        ("--covariance matrix.txt", [[2.0, 1.0], [1.0, 2.0]]),
        ("--sigma all.npz:scalar", 9 * np.eye(2)),
        ("--sigma all.npz:x", np.diag(X[5] ** 2)),
        ("--covariance COLVAR:wall.bias", X[5, 1] ** 2 * np.eye(2)),
        ("--sigma sde.py:drift", np.diag(X[5] ** 2)),
    ],
)
def test_forms_of_the_noise(flags, expected):
    np.save("matrix.npy", [[2.0, 1.0], [1.0, 2.0]])
    np.savetxt("matrix.txt", np.load("matrix.npy"))
    np.savez("all.npz", x=X, scalar=3.0)
    samples = inputs(f"x.npy --skip 5 {flags}").samples
    assert not samples._columns.x[0].flags.owndata
    np.testing.assert_allclose(samples.project(lambda x: x)._columns.noise[0][0], expected)


def test_umbrellas_name_the_files():
    for k in range(3):
        np.save(f"{k}.npy", X[:, 0] + k)
    Path("meta").write_text("".join(f"{k}.npy {k} 1\n" for k in range(3)))
    assert inputs("--umbrellas meta --kT 1 --sigma 1").files == ["0.npy", "1.npy", "2.npy"]
    assert _parser().parse_args(["fit", "--out", "run", "x.npy"]).files == ["x.npy"]
    with pytest.raises(ValueError, match="nothing to read"):
        inputs("--sigma 1")


def test_processes_compare_their_clocks(monkeypatch):
    def beside(other, flags):
        devices = types.SimpleNamespace(
            distributed=True,
            together=contextlib.nullcontext,
            gather_json=lambda own: [own, ["other", own[1], *other]],
        )
        monkeypatch.setattr(Devices, "of", lambda mesh: devices)
        return inputs(f"COLVAR --columns y --weights wall.bias --sigma 1 {flags}")

    coarser, untimed = [[None, False], [2.0]], [[None, True], []]
    assert beside(coarser, "--lag 4").samples.times is not None
    with pytest.raises(ValueError, match=r"0\.5 and 2 apart"):
        beside(coarser, "--lag 4 --dt 1")
    assert beside(untimed, "").samples.times is None
    with pytest.raises(ValueError, match=r"COLVAR and other .* only one records it"):
        beside(untimed, "--lag 4")
