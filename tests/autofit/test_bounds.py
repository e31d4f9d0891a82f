"""Smoothing, and the lower bounds that rest on it, against closed forms and public biased runs."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tgedmd_jax as tg
from tgedmd_jax._autofit.settings import BOUNDING, FITTING
from tgedmd_jax._autofit.smoothing import Axis, joint_histogram
from tgedmd_jax._autofit.splits import Splits
from tgedmd_jax._basis.network import Cells, Steps
from tgedmd_jax._cli.main import main
from tgedmd_jax._execution.devices import Devices

pytestmark = pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")

DIPEPTIDE = {"columns": ["phi", "psi"], "covariance": 2, "kT": 2.494339, "skip": 1000}


@given(st.integers(0, 2**31), st.floats(0, 8), st.booleans())
def test_smoothing_keeps_the_weight_and_leaves_no_node_without_flux(seed, spread, periodic):
    rng = np.random.default_rng(seed)
    samples = tg.Samples(
        rng.normal(0, 0.3, 200), covariance=3, log_weights=spread * rng.normal(size=200)
    )
    rows = Splits.of(samples, np.arange(4), Devices()).rows
    histogram = joint_histogram(rows, [Axis(-3.0, 3.0, 30, periodic)])
    for rule in (FITTING, BOUNDING):
        weights, fluxes = histogram.smoothed(rule)
        assert weights.sum() == pytest.approx(1) and (fluxes[0] > 0).all()
        assert (fluxes[0] >= 3 * weights * (1 - 1e-9)).all()


@pytest.mark.parametrize("kind", ["steps", "cells"])
def test_layers_have_the_derivatives_of_finite_differences(kind):
    rng = np.random.default_rng(0)
    weights, last = rng.normal(size=(3, 2, 2)), rng.normal(size=(2, 5, 2))
    layer = (
        Steps(weights, rng.normal(size=(3, 2, 5)), last)
        if kind == "steps"
        else Cells(weights, rng.normal(size=(2, 5, 2)), np.ones((2, 5)), np.ones((2, 5)), last)
    )
    z, step = rng.normal(size=3) / 2, 1e-5 * np.eye(3)
    for function in (layer, jax.jacfwd(layer)):
        differences = np.stack([function(z + h) - function(z - h) for h in step], axis=-1) / 2e-5
        np.testing.assert_allclose(jax.jacfwd(function)(z), differences, atol=1e-6)


def test_a_few_very_light_samples_make_no_state():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=5990), rng.normal(6, 0.05, 10)]
    estimate = tg.autofit(tg.Samples(x, covariance=2, log_weights=-12.0 * (x > 5)), 2)
    assert estimate.lower[0] < 1 and estimate.timescales[0] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("name", "is_resolved"),
    [("ala2-walkers", True), ("ala2-thermal-walkers", False), ("ala2-multithermal", False)],
)
def test_biased_runs_of_alanine_dipeptide(shared, name, is_resolved):
    samples = tg.io.read_samples(shared / name / "COLVAR*", bias="opes.bias", **DIPEPTIDE)
    estimate = tg.autofit(samples)
    assert estimate.resolved[:2].tolist() == [is_resolved, True]
    assert estimate.lower[0] < 14_800 < estimate.upper[0]
    assert estimate.timescales[1] == pytest.approx(2.84, rel=0.2)
    assert tg.pcca(estimate, samples).n_states == 2


def test_weights_that_leave_too_few_samples_are_refused(tmp_path, capsys):
    x = np.random.default_rng(0).normal(size=2000)
    np.savetxt(tmp_path / "x.csv", np.c_[x, 9 * x], delimiter=",", header="x,w", comments="")
    flags = f"--columns x --covariance 2 --log-weights w --out {tmp_path}/run".split()
    assert main(["fit", str(tmp_path / "x.csv"), *flags]) == 1
    assert "The weights leave an effective size of" in capsys.readouterr().err
