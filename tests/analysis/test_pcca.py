import warnings

import deeptime.markov
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import plane
from hypothesis import given
from hypothesis import strategies as st

import tgedmd_jax as tg
from tgedmd_jax.analysis import _rows
from tgedmd_jax.analysis._states import pcca as _pcca
from tgedmd_jax.analysis._states.simplex import crispest_transform

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("error::tgedmd_jax.FitWarning"),
]


def ring(speed=0.0, m=2000):
    """Three equal wells on the circle, with a stationary current of this strength."""
    theta = np.linspace(-np.pi, np.pi, m, endpoint=False)
    potential = -2 * np.cos(3 * theta)
    drift = -6 * np.sin(3 * theta) + speed * np.exp(potential)
    samples = tg.Samples(theta, sigma=2**0.5, drift=drift, log_weights=-potential)
    return tg.fit(tg.TensorBasis([tg.Fourier(14)]), samples, tg.GlobalSVD()), samples


@pytest.mark.parametrize("reweighted", [False, True])
def test_lemon_slice(reweighted):
    system, key = tg.systems.LemonSlice(), jax.random.key(0)
    x, log_weights = (
        system.sample_mixture(key, 3000) if reweighted else (system.sample(key, 3000), None)
    )
    samples = system.samples(x, log_weights=log_weights)
    model = tg.fit(system.basis(), samples, tg.GlobalSVD(tol=1e-3))
    states = tg.pcca(model, samples)
    assert states.n_states == states.suggested == 4

    well = 2 * (x[:, 0] > 0) + (x[:, 1] > 0)
    counts = np.histogram2d(well, states.assign(x), 4)[0]
    assert sorted(counts.argmax(axis=1)) == [0, 1, 2, 3]
    assert counts.max(axis=1).sum() > 0.95 * len(x)

    chi = states.memberships(3 * jax.random.normal(key, (3000, 4)))
    assert chi.min() >= 0
    np.testing.assert_allclose(chi.sum(axis=1), 1)
    np.testing.assert_allclose(states.populations, samples.weights @ states.memberships(x) / 3000)
    np.testing.assert_allclose(states.rates.sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(states.populations @ states.rates, 0, atol=1e-12)
    rates = np.sort(np.linalg.eigvals(states.rates).real)[::-1]
    np.testing.assert_allclose(rates[1:], model.eigenvalues[1:4], rtol=0.01)


@given(seed=st.integers(0, 10_000))
def test_against_deeptime_on_a_chain(seed):
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(3), [3, 4, 2])
    counts = rng.uniform(0.2, 1, (9, 9)) * np.where(block[:, None] == block, 1, 0.03)
    counts = counts + counts.T
    weights = counts.sum(axis=1) / counts.sum()
    vectors = scipy.linalg.eigh(counts, np.diag(weights))[1][:, ::-1][:, :3]
    vectors[:, 0] = 1
    ours = vectors @ crispest_transform(vectors, weights * (vectors**2).sum(axis=1))
    theirs = deeptime.markov.pcca(counts / counts.sum(axis=1, keepdims=True), 3).memberships
    np.testing.assert_allclose(
        ours[:, ours.argmax(axis=1)[[0, 3, 7]]],
        theirs[:, theirs.argmax(axis=1)[[0, 3, 7]]],
        atol=0.01,
    )


def test_against_deeptime_on_a_discretised_diffusion():
    theta = np.linspace(-np.pi, np.pi, 120, endpoint=False)
    potential = -2 * np.cos(3 * theta) + 0.5 * np.sin(theta)
    neighbours = np.roll(np.eye(120), 1, axis=0) + np.roll(np.eye(120), -1, axis=0)
    jumps = neighbours * np.exp((potential[:, None] - potential) / 2) / 4
    theirs = deeptime.markov.pcca(jumps + np.diag(1 - jumps.sum(axis=1)), 3)
    order = np.argsort(-theirs.coarse_grained_stationary_probability)

    samples = tg.Samples(theta, sigma=2**0.5, log_weights=-potential)
    with warnings.catch_warnings(action="ignore"):  # Quadrature points look like too few samples.
        model = tg.fit(tg.TensorBasis([tg.Fourier(14)]), samples, tg.GlobalSVD())
    ours = tg.pcca(model, samples, 3)
    np.testing.assert_allclose(ours.memberships(theta), theirs.memberships[:, order], atol=0.01)
    expected = theirs.coarse_grained_stationary_probability[order]
    np.testing.assert_allclose(ours.populations, expected, atol=0.005)


def test_a_gap_that_may_not_be_the_widest_is_warned_of():
    x = np.linspace(-7, 7, 1001)
    samples = tg.Samples(x, sigma=2**0.5, log_weights=-(x**2) / 2 + np.cos(x + 3) / 4)
    model = tg.fit(tg.TensorBasis([tg.Monomials(3)]), samples, tg.GlobalSVD())
    with pytest.warns(tg.FitWarning) as caught:
        tg.pcca(model, samples)
    assert "only 4 eigenvalues" in str(caught[0].message)
    assert "not metastable" in str(caught[1].message)  # There is only one well.


def test_a_current_gives_real_states_and_one_way_rates():
    model, samples = ring(speed=0.05)
    states = tg.pcca(model, samples)
    order = np.asarray(states.assign(np.array([0, 2, 4]) * np.pi / 3))
    assert sorted(order) == [0, 1, 2]
    np.testing.assert_allclose(states.populations, 1 / 3, atol=0.01)
    rates = np.asarray(states.rates)[np.ix_(order, order)]
    # The net flow between neighbours is the current, speed/Z.
    current = 0.05 / (2 * np.pi * np.i0(2))
    assert (rates[0, 1] - rates[1, 0]) / 3 == pytest.approx(current, rel=0.15)
    with pytest.raises(ValueError, match="complex pair"):
        tg.pcca(model, samples, 2)


def test_a_rare_state_survives_thinning(monkeypatch):
    monkeypatch.setattr(_pcca, "_CLOUD", 500)
    monkeypatch.setattr(_rows, "_PIECE", 1500)
    x = np.linspace(-1.6, 1.6, 4000)
    potential = 12 * (x**2 - 1) ** 2 + 3 * x
    samples = tg.Samples([x[:1000], x[1000:]], sigma=2**0.5, log_weights=-potential)
    basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.4, 1.4, 14), 0.25, constant=True)])
    states = tg.pcca(tg.fit(basis, samples, tg.GlobalSVD(rtol=1e-7)), samples)
    rare = np.exp(-potential)[x > 0].sum() / np.exp(-potential).sum()
    assert rare < 0.005
    assert states.populations[1] == pytest.approx(rare, rel=0.05)
    assert [chi.shape for chi in states.memberships([x[:3], x[:5]])] == [(3, 2), (5, 2)]
    assert jnp.isfinite(jax.grad(lambda t: states.memberships(t)[0])(0.1))
    assert "2 states" in repr(states)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("seed", "counts"), [(0, (4, 5)), (1, (2, 7)), (2, (3, 6))])
def test_a_gaussian_has_no_metastable_states(seed, counts):
    x = np.random.default_rng(seed).normal(size=4000)
    centers = np.linspace(*np.quantile(x, [0.0025, 0.9975]), 16)
    basis = tg.TensorBasis([tg.Gaussians(centers, 1.1 * np.diff(centers)[0], constant=True)])
    samples = tg.Samples(x, covariance=2)
    model = tg.fit(basis, samples)
    for n in counts:
        with pytest.warns(tg.FitWarning, match="not metastable"):
            states = tg.pcca(model, samples, n)
        np.testing.assert_allclose(states.memberships(x).sum(axis=1), 1)
        assert (states.rates - np.diag(np.diag(states.rates))).min() >= 0
        assert set(np.asarray(states.assign(x)).tolist()) == set(range(n))


def test_no_message_of_lapacks_reaches_a_user(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("did not converge")

    (model, samples), analysis = ring(), tg.analysis
    for module in (np.linalg, scipy.linalg):
        for name in ("eigh", "eigvalsh", "eig", "svd"):
            monkeypatch.setattr(module, name, fail)
    for call in (
        lambda: tg.fit(model.basis, samples),
        lambda: tg.learn(tg.TensorBasis([plane()]), samples, n_eigen=2, key=jax.random.key(0)),
        lambda: model.eigenvalues_on(samples, 3),
        lambda: tg.pcca(model, samples, 3),
        lambda: analysis.scan(model.basis, samples, [tg.GlobalSVD()]),
        lambda: analysis.predict(model, samples, samples.x, 0.0, 1.0),
        lambda: analysis.correlation(model, samples, samples.x, 1.0),
        lambda: analysis.effective_dynamics(model, samples),
        lambda: analysis.passage_time(model, samples, lambda x: x[0] + 1),
    ):
        with pytest.raises(ValueError, match="linearly dependent"):
            call()


def test_bad_arguments():
    model, samples = ring()
    with pytest.raises(ValueError, match="`n_states`"):
        tg.pcca(model, samples, 1)
    with pytest.raises(TypeError, match="`samples`"):
        tg.pcca(model, samples.x, 3)
    with pytest.raises(TypeError, match="`model`"):
        tg.pcca(samples, model, 3)
    with pytest.raises(ValueError, match="tell 3 states apart"):
        tg.pcca(model, samples[:2], 3)
