"""The sums behind the search's proposals, against differentiation and brute force."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import dense_forms, product

import tgedmd_jax as tg
from tgedmd_jax._autofit.proposals.steps import axis_of, local_mode, local_table
from tgedmd_jax._solvers.greedy import Greedy

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
BASIS = tg.TensorBasis([tg.SoftBins([-0.5, 0.5], 0.6)] * 2 + [tg.SoftBins([0.0], 1.0)])
UNTRUNCATED = Greedy(4, 9, (0.0,) * 3)


@pytest.mark.parametrize("period", [None, 2 * np.pi])
def test_the_table_of_a_grid_holds_its_mode_and_the_slopes(period):
    axis = axis_of(np.array([-1.3, 2.0]), 7, period)
    exact = jax.jvp(jax.vmap(local_mode(axis)), (axis.nodes,), (np.ones(axis.n_nodes),))
    np.testing.assert_allclose(local_table(axis), exact, atol=1e-12)


@pytest.mark.parametrize("mixing", [0, 0.5])
def test_a_greedy_train_of_full_rank_has_the_dense_spectrum(mixing):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(500, 3)), rng.random(500)
    sigma = np.diag([1, 2, 0.5]) + mixing * rng.normal(size=(3, 3))
    model = tg.fit(BASIS, tg.Samples(x, sigma=sigma, weights=weights), UNTRUNCATED)
    mass, stiffness = dense_forms(product(BASIS), x, lambda _: sigma, weights=weights)
    exact = scipy.linalg.eigvalsh(stiffness, mass)[:-5:-1]
    np.testing.assert_allclose(model.eigenvalues, exact, atol=1e-8)


def test_a_greedy_train_of_full_rank_has_the_dense_spectrum_at_a_lag():
    kicks = np.random.default_rng(0).normal(size=(3, 600))
    x = np.transpose([np.convolve(each, 0.9 ** np.arange(50), "valid") / 2 for each in kicks])
    model = tg.fit(BASIS, tg.Samples(x), UNTRUNCATED, lag=2)
    values = np.asarray(jax.vmap(product(BASIS))(x)).reshape(len(x), -1)
    first, second = values[:-2], values[2:]
    exact = scipy.linalg.eigvalsh(
        first.T @ second + second.T @ first, first.T @ first + second.T @ second
    )
    np.testing.assert_allclose(np.exp(2 * model.eigenvalues), exact[:-5:-1], atol=1e-8)
