"""Runs that were joined under one clock, and replica exchange."""

import warnings

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import tgedmd_jax as tg

pytestmark = pytest.mark.usefixtures("quick_compilation")


def runs(rng, count, length, rate):
    """Ornstein–Uhlenbeck runs of unit variance, with a = 2·rate for each row."""
    kicks = rng.normal(size=(count, length))
    kicks[:, 1:] *= (1 - np.exp(-2 * rate)) ** 0.5
    return scipy.signal.lfilter([1], [1, -np.exp(-rate)], kicks, axis=1)


def timescale(samples):
    return tg.fit(
        tg.TensorBasis([tg.Monomials(1)], [0]), samples, tg.GlobalSVD(), lag=2
    ).timescales[0]


def test_runs_of_one_length_are_found_and_can_be_named(tmp_path):
    x = runs(np.random.default_rng(0), 1000, 20, 0.05).ravel()
    np.savetxt(path := tmp_path / "cv.dat", np.c_[np.arange(len(x)), x], header="time x")
    with pytest.warns(tg.ValuesWarning, match='Every 20 rows.*`joins="20"`'):
        spoilt = tg.io.read_samples(path, skip=6, stride=2)
    with pytest.warns(tg.ValuesWarning, match=r'with_joins\("10\+7"\)'):
        assert timescale(spoilt) < 12
    with warnings.catch_warnings(action="error"):
        for options in ({}, {"skip": 6, "stride": 2}):
            samples = tg.io.read_samples(path, joins=20, **options)
            assert timescale(samples) == pytest.approx(20, rel=0.15)
        apart = timescale(tg.Samples(list(x.reshape(1000, 20))))
        assert timescale(tg.Samples(x).with_joins(20)) == pytest.approx(apart)


def test_runs_of_any_length_are_found_if_the_frames_follow_the_motion(tmp_path):
    rng = np.random.default_rng(1)
    pieces = [runs(rng, 1, length, 1e-3)[0] for length in rng.integers(50, 400, 30)]
    labels = np.repeat(np.arange(30), list(map(len, pieces)))
    np.savetxt(path := tmp_path / "cv.dat", np.c_[np.hstack(pieces), labels], header="x run")
    with pytest.warns(tg.ValuesWarning, match="leap .* first at row") as caught:
        tg.io.read_samples(path, columns="x", covariance="estimate", dt=1)
    assert any(
        f"row {row} " in str(caught[0].message) for row in np.flatnonzero(np.diff(labels)) + 1
    )
    samples = tg.io.read_samples(path, covariance="estimate", dt=1, joins="run")
    assert samples.names == ("x",)
    model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD())
    assert model.timescales[0] == pytest.approx(samples.x.var() / 1e-3, rel=0.06)


def test_exchanges_between_neighbouring_windows_are_found():
    rng = np.random.default_rng(2)
    x = runs(rng, 2, 4000, 0.05)
    swaps = np.cumsum((np.arange(4000) % 2 == 0) & (rng.random(4000) < 0.1)) % 2
    window = x[swaps, np.arange(4000)]
    with pytest.warns(tg.ValuesWarning, match="Every 2 rows.*continuous replica"):
        assert tg.analysis.estimate_covariance(window, 1.0) > 0.13
    samples = tg.Samples(window).with_joins(swaps)
    assert tg.analysis.estimate_covariance(samples) == pytest.approx(0.1, rel=0.12)


@given(seed=st.integers(0, 10_000), rate=st.sampled_from([0.001, 0.1, 3]))
def test_true_transitions_are_no_jumps(seed, rate):
    rng = np.random.default_rng(seed)
    flips = np.cumsum(rng.random(5000) < 10 ** rng.uniform(-3, -1)) % 2
    x = np.c_[flips + rng.normal(0, 0.02, 5000), runs(rng, 1, 5000, rate)[0]]
    with warnings.catch_warnings(action="error", category=tg.ValuesWarning):
        assert timescale(tg.Samples(x)) > 0


@pytest.mark.parametrize(
    ("joins", "words"), [(1, "2 or more"), ("all", "number of rows"), (np.arange(9), "most rows")]
)
def test_bad_joins_are_refused(joins, words):
    with pytest.raises(ValueError, match=words):
        tg.Samples(np.arange(9.0)).with_joins(joins)
