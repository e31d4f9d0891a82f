"""What is said of the states: their sets, rates, times, pathways, intervals and descriptions."""

import warnings

import deeptime.markov
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import tgedmd_jax as tg
from tgedmd_jax.analysis._states.rates import nearest_rates, passage_times, pathways

pytestmark = pytest.mark.usefixtures("quick_compilation")


def jumps(rng, rates, m):
    """A Markov jump process at whole times."""
    cumulative, state, path = scipy.linalg.expm(rates).cumsum(axis=1), 0, np.empty(m, int)
    for k, draw in enumerate(rng.random(m)):
        path[k] = state = min(np.searchsorted(cumulative[state], draw), len(rates) - 1)
    return path


def generator(fluxes, populations):
    return (fluxes - np.diag(fluxes.sum(axis=1))) / populations[:, None]


def flips(rng, share, m=60_000):
    """Three independent two-state processes, seen as angles with noise."""
    rates = np.array([[-share, share], [1 - share, share - 1]])
    bits = np.stack([jumps(rng, rates / time, m) for time in (30, 27, 24)], axis=1)
    x = np.radians(np.where(bits, 60, -170) + rng.normal(0, 12, bits.shape))
    x = np.c_[(x + np.pi) % (2 * np.pi) - np.pi, rng.uniform(-np.pi, np.pi, m)]
    samples = tg.Samples(x, names=["a", "b", "c", "idle"], periodic=True)
    basis = tg.TensorBasis([tg.Fourier(1)] * 3, coords=[0, 1, 2])
    return bits, samples, tg.fit(basis, samples, tg.GlobalSVD(tol=1e-6), lag=3)


@pytest.mark.parametrize("share", [0.02, 0.05])
def test_independent_flips_are_the_main_state_and_one_state_each(share):
    bits, samples, model = flips(np.random.default_rng(1), share)
    states = tg.pcca(model, samples, 4)
    labels = np.asarray(states.assign(samples.x))
    assert (bits[labels == 0].sum(axis=1) == 0).mean() > 0.95
    flipped = np.array([bits[labels == k].mean(axis=0) for k in (1, 2, 3)])
    assert sorted(flipped.argmax(axis=1)) == [0, 1, 2] and flipped.max(axis=1).min() > 0.95
    np.testing.assert_allclose(states.populations[0], (bits.sum(axis=1) == 0).mean(), atol=0.005)
    for text, j in zip(states.descriptions[1:], flipped.argmax(axis=1), strict=True):
        assert text == f"{'abc'[j]} near +60°"
    assert states.descriptions[0].count("near -170°") == 3
    assert len(states.coordinates) == 2 and 3 not in states.coordinates
    assert (states.rates - np.diag(np.diag(states.rates))).min() >= 0


def test_a_chain_has_its_closed_forms_within_the_intervals():
    """Three states in a row, so that the time across is the sum of two steps."""
    populations = np.array([0.6, 0.15, 0.25])
    fluxes = np.diag([0.006, 0.003], 1)
    rng = np.random.default_rng(0)
    path = jumps(rng, generator(fluxes + fluxes.T, populations), 60_000)
    samples = tg.Samples(path + rng.normal(0, 0.08, len(path)), times=2.0 * np.arange(len(path)))
    model = tg.fit(tg.TensorBasis([tg.SoftBins([0.5, 1.5], 0.05)]), samples, lag=2)
    states = tg.pcca(model, samples, 3)
    order = np.asarray(states.assign(np.arange(3.0)))
    up, down = np.array([0.6, 0.75]) / [0.003, 0.0015], np.array([0.4, 0.25]) / [0.003, 0.0015]
    exact = {
        "populations": populations,
        "free_energies": np.log(0.6 / populations),
        "lifetimes": populations / [0.003, 0.0045, 0.0015],
        "passage_times": [[0, up[0], up.sum()], [down[0], 0, up[1]], [down.sum(), down[1], 0]],
    }
    for name, values in exact.items():
        index = np.ix_(*[order] * np.ndim(values))
        lower, upper = (np.asarray(end)[index] for end in states.intervals[name])
        assert (lower <= values).all() and (values <= upper).all(), name
        assert (upper - lower <= 0.8 * np.abs(values)).all(), name
        np.testing.assert_allclose(getattr(states, name)[index], values, rtol=0.2)
    first = states.pathways(int(order[0]), int(order[2]))[0]
    assert first.states == tuple(order) and first.share > 0.95
    assert "Mean first-passage times in time units" in repr(states)
    with pytest.raises(ValueError, match="two different states"):
        states.pathways(1, 1)


def test_parallel_routes_share_the_flux_by_their_conductances():
    fluxes, populations = np.zeros((4, 4)), np.array([0.4, 0.1, 0.2, 0.3])
    fluxes[0, 1], fluxes[1, 3], fluxes[0, 2], fluxes[2, 3] = 2, 2, 1, 0.5
    found = pathways(generator(fluxes + fluxes.T, populations), populations, 0, 3)
    assert [each.states for each in found] == [(0, 1, 3), (0, 2, 3)]
    np.testing.assert_allclose([each.share for each in found], [0.75, 0.25])


@given(seed=st.integers(0, 10_000), reversible=st.booleans())
def test_passage_times_and_pathways_agree_with_deeptime(seed, reversible):
    rates = np.random.default_rng(seed).uniform(0, 0.3, (5, 5)) ** 2
    rates = generator(rates + reversible * rates.T, np.linspace(1, 2, 5))
    chain = deeptime.markov.msm.MarkovStateModel(np.eye(5) + rates)
    np.testing.assert_allclose(passage_times(rates)[1, 3], chain.mfpt(1, 3))
    flux = chain.reactive_flux([0], [4])
    routes, widths = flux.pathways(fraction=0.5)
    ours = pathways(rates, chain.stationary_distribution, 0, 4)
    assert ours[0].share == pytest.approx(widths[0] / flux.total_flux)
    assert ours[0].states[-1] == routes[0][-1] and 0.98 < sum(each.share for each in ours) < 1.001


@given(seed=st.integers(0, 10_000), reversible=st.booleans())
def test_rates_are_never_negative_and_keep_timescales_that_lie_far_apart(seed, reversible):
    rng = np.random.default_rng(seed)
    populations, fluxes = rng.dirichlet(np.full(4, 3)), np.diag(10 ** rng.uniform(-6, 0, 3), 1)
    exact = generator(fluxes + fluxes.T, populations)
    blur = np.eye(4) + 0.01 * rng.random((4, 4))
    blur /= blur.sum(axis=1, keepdims=True)
    rates = nearest_rates(np.linalg.solve(blur, exact @ blur), populations @ blur, reversible)
    assert rates[~np.eye(4, dtype=bool)].min() >= 0
    np.testing.assert_allclose(populations @ blur @ rates, 0, atol=1e-12)
    found, wanted = (np.sort(np.linalg.eigvals(each).real)[:-1] for each in (rates, exact))
    np.testing.assert_allclose(found, wanted, rtol=0.03)


def test_a_few_outliers_are_no_state_by_default():
    rng = np.random.default_rng(0)
    path = jumps(rng, np.array([[-0.02, 0.02], [0.02, -0.02]]), 20_000).astype(float)
    path[5000:5006] = 2  # It outlasts the lag, so the gap comes after it.
    samples = tg.Samples(np.c_[path + rng.normal(0, 0.08, len(path))])
    with warnings.catch_warnings(action="ignore"):
        model = tg.fit(tg.TensorBasis([tg.SoftBins([-0.05, 0.5, 1.5], 0.05)]), samples, lag=1)
    with pytest.warns(tg.FitWarning, match="suggests 3 states, but"):
        assert tg.pcca(model, samples).n_states == 2
    with pytest.warns(tg.FitWarning, match="only 6 sample"):
        tg.pcca(model, samples, 3)
