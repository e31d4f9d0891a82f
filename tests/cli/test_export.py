"""`tgedmd export`, from a run's folder to the engines."""

import json
import shlex
import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from engines import in_openmm, in_plumed
from helpers import DATA

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main

md = pytest.importorskip("mdtraj")
pytest.importorskip("openmm")
pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:The fitted topology lacks hydrogens"),
]

PEPTIDE = Path(__file__).parents[2] / "notebooks" / "data"
FIT = "ala10-1.xtc --top ala10.pdb --columns psi_ALA5 psi_ALA6 --stride 10 --states 3"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The same fit by this version, in `run`, and by release fea4ba5, in `old`."""
    folder = tmp_path_factory.mktemp("runs")
    for name in ("ala10.pdb", "ala10-1.xtc"):
        shutil.copy(PEPTIDE / name, folder)
    shutil.copytree(DATA / "run-fea4ba5", folder / "old")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(shlex.split(f"fit {FIT} --basis-size 5 --tol 1e-2 --out run")) == 0
    return folder


@pytest.fixture(autouse=True)
def files(runs, tmp_path, monkeypatch, capsys):
    shutil.copytree(runs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    capsys.readouterr()


def frames():
    return md.load("ala10-1.xtc", top="ala10.pdb", stride=10).xyz.astype(float)


def exported(line, engine="openmm"):
    assert main(shlex.split(f"export {line} --to {engine} --out cv")) == 0
    return Path("cv").read_text()


def refused(line, capsys):
    assert main(shlex.split(f"export {line}")) == 1
    message = capsys.readouterr().err
    assert message.startswith("tgedmd: error: ") and message.count("\n") == 1
    return message


@pytest.mark.parametrize("run", ["run", "old --top ala10.pdb"])
def test_eigenfunctions_are_the_stored_columns(run, capsys, tmp_path):
    stored = np.load(f"{run[:3]}/eigenfunctions.npy")
    np.testing.assert_allclose(in_openmm(exported(run), frames())[0], stored[:, 1], atol=1e-4)
    said = capsys.readouterr().out
    assert "native" in said and "{:.6g} and {:.6g}".format(*tg.export.bounds(run[:3])) in said
    text = exported(f"{run} --eigenfunction 3 --label slow", "plumed")
    found = in_plumed(text, frames()[:50], tmp_path, label="slow")[0]
    np.testing.assert_allclose(found, stored[:50, 3], atol=1e-4)


def test_memberships_are_those_of_the_run():
    samples = tg.molecules.feature_samples(
        "ala10-1.xtc", topology="ala10.pdb", columns=["psi_ALA5", "psi_ALA6"], stride=10
    )
    expected = tg.pcca(tg.load("run/model.npz"), samples, 3).memberships(samples)[:, 2]
    found = in_openmm(exported("run --state 2"), frames())[0]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert (np.load("run/states.npy")[found > 0.55] == 2).all()


def test_an_old_folder_keeps_the_states_that_its_release_found():
    found, old = in_openmm(exported("old --top ala10.pdb --state 2"), frames())[0], "old/states.npy"
    assert (np.load(old)[found > 0.55] == 2).all() and found[np.load(old) == 2].min() > 0.3
    populations = tg.io.read_run("old").summary["states"]["populations"]
    assert found.mean() == pytest.approx(populations[2], abs=0.01)


def test_an_old_folder_asks_for_the_topology(capsys):
    assert "Pass --top" in refused("old --to plumed --out cv", capsys)
    assert not Path("cv").exists()


def test_atoms_move_by_name_or_by_index():
    trajectory = md.load("ala10.pdb")
    water = md.Topology()
    water.add_atom("O", md.element.oxygen, water.add_residue("HOH", water.add_chain()))
    md.Trajectory(np.zeros((1, 1, 3)), water).stack(trajectory).save("large.pdb")
    np.savetxt("atoms.txt", np.arange(1, 18), "%d", header="one more")
    text = exported("run --onto large.pdb", "plumed")
    assert "TORSION ATOMS=6,7,8,9 " in text and "ATOMS=5,6,7,8 " in exported("run", "plumed")
    assert text == exported("run --atoms atoms.txt", "plumed")
    assert text == tg.export.plumed("run", onto="large.pdb")


def edit_summary(**entries):
    path = Path("run/summary.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


def test_a_table_needs_its_atoms_for_openmm_only(capsys):
    edit_summary(features=None, coordinates=["psi5", "t.psi6"])
    assert "ARG=t.psi6 " in exported("run", "plumed")
    assert "psi5 t.psi6" in capsys.readouterr().out
    assert "--coordinates" in refused("run --to openmm --out cv", capsys)
    found = in_openmm(exported("run --coordinates 4,5,6,7 7,8,9,10"), frames())[0]
    np.testing.assert_allclose(found, np.load("run/eigenfunctions.npy")[:, 1], atol=1e-4)


def test_a_python_force_is_announced(capsys, monkeypatch):
    monkeypatch.setattr("tgedmd_jax.export._openmm.native_force", lambda *_: None)
    assert exported("run") == exported("run")
    assert "PythonForce. Loading it runs Python" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nowhere --out cv", "no summary.json"),
        ("run --out nowhere/cv", "no folder"),
        ("run --out ala10.pdb", "--overwrite"),
        ("run --out cv --eigenfunction 4", "only those up to 3"),
        ("run --out cv --state 3", "from 0 to 2"),
        ("run --out cv --state 0 --eigenfunction 1", "Drop --eigenfunction"),
        ("run --out cv --label 'a b'", "--label"),
        ("run --out cv --atoms ala10.pdb", "use --onto"),
        ("run --out cv --onto missing.pdb", "missing.pdb"),
    ],
)
def test_mistakes(line, message, capsys):
    before = Path("ala10.pdb").read_bytes()
    assert message in refused(f"{line} --to plumed", capsys)
    assert not Path("cv").exists() and Path("ala10.pdb").read_bytes() == before


def test_a_damaged_summary(capsys):
    edit_summary(ranges=[1, 2, 3])
    assert "damaged" in refused("run --to plumed --out cv", capsys)


def test_a_run_with_a_basis_of_ones_own(capsys):
    model = tg.load("run/model.npz")
    basis = tg.TensorBasis([lambda t: tg.Fourier(2)(t), tg.Fourier(2)])
    tg.save("run/model.npz", eqx.tree_at(lambda m: m.basis, model, basis))
    assert "no other program can run" in refused("run --to plumed --out cv", capsys)


def test_a_folder_opens_in_float32():
    expected = tg.export.plumed("run")
    with jax.enable_x64(False):
        assert tg.export.plumed("run") == expected
