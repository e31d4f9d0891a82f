"""`Sweeps` and the default solver, judged on fresh samples against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dense_eigenvalues, plane, well
from numpy.testing import assert_allclose

import tgedmd_jax as tg
from tgedmd_jax._execution.stream import HostStream
from tgedmd_jax._fit.fit import validate_inputs
from tgedmd_jax._generator.problem import Problem
from tgedmd_jax._solvers.sweeps import workspace
from tgedmd_jax._validation.folds import contiguous_folds

pytestmark = pytest.mark.filterwarnings("error::tgedmd_jax.FitWarning")
LEMON = np.array([2.675, 0.982, 0.770])


def fresh_timescales(model, samples, n):
    return -1 / np.real(model.eigenvalues_on(samples, n)[1:])


@pytest.fixture(scope="module")
def shuffled_lemon():
    """Twelve dimensions, and the timescales that the same modes give in the plane alone."""
    x = np.asarray(tg.systems.LemonSlice(12).sample(jax.random.key(0), 30_000))
    parts = [tg.Samples(part[:, :2], covariance=2) for part in (x[:6000], x[6000:])]
    expected = fresh_timescales(tg.fit(tg.TensorBasis([plane()] * 2), parts[0]), parts[1], 4)
    order = np.random.default_rng(0).permutation(12)
    basis = tg.TensorBasis([plane() if j < 2 else well() for j in order])
    return basis, x[:6000, order], x[6000:, order], expected


@pytest.mark.parametrize("x64", [True, False])
def test_fast_coordinates_cost_no_accuracy(shuffled_lemon, x64):
    basis, x, fresh, expected = shuffled_lemon
    with jax.enable_x64(x64):
        basis = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), basis)
        model = tg.fit(basis, tg.Samples(x, covariance=2), tg.Sweeps(4))
        found = fresh_timescales(model, tg.Samples(fresh, covariance=2), 4)
    assert_allclose(found, expected, rtol=0.05)
    assert (np.asarray(model.timescales) < 1.15 * LEMON).all()
    assert model.report.converged
    assert_allclose(model.report.held_out_timescales, expected, rtol=0.3)


def test_the_default_solver_sweeps_in_many_dimensions_and_repeats_itself(shuffled_lemon):
    basis, x, fresh, expected = shuffled_lemon
    model, again = (tg.fit(basis, tg.Samples(x, covariance=2)) for _ in range(2))
    assert_allclose(
        fresh_timescales(model, tg.Samples(fresh, covariance=2), 4), expected, rtol=0.05
    )
    assert np.array_equal(model.eigenvalues, again.eigenvalues)


def test_a_chain_of_beads_from_reweighted_samples():
    beads, rng = 8, np.random.default_rng(0)
    stiffness = 2 * np.eye(beads) - np.eye(beads, k=1) - np.eye(beads, k=-1)
    x = rng.multivariate_normal(np.zeros(beads), 1.3 * np.linalg.inv(stiffness), 10_000)
    log_weights = -0.5 * (1 - 1 / 1.3) * np.einsum("mi,ij,mj->m", x, stiffness, x)
    samples = tg.Samples(x, covariance=2, log_weights=log_weights)
    model = tg.fit(tg.TensorBasis([tg.Monomials(2)] * beads), samples, tg.Sweeps(3))
    slowest = np.linalg.eigvalsh(stiffness)[0]
    assert_allclose(model.timescales, [1 / slowest, 0.5 / slowest], rtol=0.06)


def test_a_double_well_that_no_single_coordinate_shows():
    """Across the well the variance is about that along it, so every marginal looks Gaussian."""
    direction, rng = np.array([1, 0, 0, -1, 0, 0, 1, 0]) / 3**0.5, np.random.default_rng(0)
    system = tg.systems.DoubleWell(2.0)
    along = np.asarray(system.sample(jax.random.key(0), 40_000))[:, 0]
    x = rng.normal(size=(40_000, 8))
    x += np.outer(along - x @ direction, direction)
    samples = tg.Samples(x[:10_000], covariance=2)
    model = tg.fit(tg.default_basis(samples), samples, tg.Sweeps(2, max_rank=8))
    found = fresh_timescales(model, tg.Samples(x[10_000:], covariance=2), 2)
    assert_allclose(found, -1 / system.exact_eigenvalues(2)[1:], rtol=0.1)


def test_a_process_spread_evenly_over_many_coordinates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 24))
    x += 0.6 * x.mean(axis=1, keepdims=True)
    solver = tg.Sweeps(2, max_rank=4)
    model = tg.fit(tg.TensorBasis([tg.Monomials(2)] * 24), tg.Samples(x, covariance=2), solver)
    assert_allclose(model.timescales, 1.6**2, rtol=0.05)
    assert max(model.ranks) <= 4


def test_nothing_slow_is_invented():
    samples = tg.Samples(np.random.default_rng(0).normal(size=(2000, 20)), covariance=2)
    model = tg.fit(tg.TensorBasis([tg.Monomials(2)] * 20), samples, tg.Sweeps(3))
    assert_allclose(model.timescales, 1, rtol=0.15)


def test_dense_noise_a_descriptor_and_vector_modes_reach_the_dense_optimum():
    rng = np.random.default_rng(1)
    x, mixing = rng.normal(size=(8000, 4)) * [2, 1, 0.7, 1.4], rng.normal(size=(4, 4)) / 2

    def sigma(x):
        return jnp.eye(4) + mixing * jnp.cos(x[0] / 2)

    def descriptor(x):
        return x + jnp.roll(x, 1) / 2

    def pair(t):
        return jnp.array([1, t[0], t[1]])

    basis = tg.TensorBasis([tg.Monomials(1), pair, tg.Monomials(1)], [0, [1, 3], 2], descriptor)
    model = tg.fit(basis, tg.Samples(x, sigma=sigma), tg.Sweeps(3, max_rank=6))
    best = tg.fit(basis, tg.Samples(x, sigma=sigma), tg.DenseSVD())
    assert_allclose(model.timescales, best.timescales[:2], rtol=0.01)
    brute = dense_eigenvalues(model.features, x, sigma)
    assert_allclose(model.eigenvalues, np.sort(brute.real)[::-1], atol=1e-9)


def general_fit(matrix):
    system = tg.systems.OrnsteinUhlenbeck(np.array(matrix, float))
    samples = system.samples(system.sample(jax.random.key(0), 4000))
    return tg.fit(tg.TensorBasis([tg.Monomials(1)] * 4), samples, tg.Sweeps(3))


def test_a_slow_rotation_gets_its_complex_eigenvalues():
    model = general_fit([[-1, 0, 3, 0], [0, -9, 0, 0], [-3, 0, -1, 0], [0, 0, 0, -7]])
    assert_allclose(model.eigenvalues, [0, -1 + 3j, -1 - 3j], atol=0.05)


def test_circulation_out_of_the_subspace_is_warned_of():
    root = np.sqrt([1, 16, 1.5, 16])
    turn = np.array([[0, 9, 0, 0], [-9, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    with pytest.warns(tg.FitWarning, match="not invariant"):
        general_fit(turn * root[None] / root[:, None] - np.diag(root**2))


def test_an_unfinished_run_is_reported():
    x = np.random.default_rng(0).normal(size=(2000, 6)).cumsum(axis=1)
    basis, solver = tg.TensorBasis([tg.Monomials(2)] * 6), tg.Sweeps(3, max_sweeps=1)
    with pytest.warns(tg.FitWarning, match="max_sweeps"):
        assert not tg.fit(basis, tg.Samples(x, sigma=1), solver).report.converged


@pytest.mark.parametrize(
    ("m", "solver", "message"),
    [(50, tg.Sweeps(2), "effective sample size"), (500, tg.Sweeps(5), "only 4 functions")],
)
def test_too_little_to_sweep(m, solver, message):
    samples = tg.Samples(np.random.default_rng(0).normal(size=(m, 2)), sigma=1)
    with pytest.raises(ValueError, match=message):
        tg.fit(tg.TensorBasis([tg.Monomials(1)] * 2), samples, solver)


def test_the_default_solver_cuts_a_basis_that_the_samples_cannot_support():
    samples = tg.Samples(np.random.default_rng(0).normal(size=(400, 2)), covariance=2)
    basis = tg.TensorBasis([tg.Gaussians(np.linspace(-3, 3, 12), 0.6, constant=True)] * 2)
    with pytest.warns(tg.FitWarning):
        assert tg.fit(basis, samples, tg.GlobalSVD(rtol=1e-6)).timescales[0] > 2
    assert tg.fit(basis, samples).timescales[0] < 1.3


@pytest.mark.parametrize(("lag", "stride"), [(1, 1), (6, 3), (7, 1), (20, 5)])
def test_overlapping_pairs_are_thinned_in_chains(monkeypatch, lag, stride):
    monkeypatch.setattr(workspace, "_MANY", 100)
    samples = tg.Samples(np.random.default_rng(0).normal(size=550))
    basis, paired = validate_inputs(tg.TensorBasis([tg.Monomials(1)]), samples, None, lag)
    problem = Problem(basis, HostStream(paired))
    assert workspace.Workspace(problem, contiguous_folds(problem, 10).rows, 4).stride == stride
