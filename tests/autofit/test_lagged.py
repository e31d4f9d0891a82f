"""`autofit` with the time-lagged estimator, on processes whose timescales are known exactly."""

import warnings

import jax
import numpy as np
import pytest
from lagged import flips, ornstein_uhlenbeck, rotating

import tgedmd_jax as tg

pytestmark = pytest.mark.usefixtures("quick_compilation")


def fitted(samples, *args, **kwargs):
    """The estimate, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = tg.autofit(samples, *args, **kwargs)
    return estimate, "\n".join(str(each.message) for each in caught)


def holds(estimate, exact):
    lower, upper = (np.asarray(end)[: len(exact)] for end in (estimate.lower, estimate.upper))
    return bool(((lower < exact) & (exact < upper)).all())


def blurred(rng, states, noise=0.15):
    return states + rng.normal(0, noise, np.shape(states))


@pytest.fixture(scope="module")
def two_flips():
    """Two independent flips and a fast coordinate. The third process is their product."""
    rng = np.random.default_rng(0)
    x = blurred(rng, np.c_[flips(rng, 30_000, 60), flips(rng, 30_000, 30), np.zeros(30_000)])
    times = [0.5 * np.arange(10_000)] * 3
    samples = tg.Samples(np.split(x, 3), times=times, names=["a", "b", "fast"])
    return samples, *fitted(samples)


def test_the_train_finds_a_product_that_no_sum_holds(two_flips):
    _, estimate, messages = two_flips
    np.testing.assert_allclose(estimate.timescales, [30, 15, 10], rtol=0.15)
    assert holds(estimate, [30, 15, 10]) and not messages
    assert estimate.importance[0, 0] > 0.9 and estimate.importance[1, 1] > 0.9
    assert estimate.crossings[0] == pytest.approx(30_000 / 60 / 2, rel=0.2)
    assert estimate.unit == "time units" and estimate.lag_time == 0.5 * estimate.lag
    assert all(isinstance(mode, tg.SoftBins) for mode in estimate.model.basis.modes)


def test_states_checks_and_score(two_flips):
    samples, estimate, _ = two_flips
    states = tg.pcca(estimate, samples, 4)
    np.testing.assert_allclose(states.populations, 0.25, atol=0.05)
    implied = tg.analysis.implied_timescales(estimate, samples, [estimate.lag, 10])
    np.testing.assert_allclose(implied.timescales[0], estimate.timescales, rtol=1e-6)
    np.testing.assert_allclose(implied.timescales[1], [30, 15, 10], rtol=0.15)

    test = tg.analysis.chapman_kolmogorov(estimate, samples, states)
    staying = (1 + np.exp(-test.lag_times / 30)) * (1 + np.exp(-test.lag_times / 15)) / 4
    assert test.passed
    # Memberships are not quite crisp, which scales the whole decay by one factor.
    factors = (np.einsum("kii->k", test.estimated) - 1) / (4 * staying - 1)
    assert factors.min() > 0.9 and factors.max() < min(1, factors.min() + 0.04)
    exact = np.exp(-2 * estimate.lag_time / np.array([30, 15, 10])).sum()
    assert tg.analysis.score(estimate, samples) == pytest.approx(exact, rel=0.03)


def test_the_basis_serves_fit_and_the_model_saves(two_flips, tmp_path):
    samples, estimate, _ = two_flips
    model = tg.fit(estimate.model.basis, samples, tg.Sweeps(4), lag=4)
    np.testing.assert_allclose(model.timescales, [30, 15, 10], rtol=0.15)
    tg.save(tmp_path / "model.npz", estimate.model)
    loaded, x = tg.load(tmp_path / "model.npz"), samples.x[:50]
    np.testing.assert_array_equal(loaded.eigenfunctions(x, 4), estimate.model.eigenfunctions(x, 4))


def test_a_hidden_state_fails_the_chapman_kolmogorov_test():
    rng = np.random.default_rng(0)
    samples = tg.Samples(blurred(rng, flips(rng, 30_000, 100), 0.5))
    model = tg.fit(tg.TensorBasis([tg.SoftBins([0.5], 0.1)]), samples, lag=1)
    assert not tg.analysis.chapman_kolmogorov(model, samples, 2).passed


def test_few_frames_among_many_features_invent_nothing():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1000, 45)) + np.outer(flips(rng, 1000, 15), rng.normal(size=45))
    estimate, messages = fitted(tg.Samples(x))
    assert estimate.resolved.tolist() == [True, False, False] and holds(estimate, [15])
    assert "t2 is not resolved: it is shorter than the lag" in messages


def test_more_features_than_frames():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(600, 2100)) + np.outer(flips(rng, 600, 8), rng.normal(size=2100))
    estimate, _ = fitted(tg.Samples(x), 3)
    assert estimate.resolved.tolist() == [True, False] and holds(estimate, [8])


def test_a_few_crossings_are_counted_and_not_resolved():
    rng = np.random.default_rng(0)
    samples = tg.Samples(blurred(rng, np.repeat([0.0, 1, 0, 1], [1500, 700, 1200, 600]), 0.1))
    estimate, messages = fitted(samples, 2)
    assert not estimate.resolved[0] and estimate.crossings[0] == 3
    assert "rests on 3 crossings" in messages and 50 < estimate.lower[0] < 600


def test_a_timescale_that_still_grows_has_only_a_true_lower_bound():
    rng = np.random.default_rng(0)
    samples = tg.Samples(blurred(rng, flips(rng, 30_000, 50), 0.3))
    estimate, messages = fitted(samples, 2, lag=2)
    assert estimate.lag == 2 and not estimate.resolved[0] and 0 < estimate.lower[0] < 50
    assert "still grows with the lag" in messages


def test_the_lag_is_chosen_beyond_the_noise_of_a_measurement():
    rng = np.random.default_rng(0)
    samples = tg.Samples(blurred(rng, ornstein_uhlenbeck(rng, 30_000, [40]), 0.1))
    estimate, _ = fitted(samples, 2)
    assert estimate.lag >= 5 and holds(estimate, [40]) and estimate.resolved[0]


def test_a_current_is_flagged_and_plain_edmd_finds_it():
    samples = tg.Samples(rotating(np.random.default_rng(0), 20_000, 20.0, 0.2))
    symmetrised, messages = fitted(samples, 3)
    assert not symmetrised.resolved.any() and "`reversible=False`" in messages
    plain, _ = fitted(samples, 3, reversible=False)
    np.testing.assert_allclose(plain.model.eigenvalues[1], -0.05 + 0.2j, atol=0.01)
    assert holds(plain, [20, 20]) and plain.resolved.all()


def test_runs_from_one_start_are_flagged_and_reweighting_mends_them():
    rng, x = np.random.default_rng(0), [np.zeros(1500)]
    for _ in range(15):
        x.append(np.where(rng.random(1500) > np.exp(-1 / 20), rng.random(1500) < 0.7, x[-1]))
    samples = tg.Samples(list(blurred(rng, np.transpose(x), 0.1)))
    raw, messages = fitted(samples, 2)
    assert "not in equilibrium" in messages and holds(raw, [20])
    weighted, _ = fitted(tg.analysis.reweight(samples, 1), 2)
    assert weighted.resolved[0] and holds(weighted, [20])


def test_mesh_checkpoint_and_float32_agree(tmp_path):
    rng = np.random.default_rng(0)
    x = blurred(rng, flips(rng, 4000, 20))
    plain, _ = fitted(tg.Samples(x), 2)
    mesh = jax.make_mesh((4,), ("samples",))
    for how in ({"mesh": mesh}, {"checkpoint": tmp_path}, {"checkpoint": tmp_path}):
        np.testing.assert_allclose(fitted(tg.Samples(x), 2, **how)[0].upper, plain.upper, rtol=1e-6)
    with jax.enable_x64(False):
        single, _ = fitted(tg.Samples(x), 2)
    assert single.timescales.dtype == np.float32
    np.testing.assert_allclose(single.timescales, plain.timescales, rtol=0.01)


def test_refusals_and_independent_samples():
    x = np.random.default_rng(0).normal(size=(500, 2))
    with pytest.raises(ValueError, match="not the clock"):
        tg.autofit(tg.Samples(x, sigma=1.0, log_weights=x[:, 0]), lag="auto")
    with pytest.raises(ValueError, match='number of rows, or "auto"'):
        tg.autofit(tg.Samples(x), lag="long")
    with pytest.raises(ValueError, match="coordinates vary"):
        tg.autofit(tg.Samples(0 * x + 3))
    estimate, messages = fitted(tg.Samples(x), 2)
    assert not estimate.resolved[0] and "pass the noise" in messages


def test_the_generator_points_to_the_crossings_that_it_cannot_see():
    rng = np.random.default_rng(0)
    states = np.c_[flips(rng, 4000, 50), flips(rng, 4000, 80)]
    samples = tg.Samples(blurred(rng, states, 0.05), covariance=2.0)
    estimate, messages = fitted(samples, 3)
    counts = np.count_nonzero(np.diff(states, axis=0), axis=0)
    assert not estimate.resolved.any() and 'lag="auto"' in messages and "Simulate" not in messages
    assert any(f"cross it {count} times" in messages for count in counts)
    with warnings.catch_warnings(action="ignore"):
        assert 2 <= tg.pcca(estimate, samples).n_states <= 3


def test_calibration_pairs_each_function_with_its_own_decay():
    """The generator is told that the fast coordinate is the second slowest."""
    x = ornstein_uhlenbeck(np.random.default_rng(0), 20_000, [40, 0.3, 10])
    samples = tg.Samples(x, covariance=2 / np.array([4.0, 2.0, 1.0]))
    model = tg.fit(tg.TensorBasis([tg.Monomials(1)] * 3), samples, tg.GlobalSVD())
    with pytest.warns(tg.FitWarning, match="function of t2 has decayed"):
        found = tg.analysis.calibrate_time(model, samples, 4, n=3)
    assert found.factor == pytest.approx(10, rel=0.1)
    assert np.isnan(found.timescales[1]) and np.isnan(found.lagged_timescales[1])


def test_pentapeptide(shared):
    folder = shared / "pentapeptide"
    samples = tg.io.read_samples(folder / "run-*.xtc", top=folder / "top.pdb", lagged=True)
    estimate, _ = fitted(samples, 5)
    assert estimate.resolved.all() and estimate.unit == "ps" and " ns " in repr(estimate)
    np.testing.assert_allclose(estimate.timescales, [10_000, 6000, 4600, 2500], rtol=0.15)
