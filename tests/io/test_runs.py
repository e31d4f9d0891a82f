"""One result type: an `Estimate` in files, in a run's folder, and in every analysis."""

import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA

import tgedmd_jax as tg


@pytest.fixture(scope="module")
def samples():
    """Two wells with no sample between them. Within each, the timescale is 0.01."""
    x = np.random.default_rng(0).normal([[-1.0], [1.0]], 0.1, (2, 1000))
    return tg.Samples(list(x), covariance=2, names=["q"])


@pytest.fixture(scope="module")
def estimate(samples):
    with pytest.warns(tg.FitWarning, match="t1 is not resolved"):
        return tg.autofit(samples, 3)


def assert_same(found, estimate):
    assert repr(found) == repr(estimate) and found.model.unresolved == estimate.model.unresolved
    for name in ("timescales", "lower", "upper", "resolved", "importance"):
        np.testing.assert_array_equal(getattr(found, name), getattr(estimate, name))
    assert list(found.tried) == list(estimate.tried)


def test_an_estimate_saves_whole(estimate, tmp_path):
    tg.save(tmp_path / "estimate.npz", estimate)
    assert_same(tg.load(tmp_path / "estimate.npz"), estimate)


def test_a_saved_model_knows_what_is_not_resolved(estimate, samples, tmp_path):
    tg.save(tmp_path / "model.npz", estimate.model)
    model = tg.load(tmp_path / "model.npz")
    assert model.unresolved == ((1, float(estimate.lower[0])),) and "not resolved" in repr(model)
    with pytest.warns(tg.FitWarning, match="t1 is not resolved.*placeholder"):
        _ = model.timescales
    assert not tg.pcca(model, samples, 2).resolved.any()
    assert tg.plot.timescales(model, 3).get_legend() is not None


def test_analyses_take_an_estimate_and_heed_it(estimate, samples):
    with pytest.warns(tg.FitWarning) as caught:
        q = tg.analysis.committor(estimate, samples, lambda x: x[0] + 0.9, lambda x: 0.9 - x[0])
    assert "t1 is not resolved" in str(caught[0].message)
    np.testing.assert_allclose(q(np.array([-1.0, 1.0])), [0, 1], atol=0.02)
    with warnings.catch_warnings(action="error"):  # The process is sure to outlast this time.
        found = tg.analysis.correlation(estimate, samples, lambda x: jnp.tanh(9 * x[0]), 1e-3)
    assert float(found) == pytest.approx(1, abs=0.01)
    with pytest.warns(tg.FitWarning, match="t1 is not resolved"):
        tg.analysis.predict(estimate, samples, lambda x: x[0], 1.0, 1e9)
    assert tg.plot.eigenfunction(estimate, samples).get_xlabel() == "q"


@pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")
def test_a_run_is_written_and_read_back(estimate, samples, tmp_path):
    assert "states.png" in tg.io.write_run(tmp_path, estimate, samples, n_states=2)
    run = tg.io.read_run(tmp_path)
    assert_same(run.estimate, estimate)
    np.testing.assert_allclose(run.eigenfunctions, estimate.eigenfunctions(samples), atol=1e-9)
    assert np.bincount(run.states).tolist() == [1000, 1000] and run.names == ("q",)
    with pytest.raises(ValueError, match="overwrite=True"):
        tg.io.write_run(tmp_path, estimate, samples)
    (tmp_path / "summary.json").write_text(json.dumps(run.summary | {"periods": []}))
    with pytest.raises(ValueError, match="is damaged"):
        tg.io.read_run(tmp_path)


def test_folders_of_earlier_releases_open():
    first = tg.io.read_run(DATA / "run-fea4ba5")
    assert first.estimate is None and len(first.states) == first.model.n_samples
    np.testing.assert_allclose(first.model.timescales[:1], first.summary["timescales"][:1])
    second = tg.io.read_run(DATA / "run-fff11df")
    assert second.estimate.resolved.tolist() == [False, True]
    assert second.model.unresolved == ((1, second.summary["intervals"]["lower"][0]),)


def test_both_spellings_of_a_keyword_work(estimate):
    spelled = (estimate.model.eigenfunctions(1.0, **{name: 2}) for name in ("n", "n_eigen"))
    np.testing.assert_array_equal(*spelled)
    with pytest.raises(TypeError, match="Pass only `n_eigen`"):
        estimate.model.eigenfunctions(1.0, n=2, n_eigen=2)
