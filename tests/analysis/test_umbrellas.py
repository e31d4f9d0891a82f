"""Umbrella windows, against pymbar and against exact timescales."""

import jax
import numpy as np
import pytest
from runs import linear_runs

import tgedmd_jax as tg
from tgedmd_jax.analysis import reweight_umbrellas, timescale_intervals

pytestmark = pytest.mark.filterwarnings("error::tgedmd_jax.FitWarning")

CENTERS = np.linspace(-4, 4, 9)


def linear_windows(rng, length=500, centers=CENTERS):
    """V = x²/2 with force constants of 4, and frames that are correlated."""
    return list(
        0.8 * centers[:, None, None] + linear_runs(rng, len(centers), length, 0.1, rates=[5])
    )


@pytest.fixture
def pymbar():
    """It switches JAX to double precision, and broadcasts between ranks."""
    before = jax.config.values["jax_enable_x64"]
    with jax.numpy_rank_promotion("allow"):
        yield pytest.importorskip("pymbar")
    jax.config.update("jax_enable_x64", before)


def test_against_pymbar(pymbar):
    """An angle in degrees and a distance, with unequal windows and force constants."""
    rng, kT = np.random.default_rng(0), 2.5
    centers = np.array([(a, r) for a in range(-180, 180, 60) for r in (1.0, 1.5)])
    constants = np.array([4e-3, 40]) * rng.uniform(0.8, 1.2, centers.shape)
    counts = rng.integers(100, 300, len(centers))
    s = np.repeat(centers, counts, 0) + rng.normal(0, np.repeat(kT / constants, counts, 0) ** 0.5)
    s[:, 0] %= 360
    apart = s - centers[:, None]
    apart[..., 0] = np.degrees(np.angle(np.exp(1j * np.radians(apart[..., 0]))))
    energies = (constants[:, None] * apart**2).sum(axis=2) / (2 * kT)
    reference = pymbar.MBAR(np.vstack([energies, 0 * s[:, 0]]), np.r_[counts, 0]).W_nk[:, -1]

    windows = np.split(s, np.cumsum(counts)[:-1])
    x = [np.column_stack([rng.normal(size=len(w)), w[:, ::-1]]) for w in windows]
    named = tg.Samples(x, sigma=1.0, names=["z", "r", "phi"], periodic=[False, False, 360.0])
    hidden = tg.Samples([run[:, 0] for run in x], sigma=1.0)
    for samples, how in (
        (named, {"restrained": ["phi", 1]}),
        (hidden, {"restrained": windows, "periodic": [360.0, False]}),
    ):
        found = reweight_umbrellas(samples, centers, constants, kT=kT, **how)
        np.testing.assert_allclose(found.weights / len(s), reference, rtol=1e-4)


def test_a_barrier_of_10_kT():
    rng, centers, grid = (
        np.random.default_rng(0),
        np.linspace(-1.5, 1.5, 20),
        np.linspace(-2, 2, 4001),
    )
    potential = 10 * (grid**2 - 1) ** 2
    densities = (np.exp(-potential - 50 * (grid - center) ** 2) for center in centers)
    windows = [rng.choice(grid, 4000, p=p / p.sum()) for p in densities]
    samples = reweight_umbrellas(tg.Samples(windows, covariance=2.0), centers, 100, kT=1)
    basis = tg.TensorBasis([tg.BSplines([-1.8, *np.linspace(-0.9, 0.9, 13), 1.8])])
    found = timescale_intervals(tg.fit(basis, samples, tg.GlobalSVD()), samples, 2)
    # Kramers' double integral, which is exact to exp(−10).
    exact = np.exp(potential[np.abs(grid) < 1]).sum() * np.exp(-potential).sum() * 1e-6 / 4
    assert 0.8 * exact < found.lower[0] < exact < found.upper[0] < 1.25 * exact


def test_intervals_match_the_spread_of_refits():
    rng, found, basis = np.random.default_rng(0), [], tg.TensorBasis([tg.Monomials(1)])
    for _ in range(60):
        samples = tg.Samples(linear_windows(rng), covariance=2.0)
        samples = reweight_umbrellas(samples, CENTERS, 4.0, kT=1.0)
        result = timescale_intervals(tg.fit(basis, samples, tg.GlobalSVD()), samples)
        found.append(np.log([result.timescales[0], result.lower[0], result.upper[0]]))
    logs, lower, upper = np.transpose(found)
    assert np.mean(upper - lower) / 4 == pytest.approx(logs.std(), rel=0.25)
    assert ((lower < 0) & (upper > 0)).sum() >= 52


def test_free_energies_of_hundreds_of_kT():
    """On V = 30x, a window's mean lies 0.3 below its centre."""
    rng, centers = np.random.default_rng(0), np.linspace(0, 10, 70)
    windows = [rng.normal(center - 0.3, 0.1, 300) for center in centers]
    found = reweight_umbrellas(tg.Samples(windows, sigma=1.0), centers, 100, kT=1)
    assert np.polyfit(found.x[:, 0], np.log(found.weights), 1)[0] == pytest.approx(-30, rel=0.01)


def test_masked_rows_count_for_nothing():
    windows = linear_windows(np.random.default_rng(0))
    mask = np.tile(np.arange(500) >= 100, 9)
    masked, cut = (
        reweight_umbrellas(samples, CENTERS, 4.0, kT=1.0).weights
        for samples in (
            tg.Samples(windows, sigma=1.0, weights=mask),
            tg.Samples([run[100:] for run in windows], sigma=1.0),
        )
    )
    np.testing.assert_allclose(masked[mask] * mask.mean(), cut)


def test_windows_that_do_not_overlap_are_named():
    centers, rng = np.array([4.0, -4, -3, 3]), np.random.default_rng(0)
    samples = tg.Samples(linear_windows(rng, centers=centers), sigma=1.0)
    with pytest.raises(ValueError, match=r"not overlap.*between c \(at -3\) and d \(at 3\)"):
        reweight_umbrellas(samples, centers, 4.0, kT=1.0, names=list("abcd"))
    centers = np.array([-1.6, 1.6])
    samples = tg.Samples(linear_windows(rng, centers=centers), sigma=1.0)
    with pytest.warns(tg.FitWarning, match="only a few frames.*window 0.*window 1"):
        reweight_umbrellas(samples, centers, 4.0, kT=1.0)


def test_force_constants_without_the_half_are_noticed():
    samples = tg.Samples(linear_windows(np.random.default_rng(0)), sigma=1.0)
    with pytest.warns(tg.FitWarning, match="must be doubled"):
        reweight_umbrellas(samples, CENTERS, 2.0, kT=1.0)


def test_each_window_is_held_to_its_restraint():
    rng, centers = np.random.default_rng(0), np.linspace(-3, 3, 13)
    constants = np.where(np.isin(np.arange(13), [5, 6]), 20.0, 10.0)
    windows = [
        rng.normal(k * c / (k + 1), (k + 1) ** -0.5, 2000)
        for c, k in zip(centers, constants, strict=True)
    ]
    samples = tg.Samples(windows, sigma=1.0)
    reweight_umbrellas(samples, centers, constants, kT=1.0)
    with pytest.warns(tg.FitWarning, match="^2 window.*window 5.*window 6.*GROMACS.*Colvars"):
        reweight_umbrellas(samples, centers, 10.0, kT=1.0)
    with pytest.warns(tg.FitWarning, match="do not fit.*window 9"):
        reweight_umbrellas(samples, centers + 0.5 * (np.arange(13) == 9), constants, kT=1.0)


@pytest.mark.parametrize(
    ("periodic", "message"), [(True, "in degrees"), (False, "fill a turn of 360")]
)
def test_centres_in_degrees_without_their_period(periodic, message):
    rng, centers = np.random.default_rng(0), np.arange(-180, 180, 20)
    samples = tg.Samples([rng.normal(c, 10, 200) for c in centers], sigma=1.0, periodic=periodic)
    with pytest.warns(tg.FitWarning) as caught:
        reweight_umbrellas(samples, centers, 0.01, kT=1.0)
    assert message in str(caught[0].message)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"centers": CENTERS[1:]}, "has 9 trajectories"),
        ({"centers": np.c_[CENTERS, CENTERS]}, "2 column"),
        ({"force_constants": [1, 2]}, "`force_constants` has shape"),
        ({"force_constants": -1}, "negative"),
        ({"kT": 0}, "`kT` is 0"),
        ({"restrained": "phi"}, "no coordinate"),
        ({"restrained": [3]}, "out of range"),
        ({"restrained": [np.ones(3)] * 9}, "`restrained` has shape"),
        ({"names": ["a"]}, "`names` has 1"),
    ],
)
def test_bad_input(wrong, message):
    samples = tg.Samples(linear_windows(np.random.default_rng(0), 20), sigma=1.0)
    arguments = {"centers": CENTERS, "force_constants": 4.0, "kT": 1.0} | wrong
    with pytest.raises(ValueError, match=message):
        reweight_umbrellas(samples, **arguments)
