"""Jobs that are really killed, and checkpoints that must be refused."""

import errno
import json
import os
import signal

import jax
import jax.numpy as jnp
import jobs
import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main
from tgedmd_jax._execution.checkpoint import Checkpoint

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning"),
]


@pytest.fixture
def stored(monkeypatch):
    """The names of the records that are written from now on."""
    names, store = [], Checkpoint.store
    monkeypatch.setattr(
        Checkpoint, "store", lambda self, name, a: (names.append(name), store(self, name, a))
    )
    return names


@pytest.mark.parametrize(
    ("kind", "kill"),
    [
        ("svd", "SIGKILL:0:replace:moment-2-of-2-part:3"),  # Within a pass, and within a write.
        ("sweeps", "SIGTERM:0:replace:record-sweeps:2"),
        ("learn", "SIGKILL:0:replace:record-learning:2"),
    ],
)
def test_a_killed_fit_goes_on_to_the_same_result(tmp_path, stored, kind, kill):
    killed = jobs.start("library", kind, tmp_path / "killed", kill=kill)
    assert killed.returncode == -signal.Signals[kill.partition(":")[0]], killed.stderr
    options = {"batch_size": 2} if kind == "svd" else {}
    unbroken = jobs.run(kind, checkpoint=tmp_path / "unbroken", **options)
    everything = len(stored)
    resumed = jobs.run(kind, checkpoint=tmp_path / "killed", **options)
    assert 0 < len(stored) - everything < everything - 1
    assert resumed.ranks == unbroken.ranks
    np.testing.assert_allclose(resumed.eigenvalues, unbroken.eigenvalues, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(jobs.run(kind, **options).eigenvalues, unbroken.eigenvalues)
    assert not list((tmp_path / "killed").glob(".*"))


@pytest.mark.parametrize("label", ["moment 2 of 2", "generator"])
@pytest.mark.parametrize("first_in_a_mesh", [True, False])
def test_a_pass_goes_on_with_or_without_a_mesh_of_one(
    tmp_path, monkeypatch, first_in_a_mesh, label
):
    def fit(in_a_mesh, **options):
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("samples",)) if in_a_mesh else None
        basis = tg.TensorBasis([tg.Gaussians([-1.0, 0.0, 1.0], 1.0)] * 2)
        samples = tg.Samples(np.concatenate(jobs.data()[0])[:600], sigma=1)
        return tg.fit(basis, samples, tg.GlobalSVD(rtol=1e-3), batch_size=4, mesh=mesh, **options)

    def dying(self, name, arrays, store=Checkpoint.store):
        store(self, name, arrays)
        if name.startswith(f"{label} part"):
            raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(Checkpoint, "store", dying)
        fit(first_in_a_mesh, checkpoint=tmp_path)
    resumed = fit(not first_in_a_mesh, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed.eigenvalues, fit(False).eigenvalues, atol=1e-9)


def test_checkpoints_of_other_jobs_are_refused(tmp_path):
    x = np.concatenate(jobs.data()[0])
    changed = x.copy()
    changed[777, 1] += 1e-12

    def fit(x=x, width=1.0, rtol=1e-3, sigma=lambda x: jnp.array([1.0, 2.0]), **more):
        mode = tg.Gaussians([-1.0, 0.0, 1.0], width, constant=True)
        basis, samples = tg.TensorBasis([mode, mode]), tg.Samples(x, sigma=sigma, **more)
        return tg.fit(basis, samples, tg.GlobalSVD(rtol=rtol), checkpoint=tmp_path)

    first = fit()
    for other in (
        {"x": changed},
        {"width": 1.0 + 1e-8},
        {"rtol": 2e-3},
        {"sigma": lambda x: jnp.array([2.0, 1.0])},
        {"weights": np.arange(len(x))},
        {"drift": -x},
    ):
        with pytest.raises(ValueError, match="other data or settings"):
            fit(**other)
    np.testing.assert_array_equal(fit().eigenvalues, first.eigenvalues)
    (tmp_path / "record-generator.npz").write_bytes(b"PK\3\4")
    with pytest.raises(ValueError, match="damaged"):
        fit()
    (tmp_path / "record-job.npz").unlink()
    with pytest.raises(ValueError, match="incomplete"):
        fit()


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """Arguments that leave basis and solver open, and the summary of an unbroken run."""
    folder = tmp_path_factory.mktemp("command")
    np.save(folder / "x.npy", np.concatenate(jobs.data()[0])[:, 0])
    arguments = ["fit", str(folder / "x.npy"), "--sigma", "1", "--states", "2", "--out"]
    assert main([*arguments, str(folder / "run")]) == 0
    return arguments, json.loads((folder / "run" / "summary.json").read_text())


def test_a_killed_command_goes_on(tmp_path, command, capsys):
    arguments, unbroken = [*command[0], str(tmp_path)], command[1]
    killed = jobs.start("command", *arguments, kill="SIGTERM:0:replace:record-generator:1")
    assert killed.returncode == -signal.SIGTERM, killed.stderr
    assert main([*arguments, "--skip", "1"]) == 1
    assert "other data or settings" in capsys.readouterr().err
    # This time while the results are being moved into place.
    killed = jobs.start("command", *arguments, kill=f"SIGKILL:0:replace:{tmp_path}/states.npy:1")
    assert killed.returncode == -signal.SIGKILL and "Resuming" in killed.stdout
    assert (tmp_path / "model.npz").exists() and not (tmp_path / "summary.json").exists()

    assert main(arguments) == 0
    resumed = json.loads((tmp_path / "summary.json").read_text())
    assert resumed["ranks"] == unbroken["ranks"]
    np.testing.assert_allclose(resumed["timescales"], unbroken["timescales"], 1e-7)
    assert not (tmp_path / "checkpoint").exists()


def test_a_full_disk_leaves_the_last_run_whole(tmp_path, command, monkeypatch, capsys):
    arguments = [*command[0], str(tmp_path), "--overwrite"]
    assert main(arguments) == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(handle):
        if os.fstat(handle).st_size > 25_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert main([*arguments, "--n-eigen", "3"]) == 1
    assert "No space left on device. Free disk space" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in before} == before
    # Another job's checkpoint gives way to --overwrite.
    assert main([*arguments, "--skip", "3"]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["n_samples"] == 1000
