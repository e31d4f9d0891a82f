"""The search's pieces against plain autodiff and brute force."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tgedmd_jax as tg
from benchmarks import cases
from tgedmd_jax._autofit.additive import CoordinateFeatures
from tgedmd_jax._autofit.cells import slowest_on_cells
from tgedmd_jax._autofit.directions import active_variables
from tgedmd_jax._autofit.energies import values_and_energies
from tgedmd_jax._autofit.functions import diagonalise
from tgedmd_jax._autofit.marginals import slowest_of_each
from tgedmd_jax._autofit.products import slowest_products
from tgedmd_jax._autofit.recipe import assemble
from tgedmd_jax._autofit.residuals import remaining_gains
from tgedmd_jax._autofit.scoring import jumps
from tgedmd_jax._autofit.tempering import are_uneven, tempered
from tgedmd_jax._autofit.working_set import WorkingSet
from tgedmd_jax._basis.network import Cells


def test_cells_have_the_derivatives_of_their_formula():
    rng = np.random.default_rng(0)
    weights, centers, coefficients = (rng.normal(size=s) for s in ((3, 2, 2), (2, 5, 2), (2, 5, 1)))
    cells = Cells(weights, centers, rng.uniform(0.5, 1, (2, 5)), np.ones((2, 5)), coefficients)

    def plain(cells, z):
        squares = ((jnp.tensordot(z, cells.weights, 1)[:, None] - cells.centers) ** 2).sum(axis=2)
        kernels = cells.heights * (1 + squares / (32 * cells.widths**2)) ** -16
        return (kernels * cells.coefficients[..., 0]).sum(axis=1) / kernels.sum(axis=1)

    @eqx.filter_jit
    def derivatives(function, cells, z):
        def energy(cells):
            return (jax.jacrev(function, 1)(cells, z) ** 2).sum()

        return function(cells, z), jax.hessian(function, 1)(cells, z), jax.grad(energy)(cells)

    z = rng.normal(size=3)
    found, expected = (jax.tree.leaves(derivatives(f, cells, z)) for f in (Cells.__call__, plain))
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-8, atol=1e-10)


def test_the_assembled_network_is_the_function_that_was_judged():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(6000, 2)) * np.array([[3.0, 1.0]]) + np.array([[50, 0]])
    samples = tg.Samples(x, covariance=[2, 1], periodic=[False, 5.0])
    space = WorkingSet(samples, np.arange(6000), rng.uniform(0.5, 1, 6000), samples.periods, rng)
    features = CoordinateFeatures(space, 6, 3)
    alone = features.slowest_alone()
    variables = features.combine(active_variables(features, alone, 3).matrix)
    slow = slowest_of_each(space, slowest_on_cells(space, variables, 3, 3, 1.0))
    slow = diagonalise(space, slow, slowest_products(space, alone))
    network = assemble(slow.recipe, space)
    values, energies = values_and_energies((network, space.dynamics), space.batch)
    assert_allclose(values, slow.values, atol=0.01)
    assert_allclose(space.weights @ energies, space.weights @ slow.energies, rtol=2e-3)


@pytest.mark.parametrize("shear", [0.0, 0.4])
def test_the_residual_names_the_coordinate_that_a_function_lacks(shear):
    """A double well in z = x₀ − shear·x₃. A function of x₀ alone is too fast by a known share."""
    rng, m = np.random.default_rng(2), 30_000
    sigma = np.eye(5) + shear * np.outer(np.eye(5)[0], np.eye(5)[3])
    z = cases.with_fast(rng, cases.draw_line(rng, cases.quartic(3), -2.5, 2.5, m), 5)
    samples = tg.Samples(z @ sigma.T, sigma=2**0.5 * sigma)
    space = WorkingSet(samples, np.arange(m), np.ones(m), samples.periods, rng)
    features = CoordinateFeatures(space, 6, 1)
    alone = features.slowest_alone()
    gains = remaining_gains(features, alone, 0, np.eye(5)[0])
    exact = cases.line_timescales(cases.quartic(3), -2.5, 2.5, 1)[0]
    shortfall = 1 - 1 / (space.weights @ alone.energies[:, 0]) / exact
    assert gains[[1, 2, 4]].max() < 0.005
    if shear:
        assert shortfall / 3 < gains[3] < gains.sum() < shortfall
    else:
        assert gains.sum() < 0.01


@given(seed=st.integers(0, 10**6), m=st.integers(2, 50))
def test_the_jumps_shares_add_up_to_the_variance(seed, m):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=m).round(1), rng.random(m)
    shares = jumps(values, weights)[1]
    assert (shares >= -1e-15).all()
    assert_allclose(shares.sum(), np.cov(values, aweights=weights, ddof=0), atol=1e-12)


@given(st.integers(0, 2**32 - 1), st.floats(0, 600))
def test_tempered_weights_keep_their_order_and_let_most_samples_count(seed, spread):
    weights = np.r_[0, np.sort(np.exp(-spread * np.random.default_rng(seed).random(200)))]
    mild = tempered(weights)
    assert mild[0] == 0 and (np.diff(mild) >= 0).all() and not are_uneven(mild)
    assert mild.sum() ** 2 / (mild**2).sum() >= 133
