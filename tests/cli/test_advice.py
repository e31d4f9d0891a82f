"""The command's advice can be followed as it is given."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import tgedmd_jax as tg
from tgedmd_jax._cli.main import _parser, main
from tgedmd_jax._cli.messages import in_flags


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A run whose frames are too far apart to estimate its noise well."""
    monkeypatch.chdir(tmp_path)
    x = scipy.signal.lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=3000))
    np.savetxt("run.dat", np.c_[np.arange(len(x)), x, 0.05 * x**2], header="time x V")


def warnings_of(flags):
    line = f"fit run.dat --columns x --basis-size 4 --tol 1e-3 {flags} --out run --overwrite"
    assert main(line.split()) == 0
    return " ".join(json.loads(Path("run/summary.json").read_text())["warnings"])


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("`n=2`", "--n-eigen 2"),
        ("`n_eigen=2`", "--n-eigen 2"),
        ("`n_eigen`", "--n-eigen"),
        ('`covariance="estimate"`', "--covariance estimate"),
        ('`lag="auto"`', "--lagged without --lag"),
        ("`overwrite=True`", "--overwrite"),
        ("`tg.GlobalSVD(tol=1e-4)`", "--solver svd"),
        ("`tg.analysis.calibrate_time`", "--lag"),
    ],
)
def test_python_spellings_become_flags(python, flags):
    assert in_flags(f"Pass {python}.") == f"Pass {flags}."


def test_a_biased_run_is_not_told_to_calibrate_with_a_lag():
    assert "--lag" in warnings_of("--covariance estimate")
    biased = warnings_of("--covariance estimate --bias V --kT 1")
    assert "too far apart" in biased and "--lag" not in biased and "`" not in biased


def test_states_that_were_not_passed_are_not_to_be_lowered(monkeypatch):
    # As if the samples did not vary in the slow functions.
    monkeypatch.setattr("tgedmd_jax.analysis._states.pcca.regression_floor", lambda: np.inf)
    assert "--states" in warnings_of("--sigma 1 --states 3")
    unasked = warnings_of("--sigma 1")
    assert "no states" in unasked and not re.search("[Ll]ower --states", unasked)


def test_each_keyword_of_read_samples_is_a_flag_with_help(capsys):
    with pytest.raises(SystemExit):
        _parser().parse_args(["fit", "--help"])
    text = capsys.readouterr().out
    for name in list(inspect.signature(tg.io.read_samples).parameters)[1:-1]:
        assert f"--{name.replace('_', '-')} " in text
    assert "`" not in text and "In Python" not in text
