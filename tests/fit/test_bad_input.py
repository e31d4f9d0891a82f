"""Mistakes get an error or a warning that names the cause, and never a silent number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lemon, plane, well

import tgedmd_jax as tg

pytestmark = pytest.mark.usefixtures("quick_compilation")
X, DRIFT = lemon()["x"][:600, :2], lemon()["drift"][:600, :2]
SAMPLES = tg.Samples(X, sigma=2**0.5)


def spoilt(array, value):
    array = np.array(array, float)
    array[17] = value
    return array


def fit(modes=None, samples=SAMPLES, solver=None, **basis):
    basis = tg.TensorBasis(modes or [plane()] * 2, **basis)
    return tg.fit(basis, samples, solver or tg.GlobalSVD(tol=1e-3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": spoilt(X, np.nan)}, "`x` has a NaN .* sample 17"),
        ({"x": [X, spoilt(X, np.inf)]}, "sample 17 of trajectory 1"),
        ({"x": X[:0]}, "no samples"),
        ({"x": X + 0j}, "`x` must hold real numbers"),
        ({"drift": spoilt(X, np.nan)}, "`drift` has a NaN .* sample 17"),
        ({"drift": X[1:]}, "`drift` has shape"),
        ({"sigma": np.ones(3)}, "`sigma` has shape"),
        ({"covariance": 1}, "exactly one"),
        ({"sigma": None, "covariance": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"sigma": None, "covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"sigma": None, "covariance": lambda x: x}, "positive semi-definite at sample"),
        ({"weights": spoilt(np.ones(600), -1)}, "negative at sample 17"),
        ({"weights": np.zeros(600)}, "zero weight"),
        ({"log_weights": spoilt(np.ones(600), np.nan)}, "`log_weights` has a NaN"),
    ],
)
def test_bad_samples(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tg.Samples(**{"x": X, "sigma": 1.0, **arguments})


def wide_fit(solver):
    samples = tg.Samples(np.random.default_rng(0).normal(size=(300_000, 12)), sigma=1)
    return fit([plane()] * 12, samples, solver)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(samples=tg.Samples(X.T, sigma=1)), "transposed"),
        (lambda: fit([plane()] * 3), "3 modes, but `x` has 2"),
        (lambda: fit(coords=[0, 2]), r"`coords\[1\]`.*out of range"),
        (lambda: fit(coords=[0, -1]), r"`coords\[1\]`.*out of range"),
        (lambda: fit(descriptor=lambda x: jnp.array([x[0], x[5]])), "`descriptor` failed"),
        (lambda: fit([plane(), jnp.sin]), r"`modes\[1\]` returns a scalar"),
        (lambda: fit([plane(), lambda t: jnp.log(t)[None]]), r"`modes\[1\]`.* NaN .* sample"),
        (lambda: fit([plane(), lambda t: np.array([np.sin(t)])]), "jax.numpy"),
        (lambda: fit(solver=tg.GlobalSVD(tol=10)), "`tol` = 10 leaves rank 0"),
        (lambda: fit(solver=tg.GlobalSVD(ranks=(8, 8))), r"`ranks\[0\]` is 8"),
        (lambda: fit(solver=tg.GlobalSVD), "`solver`"),
        (lambda: wide_fit(tg.DenseSVD()), "`DenseSVD`.*memory"),
        (lambda: wide_fit(tg.GlobalSVD(ranks=[min(7**k, 10**5) for k in range(1, 13)])), "memory"),
        (lambda: tg.fit(tg.TensorBasis([plane()] * 2), SAMPLES, reversible=False), "drift"),
        (lambda: fit().eigenfunctions(X, 1000), "`n_eigen` is 1000"),
        (lambda: fit().features(X.T), "`x` has 600 coordinates"),
        (lambda: tg.Gaussians([0, 1], -1), "`widths`"),
    ],
)
def test_bad_fits(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("solver", [tg.GlobalSVD(tol=1e-3), tg.DenseSVD(), tg.Sweeps(2), None])
def test_data_dependent_ranks_under_a_transformation_say_what_to_pass(solver):
    def slowest(sigma):
        return tg.fit(tg.TensorBasis([plane()] * 2), tg.Samples(X, sigma=sigma), solver).timescales[
            0
        ]

    with pytest.raises(TypeError, match=r"ranks=model\.ranks"):
        jax.grad(slowest)(1.0)


def ten_dimensions():
    fast = np.random.default_rng(0).normal(size=(600, 8)) * 0.1**0.5
    samples = tg.Samples(np.hstack([X, fast]), sigma=2**0.5)
    return fit([plane()] * 2 + [well()] * 8, samples, tg.GlobalSVD(tol=1e-1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit([tg.Gaussians([-0.5, 0, 0.5], 0.25)] * 2), "not near zero"),
        (lambda: fit(samples=tg.Samples(X, sigma=2**0.5, drift=-DRIFT)), "positive real part"),
        (lambda: fit(samples=SAMPLES[:50]), "effective sample size"),
        (lambda: fit(solver=tg.GlobalSVD(max_rank=8)), "`max_rank` = 8 cut off much"),
        (lambda: fit([lambda t: jnp.ones(2) * t] * 2, solver=tg.GlobalSVD(tol=1e-20)), "precision"),
        (lambda: fit([tg.Fourier(2)] * 2, tg.Samples(100 * X, sigma=1)), "degrees"),
        (ten_dimensions, "tg.Sweeps"),
    ],
)
def test_warnings(call, message):
    with pytest.warns(tg.FitWarning) as caught:
        call()
    assert any(message in str(warning.message) for warning in caught)
