"""`tgedmd fit` and `tgedmd demo`, from the command line to the files."""

import json
import os
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main
from tgedmd_jax.io._run.folder import RunFolder

BASIS = """
import jax.numpy as jnp
import tgedmd_jax as tg

basis = tg.TensorBasis([lambda t: jnp.array([1, t, t * t]), tg.Monomials(2)])
narrow = tg.TensorBasis([tg.Monomials(2)])
broken = tg.TensorBasis([lambda t: undefined, tg.Monomials(2)])

def made(samples):
    return tg.TensorBasis([tg.Monomials(1)] * samples.dim)

def drift(x):
    return -x
"""
RATES = np.array([[-1.0, 2.0], [-2.0, -1.0]])
X = np.random.default_rng(0).normal(size=(500, 2))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("b.npy", X @ RATES.T)
    np.save("sigma.npy", np.broadcast_to(2**0.5 * np.eye(2), (500, 2, 2)))
    Path("my_basis.py").write_text(BASIS)
    header = "! FIELDS time phi y metad.bias wall.bias\n! SET min_phi -pi\n! SET max_phi pi"
    np.savetxt("COLVAR", np.c_[0.5 * np.arange(500), X, X**2], header=header, comments="#")
    yield
    jax.config.update("jax_enable_x64", True)


def run(line):
    assert main(shlex.split(line)) == 0
    return json.loads(Path("run/summary.json").read_text(), parse_constant=pytest.fail)


def test_arrays_and_an_own_basis_give_the_closed_form(capsys):
    line = "fit x.npy --sigma sigma.npy --drift b.npy --basis my_basis.py:made --tol 1e-4 --out run"
    summary = run(line)
    np.testing.assert_allclose(summary["eigenvalues"][:3], [0, -1, -1], atol=1e-8)
    np.testing.assert_allclose(np.abs(summary["eigenvalues_imag"][:3]), [0, 2, 2], atol=1e-8)
    assert (summary["ranks"], summary["n_samples"]) == ([2, 4], 500)
    assert summary["settings"]["precision"] == "float64" and "jax" in summary["versions"]
    expected = tg.load("run/model.npz").eigenfunctions(X, 4)
    np.testing.assert_allclose(np.load("run/eigenfunctions.npy"), expected, atol=1e-12)
    assert Path("run/timescales.png").read_bytes().startswith(b"\x89PNG")
    assert "t1" in capsys.readouterr().out

    before = Path("run/summary.json").read_bytes()
    assert main(shlex.split(line)) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("run/summary.json").read_bytes() == before
    summary = run(line.replace(":made", ":basis") + " --overwrite --precision float32")
    assert summary["ranks"] == [3, 9] and np.load("run/eigenfunctions.npy").dtype == np.complex64
    np.testing.assert_allclose(summary["timescales"][:2], 1, atol=1e-3)


def test_autofit_resolves_a_biased_double_well(monkeypatch, capsys):
    monkeypatch.setattr("tgedmd_jax.io._run.frames._ROWS", 1500)
    grid = np.linspace(-2, 2, 4001)
    energy = 12 * (grid**2 - 1) ** 2
    # Kramers' time by quadrature, for a = 2, from the barrier's resistance and the wells' mass.
    exact = np.exp(-energy).sum() * np.exp(energy[abs(grid) < 1]).sum() * 1e-6 / 4
    x = np.random.default_rng(0).uniform(-1.6, 1.6, 4000)
    name = r"$\bad{x$"
    np.savetxt("a run.csv", np.c_[x, -24 * (x**2 - 1) ** 2], delimiter=",", header=f"{name},V")
    summary = run("fit 'a run.csv' --covariance 2 --bias V --kT 2 --out run")
    assert summary["timescales"][0] == pytest.approx(exact, rel=0.25)
    assert summary["intervals"]["lower"][0] < summary["timescales"][0]
    assert summary["resolved"][0] and not summary["advice"]
    assert summary["ranges"] == [[x.min(), x.max()]] and summary["features"] is None
    assert summary["states"]["lifetimes"][0] == pytest.approx(2 * exact, rel=0.3)
    assert summary["chosen"]["basis"] in capsys.readouterr().out
    assert summary["coordinates"] == [name]
    states = np.load("run/states.npy")
    assert len(set(zip(states[abs(x) > 0.2], x[abs(x) > 0.2] > 0, strict=True))) == 2


def test_what_is_not_resolved_never_passes_for_an_estimate(capsys):
    """Two runs in two wells, and neither crosses. In each, y relaxes on its own."""
    rng, lagged = np.random.default_rng(0), []
    for k, centre in enumerate((-1, 1)):
        y = scipy.signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=3000))
        lagged.append(-0.3 / np.log(np.corrcoef(y[3:], y[:-3])[0, 1]))
        np.save(f"well-{k}.npy", np.c_[rng.normal(centre, 0.1, len(y)), y])
    flags = "--covariance 2 --n-eigen 3 --states 2 --lag 3 --dt 0.1 --out run"
    summary, out = run(f"fit well-0.npy well-1.npy {flags}"), capsys.readouterr().out
    assert summary["resolved"] == [False, True] and summary["intervals"]["upper"][0] is None
    assert summary["advice"][0] in summary["warnings"]
    assert np.argmax(summary["importance"], axis=1).tolist() == [0, 1]
    assert summary["calibration"]["timescales"] == [None, pytest.approx(max(lagged), rel=0.1)]
    states = summary["states"]
    assert states["rates"] == [[None] * 2] * 2 == states["calibrated"]["rates"]
    assert states["lifetimes"] == [None] * 2
    bound = summary["intervals"]["lower"][0]
    assert states["shortest_lifetimes"] == pytest.approx([2 * bound] * 2, rel=0.05)
    assert f"{summary['timescales'][0]:.4g}" not in out and out.count("not resolved, >") == 3
    assert Path("run/importance.png").exists()


def test_a_failed_analysis_never_costs_the_fit(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr("tgedmd_jax.analysis._findings.timescale_intervals", fail)
    monkeypatch.setattr("tgedmd_jax.plot.eigenfunction", fail)
    summary = run("fit x.npy --sigma 1 --basis my_basis.py:made --states 5 --lag 9 --out run")
    assert [summary[name] for name in ("intervals", "states", "calibration")] == [None] * 3
    assert sum(text.startswith("There ") for text in summary["warnings"]) == 4
    assert "converge" not in str(summary["warnings"]) and summary["resolved"] is None
    assert tg.load("run/model.npz").ranks == (2, 4)


@pytest.mark.parametrize(
    ("flags", "words"), [("--stride 8", "too few samples"), ("--tol 1e-2", "Drop --tol")]
)
def test_the_default_basis_comes_with_a_warning(flags, words):
    summary = run(f"fit x.npy --columns 0 --covariance 2 {flags} --out run")
    assert any("nothing checks its bias" in text and words in text for text in summary["warnings"])
    assert summary["timescales"][0] == pytest.approx(1, rel=0.5)


def test_time_is_calibrated_and_the_basis_learnt():
    noise = np.random.default_rng(0).normal(size=20_000)
    x = scipy.signal.lfilter([(1 - np.exp(-0.2)) ** 0.5], [1, -np.exp(-0.1)], noise)
    np.savetxt("x.txt", np.c_[0.25 * np.arange(len(x)), x], header="time x")
    flags = "--stride 2 --lag 4 --n-eigen 2 --basis-size 5 --learn 10 --rtol 1e-3"
    summary = run(f"fit x.txt --sigma 1 {flags} --out run")
    assert summary["timescales"][0] == pytest.approx(2, rel=0.1)
    assert summary["calibration"]["timescales"][0] == pytest.approx(2.5, rel=0.1)
    assert summary["chosen"]["learning"]["steps"] == [0, 10]
    assert Path("run/learning.png").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("absent.npy --sigma 1", "absent.npy cannot be read"),
        ("x.npy x.npy --sigma 1", "named 2 times"),
        ("x.npy --sigma 0", "positive"),
        ("x.npy --covariance -1", "--covariance is not symmetric positive"),
        ("x.npy --sigma 1 --skip 500", "leaves none"),
        ("x.npy --sigma 1 --columns 2", "no column '2'"),
        ("nan.npy --sigma 1 --skip 1", "nan.npy, row 3, column 1"),
        ("wide.npy --sigma 1", "transposed"),
        ("x.npy --sigma 1 --drift nan.npy", "nan.npy has 9 rows, but x.npy has 500"),
        ("x.npy --sigma 1 --weights b.npy", "2 numbers for each sample"),
        ("x.npy --sigma 1 --top a.pdb", "--top is for molecular"),
        ("COLVAR --sigma 1 --columns psi", "Did you mean 'phi'"),
        ("COLVAR --sigma 1", "Pass --columns"),
        ("counted.txt --sigma 1", "Pass --columns"),
        ("COLVAR --sigma 1 --bias metad.bias", "--bias needs --kT"),
        ("x.npy --sigma 1 --solver sweeps --tol 1e-3", "no tolerance"),
        ("x.npy --sigma 1 --lag 500", "longer than every trajectory"),
        ("x.npy --sigma 1 --basis my_basis.py", "file.py:name"),
        ("x.npy --sigma 1 --basis my_basis.py:other", "defines no 'other'"),
        ("x.npy --sigma 1 --basis my_basis.py:jnp", "gives a module"),
        ("x.npy --sigma 1 --basis my_basis.py:narrow", "1 modes"),
        ("x.npy --sigma 1 --basis my_basis.py:broken", "my_basis.py, line 7: NameError"),
        ("x.npy --sigma 1 --basis my_basis.py:made --tol 100", "leaves rank 0"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(line, words, capsys):
    np.save("nan.npy", np.where(np.arange(18).reshape(9, 2) == 7, np.nan, 1))
    np.save("wide.npy", X.T)
    np.savetxt("counted.txt", np.c_[np.arange(500), X])
    assert main(["fit", *line.split(), "--out", "run"]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("tgedmd: error: ") and words in message
    assert not os.path.exists("run")


def test_usage(capsys):
    for line, code in (("fit --help", 0), ("fit x.npy --stride 0 --out run", 2)):
        with pytest.raises(SystemExit) as leaving:
            main(line.split())
        assert leaving.value.code == code
    out, err = capsys.readouterr()
    assert "tgedmd fit COLVAR" in out and "--stride" in err and err.count("\n") == 1


def test_a_folder_in_use_is_left_alone(capsys):
    line = "fit x.npy --sigma 1 --out run"
    with RunFolder(Path("run")).claimed(overwrite=False):
        assert main(line.split()) == 1
        Path("run/states.npy").write_text("mine")
    assert main(line.split()) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert "Another job" in first and "already holds states.npy" in second


def test_a_biased_plumed_run_gives_the_exact_rates(shared):
    flags = "--columns p.x p.y --covariance 0.2 --bias opes.bias --kT 1 --skip 1000 --out run"
    summary = run(f"fit '{shared}/muller-opes/COLVAR' {flags}")
    assert summary["eigenvalues"][1] == pytest.approx(-1.25e-4, rel=0.15)
    assert summary["intervals"]["lower"][0] < 8000 < summary["intervals"]["upper"][0]
    assert summary["eigenvalues"][2] == pytest.approx(-0.356, rel=0.2)


def test_alanine_dipeptide_gives_the_markov_models_timescale(shared, capfd):
    line = f"fit '{shared}/ala2/trajectory-*.dcd' --states 2 --basis-size 11 --tol 1e-3 --out run"
    assert main([*shlex.split(line), "--top", f"{shared}/ala10/ala10.pdb"]) == 1
    assert "does not match the topology" in capfd.readouterr().err
    physics = "--temperature 300 --friction 91 --lag 10 --dt 1 --n-eigen 3"
    summary = run(f"{line} --top '{shared}/ala2/ala2.pdb' {physics}")
    assert [each["name"] for each in summary["features"]] == summary["coordinates"]
    lifetimes = np.array(summary["states"]["calibrated"]["lifetimes"])
    assert 1 / (1 / lifetimes).sum() == pytest.approx(summary["calibration"]["timescales"][0])
    assert all("ATOM" in Path(f"run/state-{k}.pdb").read_text() for k in (0, 1))
    np.testing.assert_allclose(summary["calibration"]["timescales"][0], 226, rtol=0.05)
    assert summary["calibration"]["timescales"][1] == pytest.approx(6.6, rel=0.1)
    assert np.load("run/states.npy").shape == (summary["n_samples"],)
    assert "dcdplugin" not in capfd.readouterr().out


def test_demo(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    rows = [line.split()[1:] for line in out.splitlines() if line.startswith("  t")]
    found, exact = np.array([row for row in rows if len(row) == 4], float).T[[0, 3]]
    np.testing.assert_allclose(exact, [2.675, 0.982, 0.770], atol=1e-3)
    np.testing.assert_allclose(found, exact, rtol=0.15)
    assert "4 states" in out and Path("tgedmd-demo.png").stat().st_size > 10_000
