"""`autofit` against exact timescales. Data sets share their sizes, and so their compiled code."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from helpers import DATA

import tgedmd_jax as tg
from benchmarks import cases
from tgedmd_jax._autofit import autofit, splits

M = 6000


def well_timescale(barrier):
    """Of V = barrier·(x² − 1)² with a = 2, by finite volumes."""
    x, step = np.linspace(-2.3, 2.3, 1201, retstep=True)
    energy = barrier * (x**2 - 1) ** 2
    up, down = (np.exp(sign * np.diff(energy) / 2) / step**2 for sign in (-1, 1))
    own, links = np.r_[up, 0] + np.r_[0, down], np.full(1200, -1 / step**2)
    return 1 / scipy.linalg.eigvalsh_tridiagonal(own, links)[1]


def draw_well(rng, barrier, m=M):
    grid = np.linspace(-2.5, 2.5, 20_001)
    mass = np.cumsum(np.exp(-barrier * (grid**2 - 1) ** 2))
    return np.interp(rng.random(m) * mass[-1], mass, grid)


def biased_well(barrier=12, seed=0):
    x = np.random.default_rng(seed).uniform(-1.6, 1.6, M)
    return tg.Samples(x, covariance=2, log_weights=-barrier * (x**2 - 1) ** 2)


def assert_holds(estimate, exact, tolerance):
    n = len(exact)
    assert estimate.resolved[:n].all()
    assert (estimate.lower[:n] < np.array(exact)).all() and (
        estimate.upper[:n] > np.array(exact)
    ).all()
    np.testing.assert_allclose(estimate.timescales[:n], exact, rtol=tolerance)
    np.testing.assert_allclose(
        estimate.timescales, estimate.model.timescales[: len(estimate.lower)]
    )


def test_a_high_barrier_is_resolved_in_both_precisions():
    estimate = tg.autofit(biased_well(), 2)
    assert_holds(estimate, [well_timescale(12)], 0.1)
    assert estimate.upper[0] / estimate.lower[0] < 1.35
    with jax.enable_x64(False):
        single = tg.autofit(biased_well(), 2)
    assert single.timescales.dtype == np.float32
    np.testing.assert_allclose(single.timescales, estimate.timescales, rtol=0.02)


def test_a_turned_well_among_wider_coordinates_is_found(tmp_path):
    """No coordinate, and no linear function, shows that process."""
    rng = np.random.default_rng(0)
    turn = scipy.stats.ortho_group.rvs(4, random_state=rng)
    x = np.c_[draw_well(rng, 3), 1.2 * rng.normal(size=(M, 3))] @ turn
    units = np.array([1, 100, 0.01, 1])
    samples = tg.Samples(x * units, covariance=2 * units**2)
    estimate = tg.autofit(samples, 3)
    assert_holds(estimate, [well_timescale(3), 1.44], 0.15)
    np.testing.assert_allclose(estimate.importance[0], turn[0] ** 2, atol=0.06)
    tg.save(tmp_path / "model.npz", estimate.model)
    loaded = tg.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(*(m.eigenfunctions(samples, 3) for m in (loaded, estimate.model)))


def test_wells_of_unequal_depth_are_found_among_wider_coordinates():
    """With 20% in one of them, the samples have a Gaussian's kurtosis along every direction."""
    case = cases.double_well(np.random.default_rng(0), 3, 10, M, 1.3, turned=True, tilt=0.75)
    assert_holds(tg.autofit(case.samples, 2), case.exact, 0.2)


@pytest.mark.filterwarnings("ignore:t2 is not resolved")
def test_a_rare_state_that_a_biased_run_visits_is_not_passed_over():
    """Its barrier is too bent to be resolved, but the fast coordinates must not stand for it."""
    case = cases.biased_rare_state(np.random.default_rng(0), d=10, bend=0.8)
    with pytest.warns(tg.FitWarning, match="t1 is not resolved.*Fewer coordinates"):
        estimate = tg.autofit(case.samples, 3)
    assert not estimate.resolved[0] and 2 < estimate.lower[0] < case.exact[0]
    assert estimate.lower[1] < 1 < estimate.upper[1]
    rarer = min(tg.pcca(estimate, case.samples, 2).populations)
    assert rarer == pytest.approx(0.028, abs=0.01)


def test_the_few_coordinates_that_bend_a_barrier_are_found_among_many():
    """Neither tilts it, so no linear function shows them."""
    case = cases.wavy_barrier(np.random.default_rng(0), d=30, m=2 * M)
    estimate = tg.autofit(case.samples, 2)
    assert_holds(estimate, [well_timescale(3)], 0.15)
    assert set(np.argsort(-estimate.importance[0])[:3].tolist()) == {0, 1, 2}


def test_a_bent_well_with_noise_that_depends_on_the_state():
    rng = np.random.default_rng(1)
    z = np.c_[draw_well(rng, 2), 0.5 * rng.normal(size=(M, 3))]
    x, sigma = z.copy(), np.tile(np.eye(4), (M, 1, 1))
    x[:, 0] += np.sin(2 * z[:, 1]) + z[:, 2] ** 2
    sigma[:, 0, 1], sigma[:, 0, 2] = 2 * np.cos(2 * z[:, 1]), 2 * z[:, 2]
    estimate = tg.autofit(tg.Samples(x, sigma=2**0.5 * sigma), 2)
    assert estimate.timescales[0] == pytest.approx(well_timescale(2), rel=0.2)
    assert estimate.importance[0, 3] < 0.02


def test_independent_processes_have_their_product_and_angles_their_period():
    rng = np.random.default_rng(2)
    x = np.c_[draw_well(rng, 3), rng.uniform(0, 360, M)]
    samples = tg.Samples(x, covariance=[2, 2 * (180 / np.pi) ** 2], periodic=[False, 360.0])
    estimate, slowest = tg.autofit(samples, 5), well_timescale(3)
    assert_holds(estimate, [slowest, 1, 1, 1 / (1 + 1 / slowest)], 0.2)
    assert estimate.importance[0, 0] > 0.95 and estimate.importance[1, 1] > 0.9
    turned = estimate.model.eigenfunctions(x[:5] + np.array([[0, 720]]), 4)
    np.testing.assert_allclose(turned, estimate.model.eigenfunctions(x[:5], 4), atol=1e-9)


def test_a_current_gives_the_rate_and_the_frequency():
    x = np.random.default_rng(3).normal(size=(M, 2))
    samples = tg.Samples(x, covariance=2, drift=x @ np.array([[-1, 3], [-3, -1]]))
    estimate = tg.autofit(samples, 3)
    np.testing.assert_allclose(estimate.model.eigenvalues[1:3], [-1 + 3j, -1 - 3j], atol=0.02)
    assert estimate.resolved.all() and "frequency" in repr(estimate)


def test_runs_that_never_cross_get_only_a_true_lower_bound():
    runs = [np.load(path) for path in sorted((DATA / "faults" / "short-runs").glob("*.npy"))]
    samples = tg.Samples(runs, covariance=2, names=["<b>$q$"])
    with pytest.warns(tg.FitWarning, match=r"t1 is not resolved.* between \(<b>\$q\$ = -?0\.[56]"):
        estimate = tg.autofit(samples, 3)
    assert estimate.resolved.tolist() == [False, True] and np.isinf(estimate.upper[0])
    assert 1 < estimate.lower[0] < estimate.timescales[0] < well_timescale(15)
    assert "not resolved" in repr(estimate) and "<b>" not in estimate._repr_html_()
    assert sorted(tg.pcca(estimate.model, samples, 2).assign(np.array([-1.0, 1.0]))) == [0, 1]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_more_gaps_than_timescales_leave_no_rate_to_rounding():
    x = np.random.default_rng(7).normal([[-2.0], [0], [2]], 0.1, (3, M // 3))
    estimate = tg.autofit(tg.Samples(list(x), covariance=2), 2)
    assert not estimate.resolved[0] and 1 < estimate.lower[0] < estimate.timescales[0] < 1e9
    assert (np.diff(estimate.model.eigenvalues) <= 0).all()


def test_noise_makes_no_slow_process():
    for seed in range(4):
        x = np.random.default_rng(seed).normal(size=300)
        assert tg.autofit(tg.Samples(x, covariance=2), 2).timescales[0] < 1.35


def test_the_galerkin_step_uses_the_samples_that_the_search_leaves_out(monkeypatch):
    monkeypatch.setattr(splits, "MOST_ROWS", M)
    samples = tg.Samples(draw_well(np.random.default_rng(4), 4, 16 * M), covariance=2)
    estimate = tg.autofit(samples, 2)
    assert_holds(estimate, [well_timescale(4)], 0.08)
    assert estimate.model.n_samples == 16 * M


def test_fast_observables_are_predicted_too():
    """The exact autocorrelation of cos 6x comes from finite volumes."""
    x, step = np.linspace(-2.3, 2.3, 801, retstep=True)
    energy = 3 * (x**2 - 1) ** 2
    up, down = (np.exp(sign * np.diff(energy) / 2) / step**2 for sign in (-1, 1))
    rates, vectors = scipy.linalg.eigh_tridiagonal(
        np.r_[up, 0] + np.r_[0, down], np.full(800, -1 / step**2)
    )
    parts = ((vectors[:, 0] * np.cos(6 * x)) @ vectors) ** 2
    samples = tg.Samples(draw_well(np.random.default_rng(5), 3, 5 * M), covariance=2)
    found = tg.analysis.correlation(
        tg.autofit(samples, 2).model, samples, lambda x: jax.numpy.cos(6 * x[0]), [0.002]
    )
    np.testing.assert_allclose(found, parts[1:] @ np.exp(-0.002 * rates[1:]), rtol=0.04)


def test_the_basis_serves_an_ordinary_fit():
    samples = biased_well()
    estimate = tg.autofit(samples, 2)
    assert isinstance(estimate.model.basis.descriptor, tg.Network)
    again = tg.fit(estimate.model.basis, samples, tg.GlobalSVD(1e-12))
    assert again.timescales[0] == pytest.approx(float(estimate.timescales[0]), rel=0.1)


def test_the_same_key_a_mesh_and_a_checkpoint_give_the_same(tmp_path, monkeypatch):
    samples, key = biased_well(), jax.random.key(5)
    first = tg.autofit(samples, 2, key=key, checkpoint=tmp_path)
    mesh = jax.make_mesh((3,), ("samples",), devices=jax.devices()[:3])
    np.testing.assert_allclose(tg.autofit(samples, 2, key=key, mesh=mesh).upper, first.upper, 1e-9)
    monkeypatch.setattr(autofit, "generator_search", None)
    resumed = tg.autofit(samples, 2, key=key, checkpoint=tmp_path)
    assert (resumed.upper, resumed.tried) == (first.upper, first.tried)
    with pytest.raises(ValueError, match="other data or settings"):
        tg.autofit(samples, 2, checkpoint=tmp_path)


def test_a_constant_and_a_repeated_coordinate_do_no_harm():
    x = draw_well(np.random.default_rng(6), 3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        constant = tg.autofit(tg.Samples(np.c_[x, 0 * x + 7], covariance=2), 2)
    repeated = tg.autofit(tg.Samples(np.c_[x, -x], sigma=2**0.5 * np.array([[1.0], [-1]])), 2)
    for estimate in (constant, repeated):
        assert_holds(estimate, [well_timescale(3)], 0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"samples": np.zeros(500)}, "Pass `tg.Samples"),
        ({"samples": tg.Samples(np.arange(50.0), sigma=1)}, "needs 100 samples"),
        ({"samples": tg.Samples(np.ones(M), sigma=1)}, "coordinates vary"),
        ({"samples": tg.Samples(np.ones((200, 2001)), sigma=1)}, "at most 2,000"),
        ({"n_eigen": 1}, "from 2 to 30"),
        ({"periodic": [0, 1]}, "`periodic`"),
        ({"key": 3}, "jax.random.key"),
        ({"reversible": False}, "needs the drift"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tg.autofit(**{"samples": biased_well()} | change)
