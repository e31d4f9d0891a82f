"""The noise from increments, against the known a of exact Ornstein–Uhlenbeck runs."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from runs import linear_runs

import tgedmd_jax as tg
from tgedmd_jax._preprocess.noise import field as _covariance_field
from tgedmd_jax.analysis import estimate_covariance

pytestmark = pytest.mark.filterwarnings("error::tgedmd_jax.FitWarning")


@pytest.fixture
def constant_only(monkeypatch):
    monkeypatch.setattr(_covariance_field, "_FEWEST_ROWS", np.inf)


def plane(seed=0):
    """a = 2·I. Over one frame, plain increments fall short by 3% and 14%."""
    return linear_runs(np.random.default_rng(seed), 40, 1000, 0.05, rates=[1, 6])


def test_a_constant_stays_constant_and_the_spacing_is_corrected():
    mix = np.array([[1.0, 0.5], [-2.0, 3.0]])
    found = estimate_covariance(list(plane() @ mix.T), 0.05)
    np.testing.assert_allclose(
        np.linalg.solve(mix, np.linalg.solve(mix, found).T), 2 * np.eye(2), atol=0.06
    )


def test_a_nonlinear_map():
    def forward(x):
        return jax.numpy.stack([jax.numpy.sinh(x[0]), x[1] + 0.5 * x[0] ** 2])

    x = linear_runs(np.random.default_rng(1), 40, 1000, 0.02, rates=[1, 3])
    y = np.asarray(jax.vmap(jax.vmap(forward))(x))
    found = estimate_covariance(list(y), 0.02)
    points = np.array([[0.0, 0.0], [1.0, 0.3], [-1.0, -0.3]])
    for point, estimate in zip(points, jax.vmap(found)(jax.vmap(forward)(points)), strict=True):
        jacobian = jax.jacfwd(forward)(point)
        ratios = scipy.linalg.eigvalsh(estimate, 2 * jacobian @ jacobian.T)
        np.testing.assert_allclose(ratios, 1, atol=0.2)
    assert (np.linalg.eigvalsh(jax.vmap(found)(1e3 * points)) > 0).all()

    basis = tg.TensorBasis([tg.Monomials(1)], descriptor=lambda y: jax.numpy.arcsinh(y[:1]))
    model = tg.fit(basis, tg.Samples(list(y), covariance=found), tg.GlobalSVD())
    assert model.timescales[0] == pytest.approx(x[..., 0].var(), rel=0.05)


def test_one_far_excursion_does_not_hide_the_dependence_on_the_state():
    """Here a = 2(1 + y²), and one held-out block gains twenty times what the others do."""
    y = np.sinh(linear_runs(np.random.default_rng(1), 20, 1000, 0.02))
    found = estimate_covariance(list(y), 0.02)
    np.testing.assert_allclose(np.ravel([found(0.0), found(1.0)]), [2, 4], rtol=0.1)


@given(st.integers(0, 100), st.floats(-6, 6), st.floats(-3, 3))
def test_units_periods_and_redundant_columns(seed, log_scale, log_time):
    scale, dt = 10**log_scale, 10**log_time
    x = linear_runs(np.random.default_rng(seed), 3, 300, 0.05, rates=[1, 0.1])
    plain = estimate_covariance(list(x), 1.0)
    mix = np.array([[scale, 0], [0, 1], [-2 * scale, 0], [0, 0]])
    y = x @ mix.T
    y[..., 1] %= 4.0
    found = estimate_covariance(list(y), dt, periodic=[False, 4.0, False, False])
    np.testing.assert_allclose(found, mix @ plain @ mix.T / dt, rtol=1e-6)
    tg.Samples(list(y), covariance=found)


def test_no_step_spans_an_end_a_gap_or_a_masked_row(constant_only):
    rng = np.random.default_rng(0)
    short = linear_runs(rng, 5000, 6, 0.02, start=rng.uniform(-4, 4, 5000))
    assert estimate_covariance(list(short), 0.02)[0, 0] == pytest.approx(2, rel=0.05)

    x, kept = linear_runs(rng, 1, 40_000, 0.02)[0, :, 0], rng.random(40_000) > 0.1
    times = 0.02 * np.arange(40_000)
    gapped = estimate_covariance(x[kept], times=times[kept])
    assert gapped[0, 0] == pytest.approx(2, rel=0.04)
    masked = tg.Samples(np.where(kept, x, 99), sigma=1.0, weights=kept, times=times)
    np.testing.assert_allclose(estimate_covariance(masked), gapped)
    mixed = estimate_covariance([x[::5], x[kept]], times=[times[::5], times[kept]])
    np.testing.assert_allclose(mixed, gapped)


def test_frames_too_far_apart(constant_only):
    rng = np.random.default_rng(0)
    x = linear_runs(rng, 10, 1000, 0.1, rates=[1, 15])
    with pytest.warns(tg.FitWarning, match=r"too far apart to tell the noise of b:.* 0\.0[01]"):
        estimate_covariance(list(x), 0.1, names=["a", "b"])
    jumps = (-1.0) ** np.cumsum(rng.random(20_000) < 0.05) + rng.normal(0, 0.25, 20_000)
    with pytest.warns(tg.FitWarning, match="too far apart"):
        estimate_covariance(jumps, 1.0)


def test_ballistic_frames_get_a_spacing_that_works(constant_only):
    """The velocity has the variance 1 and the correlation time 1, so a = 2."""
    velocities = linear_runs(np.random.default_rng(0), 20, 20_000, 0.5)
    x = 0.5 * velocities.cumsum(axis=1)
    with pytest.warns(tg.FitWarning, match="ballistic") as caught:
        estimate_covariance(list(x), 0.5)
    stride = int(str(caught[0].message).split("one frame in ")[1].rstrip(")."))
    found = estimate_covariance(list(x[:, ::stride]), 0.5 * stride)
    assert found[0, 0] == pytest.approx(2, rel=0.15)


def test_bad_input():
    x = linear_runs(np.random.default_rng(0), 1, 300, 0.1)[0]
    for arguments, message in [
        ((x,), "Pass `dt`"),
        ((x, -1.0), "`dt` is -1"),
        ((x[:50], 1.0), "too few"),
        ((0 * x, 1.0), "never changes"),
        ((np.r_[x, [[np.nan]]], 1.0), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_covariance(*arguments)
    with pytest.raises(ValueError, match="is a `Samples`"):
        estimate_covariance(tg.Samples(x, sigma=1.0), 1.0, periodic=True)
