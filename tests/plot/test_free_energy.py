"""The free-energy surface, against potentials that are known."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tgedmd_jax as tg

AWKWARD = r"cost $\frac$ in $"


@pytest.fixture
def ax():
    return Figure().subplots()


def test_weights_give_the_potential_and_a_gap_is_blank(ax):
    x = np.linspace(-1.5, 1.5, 6000)
    log_weights = np.where(np.abs(x - 0.5) < 0.1, -np.inf, -4 * (x**2 - 1) ** 2)
    tg.plot.free_energy(tg.Samples(x, sigma=1, log_weights=log_weights), bins=60, ax=ax)
    places, energy = ax.lines[0].get_data()
    assert np.isnan(energy).tolist() == (np.abs(places - 0.5) < 0.1).tolist()
    seen = ~np.isnan(energy)
    np.testing.assert_allclose(energy[seen], 4 * (places[seen] ** 2 - 1) ** 2, atol=0.12)


def test_angles_are_wrapped_and_names_stay_text(ax):
    rng = np.random.default_rng(0)
    x = np.c_[rng.vonmises(2.0, 8, 4000), rng.normal(size=4000)]
    turns = np.c_[2 * np.pi * rng.integers(-3, 3, 4000), np.zeros(4000)]

    def surface(points, ax):
        samples = tg.Samples(points, sigma=1, periodic=[True, False], names=[AWKWARD, "y"])
        return tg.plot.free_energy(samples, bins=12, ax=ax).collections[0].get_array()

    energy = surface(x + turns, ax)
    np.testing.assert_allclose(energy.filled(-1), surface(x, Figure().subplots()).filled(-1))
    assert np.unravel_index(energy.argmin(), energy.shape)[1] == 9  # The bin from 90° to 120°.
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == AWKWARD and "90°" in [t.get_text() for t in ax.get_xticklabels()]


def test_over_an_eigenfunction(ax):
    x = np.linspace(-5, 5, 4001)
    samples = tg.Samples(x, covariance=2, log_weights=-(x**2) / 2)
    model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
    tg.plot.free_energy(samples, model, eigenfunctions=1, bins=101, ax=ax)
    places, energy = ax.lines[0].get_data()
    np.testing.assert_allclose(energy, places**2 / 2, atol=0.07)
    assert ax.get_xlabel() == "eigenfunction 1"
    for wrong in ({"eigenfunctions": 0}, {"eigenfunctions": 1, "coords": 0}, {"bins": 1}):
        with pytest.raises(ValueError, match=f"`{next(iter(wrong))}`"):
            tg.plot.free_energy(samples, model, ax=ax, **wrong)
    with pytest.raises(TypeError, match="samples first"):
        tg.plot.free_energy(model, samples, ax=ax)


def test_a_constant_coordinate_is_drawn(ax):
    tg.plot.free_energy(np.c_[np.arange(50.0), np.ones(50)], ax=ax).figure.draw_without_rendering()
