"""Short runs from chosen starts, against the exact equilibrium."""

import functools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import linear_runs

import tgedmd_jax as tg
from benchmarks.brownian import simulate
from tgedmd_jax.analysis import calibrate_time, is_drifting, reweight, timescale_intervals

pytestmark = pytest.mark.filterwarnings("error::tgedmd_jax.FitWarning")

LINEAR = tg.TensorBasis([tg.Monomials(1)])
SPLINES = tg.TensorBasis([tg.BSplines([-1.8, *np.linspace(-0.9, 0.9, 7), 1.8])])
T1, LEFT = 3.662, 0.748  # Of V = 3(x² − 1)² + 0.6x, by finite volumes.


@functools.cache
def well_runs():
    rng = np.random.default_rng(0)
    start = rng.uniform(-1.5, 1.5, (3000, 1))
    return simulate(lambda x: 12 * x * (1 - x * x) - 0.6, start, 21, 0.03, rng, 0.004)


def mean(samples, values):
    return np.mean(samples.weights * np.ravel(values))


@pytest.mark.parametrize("lag", [1, 14])
def test_tilted_double_well(lag):
    """The covariance that is given makes time run five times too fast."""
    samples = tg.Samples(list(well_runs()), covariance=10.0)
    weighted = reweight(samples, lag)
    assert is_drifting(samples) and not is_drifting(weighted)
    assert mean(weighted, well_runs() < 0) == pytest.approx(LEFT, abs=0.04)
    model = tg.fit(SPLINES, weighted, tg.GlobalSVD())
    found = timescale_intervals(model, weighted, 2)
    assert 5 * found.timescales[0] == pytest.approx(T1, rel=0.15)
    assert 1.05 < found.upper[0] / found.lower[0] < 1.3
    calibration = calibrate_time(model, weighted, 4, dt=0.03, n=2)
    assert calibration.timescales[0] == pytest.approx(T1, rel=0.1)


def test_drift_of_runs_that_are_joined_in_one_array():
    times = np.tile(np.arange(21), 3000)
    assert is_drifting(tg.Samples(well_runs().ravel(), sigma=1.0, times=times))


def test_calibration_names_the_drift():
    samples = tg.Samples(list(well_runs()), covariance=2.0)
    with pytest.warns(tg.FitWarning, match="not in equilibrium.*`reweight`"):
        calibrate_time(tg.fit(SPLINES, samples, tg.GlobalSVD()), samples, 4, n=2)


def test_a_turned_well_among_fast_coordinates():
    rng = np.random.default_rng(1)
    fast = linear_runs(rng, 3000, 21, 0.03, rates=[6] * 4)
    x = np.concatenate([well_runs(), fast], axis=2) @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    weighted = reweight(tg.Samples(list(x), covariance=2.0), 2)
    grid = np.linspace(-2, 2, 4001)
    density = np.exp(-3 * (grid**2 - 1) ** 2 - 0.6 * grid)
    barrier = density[np.abs(grid) < 0.4].sum() / density.sum()
    assert mean(weighted, well_runs() < 0) == pytest.approx(LEFT, abs=0.04)
    assert mean(weighted, np.abs(well_runs()) < 0.4) == pytest.approx(barrier, rel=0.12)


@pytest.mark.parametrize("current", [0.0, 2.0])
def test_a_ring(current):
    """Either drift keeps the density exp(cos θ), whose mean of cos θ is I₁(1)/I₀(1) = 0.446."""
    rng = np.random.default_rng(0)

    def drift(theta):
        return -np.sin(theta) + current * np.exp(-np.cos(theta))

    theta = simulate(drift, rng.vonmises(2, 0.5, (3000, 1)), 11, 0.05, rng, 0.01) % (2 * np.pi)
    given = {"drift": list(drift(theta))} if current else {}
    weighted = reweight(tg.Samples(list(theta), covariance=2.0, periodic=True, **given), 1)
    assert mean(weighted, np.cos(theta)) == pytest.approx(0.446, abs=0.05)
    assert mean(weighted, np.sin(theta)) == pytest.approx(0, abs=0.05)


def test_intervals_match_the_spread_of_refits():
    warnings.filterwarnings("ignore", "The ratio of the states' populations")  # Of so few runs.
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        x = linear_runs(rng, 300, 8, 0.1, start=np.linspace(-3, 4, 300))
        samples = reweight(tg.Samples(list(x), covariance=2.0), 1)
        result = timescale_intervals(tg.fit(LINEAR, samples, tg.GlobalSVD()), samples)
        found.append(np.log([result.timescales[0], result.lower[0], result.upper[0]]))
    logs, lower, upper = np.transpose(found)
    assert np.mean(upper - lower) / 4 == pytest.approx(logs.std(), rel=0.25)
    assert ((lower < 0) & (upper > 0)).sum() >= 34


def test_a_run_in_equilibrium_does_not_move():
    samples = tg.Samples(linear_runs(np.random.default_rng(0), 1, 50_000, 0.1)[0], covariance=2.0)
    before, after = (
        timescale_intervals(tg.fit(LINEAR, given, tg.GlobalSVD()), given)
        for given in (samples, reweight(samples, 5))
    )
    np.testing.assert_allclose(after.timescales, before.timescales, rtol=0.005)
    assert 0.6 < (after.upper - after.lower)[0] / (before.upper - before.lower)[0] < 1.4


@given(st.integers(0, 100), st.integers(1, 3), st.floats(-5, 5))
def test_weights_ignore_order_units_and_how_runs_are_stored(seed, lag, log_scale):
    rng = np.random.default_rng(seed)
    x = linear_runs(rng, 150, 9, 0.2, start=rng.uniform(-3, 3, 150))
    weights = reweight(tg.Samples(list(x), sigma=1.0), lag).weights
    joined = (7 + x[::-1].ravel()) * 10**log_scale
    other = reweight(tg.Samples(joined, sigma=1.0, times=np.tile(np.arange(9) / 10, 150)), lag)
    assert (weights >= 0).all()
    np.testing.assert_allclose(other.weights.reshape(150, 9)[::-1].ravel(), weights, rtol=1e-4)


def test_disconnected_and_one_way_runs():
    rng = np.random.default_rng(0)
    sides = np.repeat([-3.0, 3.0], 100)[:, None, None]
    x = linear_runs(rng, 200, 20, 0.1, rates=[4])
    with pytest.raises(ValueError, match=r"disconnected: 100 end.*trajectory 0.*trajectory 100"):
        reweight(tg.Samples(list(x + sides), sigma=1.0), 1)
    x[:10, 10:] += 6
    with pytest.warns(tg.FitWarning, match="none enters it"):
        reweight(tg.Samples(list(x + sides), sigma=1.0), 1)
    x[100:102, 10:] -= 6
    with pytest.warns(tg.FitWarning, match="uncertain by a factor"):
        reweight(tg.Samples(list(x + sides), sigma=1.0), 1)


def test_bad_input():
    x = linear_runs(np.random.default_rng(0), 50, 10, 0.1)
    samples = tg.Samples(list(x), sigma=1.0)
    with pytest.raises(ValueError, match="`lag` is 10 frames, but the longest trajectory has 10"):
        reweight(samples, 10)
    with pytest.raises(TypeError, match="`lag` must be an integer"):
        reweight(samples, 0.5)
    with pytest.raises(TypeError, match="`samples` is a list"):
        reweight(list(x), 1)
    with pytest.raises(ValueError, match="weights already"):
        reweight(tg.Samples(list(x), sigma=1.0, log_weights=x.ravel()), 1)
    with pytest.raises(ValueError, match="too few"):
        reweight(samples[:10], 1)
    with pytest.raises(ValueError, match="all the same state"):
        reweight(tg.Samples(list(0 * x), sigma=1.0), 1)


@pytest.mark.parametrize(("count", "length"), [(1, 5000), (8, 500), (30, 20), (1000, 3)])
def test_runs_in_equilibrium_do_not_drift(count, length):
    rng = np.random.default_rng(0)
    for _ in range(10):
        x = linear_runs(rng, count, length, 0.1, rates=[0.1, 1, 100])
        assert not is_drifting(tg.Samples(list(x), sigma=1.0))


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_drift_of_one_coordinate_among_many(start):
    rng = np.random.default_rng(0)
    rest = linear_runs(rng, 300, 10, 0.1, rates=[5] * 30)
    x = np.concatenate([linear_runs(rng, 300, 10, 0.1, start=start), rest], axis=2)
    assert is_drifting(tg.Samples(list(x @ np.linalg.qr(rng.normal(size=(31, 31)))[0]), sigma=1.0))
