"""`tgedmd fit` with the time-lagged estimator."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from lagged import flips

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(autouse=True)
def trace(tmp_path, monkeypatch):
    """A measured trace of two states, with t₁ = 30 rows of 2 ms, rounded to a few levels."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    signal = (flips(rng, 12_000, 30) + rng.normal(0, 0.12, 12_000)).round(1)
    table = np.c_[2 * np.arange(12_000), signal]
    np.savetxt("trace.csv", table, "%g", ",", header="time (ms),efficiency", comments="")
    np.save("x.npy", signal)


def run(line):
    assert main(shlex.split(f"fit {line} --n-eigen 2 --out run --overwrite")) == 0
    return json.loads(Path("run/summary.json").read_text(), parse_constant=pytest.fail)


def test_a_table_without_noise_gets_real_times_and_both_checks(capsys):
    summary = run("trace.csv")
    assert (summary["estimator"], summary["unit"]) == ("time-lagged", "ms")
    assert summary["intervals"]["lower"][0] < 60 < summary["intervals"]["upper"][0] < 80
    assert summary["chapman_kolmogorov"]["passed"] and not summary["warnings"]
    np.testing.assert_allclose(summary["states"]["lifetimes"], 120, rtol=0.25)
    text = capsys.readouterr().out
    assert "Implied timescales" in text and "Chapman-Kolmogorov test passed" in text
    for name in ("implied_timescales", "chapman_kolmogorov"):
        assert Path(f"run/{name}.png").read_bytes().startswith(b"\x89PNG")
    same = tg.autofit(tg.io.read_samples("trace.csv"), 2)
    np.testing.assert_allclose(same.timescales, summary["timescales"], rtol=1e-9)
    assert main(shlex.split("export run --to plumed --out cv.dat")) == 0


def test_lag_stride_and_dt_count_rows_of_the_file():
    summary = run("x.npy --lagged --stride 2 --lag 4")
    assert (summary["lag"], summary["unit"]) == (4, "rows")
    assert summary["timescales"][0] == pytest.approx(30, rel=0.2)
    scaled = run("x.npy --stride 2 --lag 4 --dt 0.5")
    assert scaled["timescales"][0] == pytest.approx(summary["timescales"][0] / 2)


def test_a_basis_by_hand_gets_a_chosen_lag():
    summary = run("x.npy --lagged --basis-size 7 --rtol 1e-3")
    assert summary["lag"] >= 1 and summary["resolved"] is None
    assert summary["timescales"][0] == pytest.approx(30, rel=0.25)


def test_a_bias_is_refused(capsys):
    assert main(shlex.split("fit trace.csv --lagged --bias x.npy --kT 1 --out run")) == 1
    assert "restore the equilibrium, but not the kinetics" in capsys.readouterr().err
