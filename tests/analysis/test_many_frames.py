"""The bounds on memory for long trajectories change no result beyond rounding."""

import jax
import numpy as np
import pytest
from lagged import flips

import tgedmd_jax as tg
from tgedmd_jax._autofit.lagged import verdict
from tgedmd_jax._preprocess.pairing import weighted_pairs
from tgedmd_jax._samples import clock, crossings
from tgedmd_jax.analysis import _table
from tgedmd_jax.analysis._checks import lagged_sums
from tgedmd_jax.analysis._findings import analyse

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    x = np.c_[flips(rng, 4000, 30), np.zeros(4000)] + rng.normal(0, 0.1, (4000, 2))
    times = [0.5 * np.arange(2500), 0.5 * np.arange(1500)]
    samples = tg.Samples([x[:2500], x[2500:]], times=times, weights=[np.ones(2500), np.ones(1500)])
    basis = tg.TensorBasis([tg.Monomials(2)], [0])
    return tg.fit(basis, samples, tg.GlobalSVD(), lag=2), samples


@pytest.mark.filterwarnings("ignore:The Chapman-Kolmogorov test failed")
def test_a_table_in_pieces_gives_what_the_model_gives(fitted, monkeypatch):
    def results():
        found = analyse(*fitted, 2, 2)
        states, checks = found.states, (found.implied.upper, found.test.estimated)
        assert states._model is fitted[0]
        numbers = jax.tree.leaves((states.rates, states.intervals, checks))
        return np.concatenate(list(map(np.ravel, numbers))), states.descriptions

    with monkeypatch.context() as patch:
        patch.setattr(_table, "_MOST_FEATURES", 0)
        exact, phrases = results()
    monkeypatch.setattr(_table, "_MOST_EXACT", 0)
    monkeypatch.setattr(lagged_sums, "_MOST_ROWS", 50)
    assert results() == (pytest.approx(exact, rel=1e-4), phrases)


def test_pairs_are_found_across_the_edges_of_a_search(monkeypatch):
    monkeypatch.setattr(clock, "_SEARCHED", 7)
    ticks = np.flatnonzero(np.random.default_rng(0).random(300) > 0.1)
    first, second = clock.read_clock((ticks[:, None],), (1.0 * ticks,)).pairs(9.0)
    assert ticks[first].tolist() == [tick for tick in ticks if tick + 9 in ticks]
    assert (ticks[second] - ticks[first] == 9).all()


def test_importance_and_crossings_in_parts(fitted, monkeypatch):
    samples = fitted[1]
    values, pairing = np.asarray(samples.x)[:, :1], weighted_pairs(samples, 2)
    own = clock.read_clock(samples.trajectories, samples.times)
    shares = verdict._importance(values, samples, pairing)
    counted = crossings.count_crossings(values[:, 0], own)
    monkeypatch.setattr(verdict, "_MOVES_AT_A_TIME", 1000)
    monkeypatch.setattr(crossings, "_MOST_SPLITS", 500)
    assert verdict._importance(values, samples, pairing) == pytest.approx(shares, rel=1e-6)
    assert crossings.count_crossings(values[:, 0], own) == pytest.approx(counted, abs=2e-3)
