"""The time-lagged estimator in `fit`, `learn` and `scan`, against dense EDMD and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lagged import ends, flips, koopman_eigenvalues, ornstein_uhlenbeck, rotating

import tgedmd_jax as tg

pytestmark = pytest.mark.usefixtures("quick_compilation")
BASIS = tg.TensorBasis([tg.Monomials(2), tg.Gaussians([-1.0, 1.0], 1.0, constant=True)])
LINEAR = tg.TensorBasis([tg.Monomials(1)] * 2)


def runs_of(lengths, seed=0):
    rng = np.random.default_rng(seed)
    return [rotating(rng, length, 12.0, 0.1) for length in lengths]


def koopman(model, lag_time):
    return np.exp(lag_time * np.asarray(model.eigenvalues))


@pytest.mark.parametrize("reversible", [None, False])
@pytest.mark.parametrize("solver", [tg.GlobalSVD(), tg.DenseSVD()])
def test_equals_dense_edmd(solver, reversible):
    runs = runs_of([700, 2, 450])
    model = tg.fit(BASIS, tg.Samples(runs), solver, lag=3, reversible=reversible, batch_size=256)
    exact = koopman_eigenvalues(BASIS, *ends(runs, 3), reversible is None)
    np.testing.assert_allclose(koopman(model, 3), exact, atol=1e-9)
    assert (model.lag, model.unit, model.reversible) == (3, "rows", reversible is None)
    found = np.linalg.eigvals(model.matrix).real
    np.testing.assert_allclose(np.sort(found), np.sort(model.eigenvalues.real), atol=1e-9)


@given(st.lists(st.integers(1, 200), max_size=4), st.integers(1, 9), st.booleans())
def test_pairs_follow_the_times_and_stay_in_their_runs(lengths, lag, reversible):
    runs = runs_of([400, *lengths], seed=lag)
    kept = [np.flatnonzero(np.arange(len(run)) % 97 < 90) for run in runs]
    times = [0.25 * rows + 7 for rows in kept]
    samples = tg.Samples([run[rows] for run, rows in zip(runs, kept, strict=True)], times=times)
    model = tg.fit(LINEAR, samples, tg.GlobalSVD(), lag=lag, reversible=reversible)
    pairs = [
        (run[row], run[row + lag])
        for run, rows in zip(runs, kept, strict=True)
        for row in rows
        if row + lag in rows
    ]
    exact = koopman_eigenvalues(LINEAR, *np.swapaxes(pairs, 0, 1), reversible)
    exact = exact.clip(0) if reversible else exact
    np.testing.assert_allclose(koopman(model, 0.25 * lag), exact, atol=1e-9)


def test_plain_edmd_finds_a_rotation_in_the_unit_of_the_times():
    (run,) = runs_of([40_000])
    samples = tg.Samples(run, times=0.5 * np.arange(len(run)))
    model = tg.fit(LINEAR, samples, tg.GlobalSVD(), lag=4, reversible=False)
    np.testing.assert_allclose(model.eigenvalues[1], -1 / 6 + 0.2j, atol=0.015)
    found = tg.analysis.timescale_intervals(model, samples, 3)
    assert found.lower[0] < 6 < found.upper[0] < 7


def test_descriptor_and_noise_that_is_not_needed():
    runs = runs_of([500, 300])
    basis = tg.TensorBasis([tg.Monomials(3)], descriptor=lambda x: jnp.tanh(x[:1] - x[1:]))
    model = tg.fit(basis, tg.Samples(runs, sigma=3.0, drift=jnp.sin), tg.GlobalSVD(), lag=2)
    exact = koopman_eigenvalues(basis, *ends(runs, 2), True)
    np.testing.assert_allclose(koopman(model, 2), exact, atol=1e-9)


def test_masks_and_a_weight_for_each_run():
    runs = runs_of([300, 400])
    weights = [np.r_[np.zeros(50), np.ones(250)], np.full(400, 3.0)]
    model = tg.fit(BASIS, tg.Samples(runs, weights=weights), tg.GlobalSVD(), lag=2)
    of_pairs = np.r_[np.ones(248), np.full(398, 3.0)]
    exact = koopman_eigenvalues(BASIS, *ends([runs[0][50:], runs[1]], 2), True, of_pairs)
    np.testing.assert_allclose(koopman(model, 2), exact, atol=1e-9)


def test_reweighting_corrects_runs_that_start_off_equilibrium():
    rng, decay = np.random.default_rng(0), np.exp(-1 / 10)
    x = [rng.normal(1.5, 1.6, 3000)]
    for _ in range(8):
        x.append(decay * x[-1] + rng.normal(0, (1 - decay**2) ** 0.5, 3000))
    samples, basis = tg.Samples(list(np.transpose(x))), tg.TensorBasis([tg.Monomials(1)])
    raw, weighted = (
        tg.fit(basis, each, tg.GlobalSVD(), lag=2).timescales[0]
        for each in (samples, tg.analysis.reweight(samples, 1))
    )
    assert raw > 15 and weighted == pytest.approx(10, rel=0.1)


def test_refusals_name_the_cause():
    (run,) = runs_of([200])
    with pytest.raises(ValueError, match="restore the equilibrium, but not the clock"):
        tg.fit(BASIS, tg.Samples(run, log_weights=run[:, 0]), lag=1)
    with pytest.raises(ValueError, match=r"no noise.*pass `lag`"):
        tg.fit(BASIS, tg.Samples(run))
    with pytest.raises(ValueError, match="longest trajectory has 200"):
        tg.fit(BASIS, tg.Samples(run), lag=200)
    with pytest.raises(TypeError, match="`lag` must be an integer"):
        tg.fit(BASIS, tg.Samples(run), lag=0.5)
    samples = tg.Samples(run)
    model = tg.fit(BASIS, samples, tg.GlobalSVD(), lag=1)
    for analysis, sets in (
        (tg.analysis.committor, (lambda x: x[0] + 1, lambda x: 1 - x[0])),
        (tg.analysis.passage_time, (lambda x: x[0] + 1,)),
        (tg.analysis.effective_dynamics, ()),
    ):
        with pytest.raises(ValueError, match="needs the noise"):
            analysis(model, samples, *sets)


@pytest.mark.parametrize("reversible", [True, False])
def test_jit_and_grad(reversible):
    runs = runs_of([400, 300])
    samples = tg.Samples(runs, times=[0.5 * np.arange(len(run)) for run in runs])

    def timescale(width, samples):
        basis = tg.TensorBasis([tg.Gaussians([-1.0, 1.0], width, constant=True)] * 2)
        solver = tg.GlobalSVD(ranks=(3, 9))
        return tg.fit(basis, samples, solver, lag=2, reversible=reversible).timescales[0]

    value, slope = jax.jit(jax.value_and_grad(timescale))(1.0, samples)
    assert value == pytest.approx(float(timescale(1.0, samples)), rel=1e-9)
    assert jax.jit(lambda width: timescale(width, samples))(1.0) == pytest.approx(float(value))
    difference = (timescale(1 + 1e-5, samples) - timescale(1 - 1e-5, samples)) / 2e-5
    assert slope == pytest.approx(float(difference), rel=1e-5)


def test_a_traced_bias_gives_nan():
    (run,) = runs_of([200])

    @jax.jit
    def timescale(log_weights):
        samples = tg.Samples(run, log_weights=log_weights)
        return tg.fit(LINEAR, samples, tg.GlobalSVD(ranks=(2, 4)), lag=1).timescales[0]

    assert np.isfinite(timescale(np.zeros(200))) and np.isnan(timescale(run[:, 0]))


def test_float32_mesh_and_checkpoint(tmp_path):
    runs = runs_of([900, 500])
    samples, exact = tg.Samples(runs), koopman_eigenvalues(BASIS, *ends(runs, 2), True)
    mesh = jax.make_mesh((4,), ("samples",))
    for how in ({"mesh": mesh}, {"checkpoint": tmp_path}, {"checkpoint": tmp_path}):
        model = tg.fit(BASIS, samples, tg.GlobalSVD(), lag=2, **how)
        np.testing.assert_allclose(koopman(model, 2), exact, atol=1e-9)
    with pytest.raises(ValueError, match="other data or settings"):
        tg.fit(BASIS, samples, tg.GlobalSVD(), lag=3, checkpoint=tmp_path)
    with jax.enable_x64(False):
        basis = tg.TensorBasis([tg.Monomials(2), tg.Gaussians([-1.0, 1.0], 1.0, constant=True)])
        model = tg.fit(basis, tg.Samples(runs), tg.GlobalSVD(), lag=2)
    assert model.eigenvalues.dtype == np.float32
    np.testing.assert_allclose(koopman(model, 2), exact, atol=1e-4)


@pytest.mark.parametrize("reversible", [True, False])
def test_sweeps_find_the_slow_coordinates_among_fast_ones(reversible):
    x = ornstein_uhlenbeck(np.random.default_rng(0), 20_000, [1, 20, 1, 0.5, 14, 1])
    basis = tg.TensorBasis([tg.Monomials(2)] * 6)
    model = tg.fit(basis, tg.Samples(x), tg.Sweeps(3, max_rank=4), lag=2, reversible=reversible)
    np.testing.assert_allclose(model.timescales, [20, 14], rtol=0.12)
    np.testing.assert_allclose(model.report.held_out_timescales, [20, 14], rtol=0.3)


@pytest.mark.parametrize("reversible", [True, False])
def test_learning_sharpens_a_step(reversible):
    rng = np.random.default_rng(0)
    samples = tg.Samples(2 * flips(rng, 6000, 30) - 1 + rng.normal(0, 0.25, 6000))
    basis, how = tg.TensorBasis([tg.SoftBins([0.7], 1.0)]), {"lag": 1, "reversible": reversible}
    before = tg.fit(basis, samples, **how)
    learned = tg.learn(basis, samples, n_eigen=2, key=jax.random.key(0), steps=150, **how)
    assert before.timescales[0] < 10 and learned.model.timescales[0] == pytest.approx(30, rel=0.3)
    rate = (1 - np.exp(-4 / 30)) / 4
    loss = tg.variational_loss(learned.basis, learned.model, samples, 2, lag=4)
    assert loss == pytest.approx(np.log(rate), abs=0.3)


def test_scan_rejects_a_rank_that_learns_the_noise():
    x = ornstein_uhlenbeck(np.random.default_rng(0), 4000, [10, 4])
    basis = tg.TensorBasis([tg.Gaussians(np.linspace(-3, 3, 9), 0.8, constant=True)] * 2)
    solvers = [tg.GlobalSVD(max_rank=12), tg.GlobalSVD(tol=1e-7)]
    with warnings.catch_warnings(action="ignore"):
        scan = tg.analysis.scan(basis, tg.Samples(x), solvers, 2, lag=3)
    assert scan.best == 0 and scan.model.lag == 3
    assert scan.held_out_timescales[0, 0] == pytest.approx(10, rel=0.25)


def test_predictions_and_saving(tmp_path):
    x = ornstein_uhlenbeck(np.random.default_rng(0), 50_000, [10])
    samples = tg.Samples(x, times=0.1 * np.arange(len(x)))
    model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD(), lag=3)
    found = tg.analysis.correlation(model, samples, x[:, 0], [0.0, 1.0])
    np.testing.assert_allclose(found, np.exp([0, -1]), atol=0.05)
    np.testing.assert_allclose(model.eigenvalues_on(samples, 3), model.eigenvalues, atol=1e-9)
    tg.save(tmp_path / "model.npz", model)
    loaded = tg.load(tmp_path / "model.npz")
    assert (loaded.lag, loaded.unit) == (3, "time units") and "time-lagged" in repr(loaded)
    np.testing.assert_array_equal(loaded.timescales, model.timescales)
