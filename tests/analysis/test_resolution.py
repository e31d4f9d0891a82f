"""Which rates between states count as resolved."""

import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax.analysis._resolution import resolve_rates


def chain(slow):
    """State 0 is joined to 1 at the rate `slow`, and 1 to 2 at the rate 1."""
    return np.array([[-slow, slow, 0], [slow, -slow - 1, 1], [0, 1, -1]])


def test_only_the_rates_across_the_gap_are_open():
    # t₁ is 2/(3·slow), so the bound of 1,000 allows `slow` up to 1/1,500.
    resolved, shortest = resolve_rates(chain(1e-9), [1000, 0.4], [np.inf, 0.6])
    assert resolved.tolist() == [[False] * 3, [False, True, True], [False, True, True]]
    np.testing.assert_allclose(shortest, [1500, 0.8, 0.8], rtol=1e-3)


def test_closed_intervals_resolve_all_and_no_bound_nothing():
    assert resolve_rates(chain(0.01), [50, 0.4], [80, 0.6])[0].all()
    resolved, shortest = resolve_rates(chain(0.01), [0, 0.4], [np.inf, 0.6])
    assert not resolved.any() and not shortest.any()


def test_states_of_an_estimate_print_a_bound():
    x = np.random.default_rng(0).normal([[-1.0], [1.0]], 0.1, (2, 1000))
    samples = tg.Samples(list(x), covariance=2)
    with pytest.warns(tg.FitWarning):
        estimate = tg.autofit(samples, n_eigen=2)
    states = tg.pcca(estimate, samples)
    assert not states.resolved.any() and str(states).count("not resolved, >") == 2
    np.testing.assert_allclose(states.shortest_lifetimes, 2 * estimate.lower[0], rtol=0.02)
    assert not tg.pcca(estimate.model, samples).resolved.any()
    with pytest.raises(ValueError, match="n_states"):
        tg.pcca(estimate, samples, 3)
    with pytest.raises(ValueError, match="No timescale is resolved"):
        tg.analysis.calibrate_time(estimate, samples, 1)
