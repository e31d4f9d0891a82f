"""Rows are paired by their real times, against brute force on the true ones."""

import numpy as np
import pytest
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st

import tgedmd_jax as tg
from tgedmd_jax._samples.clock import lagged_pairs, read_clock

pytestmark = pytest.mark.filterwarnings("error::tgedmd_jax.FitWarning")


def paired(times, lag, states=None):
    """The pairs as a set, and the time between them. Each row has a state of its own."""
    x = tuple(np.asarray(run, float)[:, None] for run in states or map(np.argsort, times))
    pairs, interval = lagged_pairs(read_clock(x, tuple(times)), lag, None)
    return set(zip(*map(np.ndarray.tolist, pairs), strict=True)), interval


def brute_force(ticks, lag):
    where = {tick: row for row, tick in enumerate(ticks)}
    return {(row, where[tick + lag]) for tick, row in where.items() if tick + lag in where}


@settings(max_examples=40)
@given(
    st.integers(0, 1000),
    st.sampled_from([0.002, 0.1, 0.25, 1, 7]),
    st.sampled_from([0.001, 0.02, 0.1, 0.3]),
    st.integers(1, 9),
)
def test_missing_rows(seed, spacing, missing, lag):
    ticks = np.flatnonzero(np.random.default_rng(seed).random(2000) > missing)
    pairs, interval = paired([50 + spacing * ticks], lag)
    assert interval == pytest.approx(lag * spacing, rel=1e-3)
    assert len(pairs ^ brute_force(ticks, lag)) <= 0.01 * len(pairs)


@pytest.mark.parametrize(
    ("spacing", "written"),
    [
        (0.1, lambda t: (t + 1e6).astype(np.float32)),
        (0.1, lambda t: (t + 2**20 - 100).astype(np.float32)),
        (0.02, lambda t: (t + 1e6).astype(np.float32)),
        (0.002, lambda t: t.astype(np.float32)),
        (0.125, lambda t: t.round(1)),
        (0.04, lambda t: t.round(1)),
        (1 / 3, lambda t: t.round(2)),
        (0.25, lambda t: np.array([float(f"{time:.5g}") for time in t + 800])),
    ],
)
@pytest.mark.parametrize("gap", [0, 500])
def test_rounded_times(spacing, written, gap):
    ticks = np.r_[np.arange(1700), gap + np.arange(1700, 3000)]
    pairs, interval = paired([written(spacing * ticks)], 3)
    assert pairs == brute_force(ticks, 3)
    assert interval == pytest.approx(3 * spacing, rel=2e-3)


def test_short_runs_with_rounded_times_share_a_spacing():
    times = [(1e6 + 1.3 * k + 0.1 * np.arange(12)).astype(np.float32) for k in range(300)]
    pairs, interval = paired(times, 2)
    assert len(pairs) == 3000 and interval == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize(("fine", "coarse"), [(1, 5), (1, 2), (4, 5)])
def test_spacing_that_changes(fine, coarse):
    ticks = np.cumsum(np.repeat([fine, coarse, fine], 300))
    pairs, interval = paired([0.1 * ticks], 4)
    assert pairs == brute_force(ticks, 4 * coarse) and interval == pytest.approx(0.4 * coarse)


def test_rows_written_twice_and_restarts():
    ticks = np.repeat(np.arange(50), 2)
    assert paired([0.5 * ticks], 3, [ticks])[0] == {(2 * k, 2 * k + 6) for k in range(47)}
    ticks = np.r_[np.arange(30), np.arange(20, 50)]
    assert paired([ticks], 1)[0] == {(k, k + 1) for k in range(59) if k != 29}


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([np.zeros(50)], "do not rise"),
        ([-np.arange(50.0)], "do not rise"),
        ([np.random.default_rng(0).exponential(size=500).cumsum()], "no regular spacing"),
        ([0.3 * np.arange(50), 0.5 * np.arange(50)], "0.3 and 0.5 apart.*a lag of 3"),
        ([np.arange(2.0)] * 5, "`lag` is 2 frames, but the longest trajectory has 2"),
    ],
)
def test_refusals(times, message):
    with pytest.raises(ValueError, match=message):
        paired(times, 2)


def test_calibration_does_not_depend_on_the_order_of_the_files():
    """The exact t₁ is 2.2."""
    tables = [np.loadtxt(DATA / "faults" / "clocks" / name) for name in ("fine", "coarse")]
    basis, found = tg.TensorBasis([tg.Legendre(5, (-2, 2))]), []
    for order in (tables, tables[::-1]):
        x, times = ([table[:, k] for table in order] for k in (1, 0))
        samples = tg.Samples(x, sigma=1.0, times=times)
        model = tg.fit(basis, samples, tg.GlobalSVD())
        found.append(tg.analysis.calibrate_time(model, samples, 4, n=2))
    assert found[0].factor == pytest.approx(found[1].factor, rel=1e-8)
    assert found[0].lag_time == pytest.approx(2.0)
    assert found[0].timescales[0] == pytest.approx(2.1, rel=0.15)
    with pytest.raises(ValueError, match=r"`dt` sets one time step.*0.1 and 0.5"):
        tg.analysis.calibrate_time(model, samples, 4, dt=0.1)
