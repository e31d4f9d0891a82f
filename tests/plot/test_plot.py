"""What the plots draw, read back from the axes."""

import dataclasses
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import tgedmd_jax as tg
from tgedmd_jax._basis.network import Network

AWKWARD = r"cost $\frac$ in $"


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def case():
    """Two wells in the first angle, of which the weights favour the one at −π/2."""
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (3000, 2))
    log_weights = -2 * np.cos(2 * x[:, 0]) - 0.5 * np.sin(x[:, 0])
    samples = tg.Samples([x[:1000], x[1000:]], sigma=2**0.5, log_weights=log_weights)
    basis = tg.TensorBasis([tg.Fourier(3), tg.Fourier(1)])
    model = tg.fit(basis, samples, tg.GlobalSVD())
    return SimpleNamespace(model=model, samples=samples, states=tg.pcca(model, samples, 2), x=x)


def test_timescales_with_intervals(case, ax):
    found = tg.analysis.timescale_intervals(case.model, case.samples)
    assert tg.plot.timescales(found, factor=3, unit=AWKWARD, label=AWKWARD, ax=ax) is ax
    line, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(np.array(line.get_ydata(), float), 3 * found.timescales)
    ends = np.array(bars.get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, 3 * np.stack([found.lower, found.upper], axis=1))
    ax.figure.draw_without_rendering()  # Mathtext would fail on this label.
    assert ax.get_ylabel() == f"timescale ({AWKWARD})"


def intervals(timescales, lower, upper):
    ends = map(np.array, (timescales, lower, upper))
    return tg.analysis.Intervals(*ends, level=0.95, n_blocks=20)


def test_an_open_interval_is_an_arrow_from_its_lower_bound(ax):
    found = intervals([1e9, 2.0], [50.0, 1.5], [np.inf, 3.0])
    tg.plot.timescales(found, factor=2, ax=ax)
    tg.plot.timescales(found, label="again", ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.containers[0][0].get_xydata().tolist() == [[2, 4]]
    hollow = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert [line.get_xydata().tolist() for line in hollow] == [[[1, 100]], [[1, 50]]]
    assert hollow[1].get_color() == ax.containers[1][0].get_color() != hollow[0].get_color()
    assert ax.texts[0].xyann == (1, 100)
    assert 200 < ax.get_ylim()[1] < 1e4  # The estimate of 10⁹ means nothing, and takes no room.
    entries = sorted(text.get_text() for text in ax.get_legend().get_texts())
    assert entries == ["again", "not resolved: lower bound"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lower", [[5.0, 1e-7], [0.0, 1e-7], [0.0, 0.0]])
def test_no_timescale_is_resolved(lower, ax):
    tg.plot.timescales(intervals([np.inf, 2e-7], lower, [np.inf, np.inf]), ax=ax)
    ax.figure.draw_without_rendering()
    assert [arrow.xy[0] for arrow in ax.texts] == [1, 2]
    assert ax.get_xlim()[0] < 1 and ax.get_xlim()[1] > 2
    assert all(ax.get_ylim()[0] < bound < ax.get_ylim()[1] / 2 for bound in lower if bound)


def estimate(shares):
    names = tuple(f"q{k}" for k in range(shares.shape[1]))
    unused = dict.fromkeys(field.name for field in dataclasses.fields(tg.Estimate))
    return tg.Estimate(**unused | {"importance": shares, "names": names})


@given(st.integers(1, 400), st.integers(1, 15), st.sampled_from([0.01, 1.0]))
def test_importance_loses_no_share_and_names_each_leader(d, n, evenness):
    shares = np.random.default_rng(d).dirichlet(np.full(d, evenness), n)
    ax = tg.plot.importance(estimate(shares), ax=Figure().subplots())
    table = np.asarray(ax.collections[0].get_array()) / 100
    rows = [text.get_text() for text in ax.get_yticklabels()]
    np.testing.assert_allclose(table.sum(axis=0), 1)
    assert len(rows) <= max(12, n + 1) and {f"q{k}" for k in shares.argmax(axis=1)} <= set(rows)
    for name, row in zip(rows, table, strict=True):
        if name.startswith("q"):
            np.testing.assert_allclose(row, shares[:, int(name[1:])])
        else:
            assert name == f"the other {d - len(rows) + 1}"


def test_importance_draws_names_as_text(ax):
    found = estimate(np.array([[0.75, 0.25]]))
    tg.plot.importance(found, labels=[AWKWARD, "a" * 200 + "7"], ax=ax)
    ax.figure.draw_without_rendering()
    first, second = (text.get_text() for text in ax.get_yticklabels())
    assert first == AWKWARD and len(second) < 30 and second.endswith("7")
    assert [text.get_text() for text in ax.texts] == ["75", "25"]
    with pytest.raises(ValueError, match="`labels` has 1 entries"):
        tg.plot.importance(found, labels="x", ax=ax)


def test_maps_take_their_labels_from_the_samples(case):
    named = tg.Samples(case.x, sigma=1, names=[AWKWARD, "b"])

    def labels(plot, *arguments):
        ax = plot(*arguments, coords=(1, 0), ax=Figure().subplots())
        ax.figure.draw_without_rendering()
        return ax.get_xlabel(), ax.get_ylabel()

    assert labels(tg.plot.eigenfunction, case.model, named) == ("b", AWKWARD)
    assert labels(tg.plot.states, case.states, named) == ("b", AWKWARD)
    assert labels(tg.plot.ramachandran, case.states, named, 0) == ("b (°)", f"{AWKWARD} (°)")
    assert labels(tg.plot.states, case.states, case.x) == ("x[1]", "x[0]")
    assert labels(tg.plot.ramachandran, case.states, case.x, 0) == ("φ (°)", "ψ (°)")


def test_ranks_and_singular_values(case, ax):
    assert list(tg.plot.ranks(case.model, ax=ax).lines[0].get_ydata()) == [7, 21]
    ax.clear()
    assert tg.plot.singular_values(case.model, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[2].get_ydata(), case.model.singular_values[1])


def test_eigenfunction(case, ax):
    assert tg.plot.eigenfunction(case.model, case.x, 2, coords=(1, 0), ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_offsets(), case.x[:, ::-1])
    expected = case.model.eigenfunctions(case.x, 3)[:, 2]
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)


def test_a_descriptor_gives_the_axes(case, ax):
    basis = tg.TensorBasis([tg.Fourier(3)], descriptor=lambda x: jnp.flip(x)[1:] + 1)
    model = tg.fit(basis, case.samples, tg.GlobalSVD())
    drawn = tg.plot.eigenfunction(model, case.samples, ax=ax).collections[0].get_offsets()
    np.testing.assert_allclose(drawn[:, 0], case.x[:, 0] + 1)


def test_a_learned_descriptor_does_not_give_the_axes(case, ax):
    sine = Network((0,), (2 * np.pi,), jnp.zeros(1), jnp.ones(1), (), jnp.eye(3)[:, 2:])
    model = tg.fit(tg.TensorBasis([tg.Monomials(1)], descriptor=sine), case.samples, tg.GlobalSVD())
    named = tg.Samples(case.x, sigma=1, names=["a", "b"])
    drawn = tg.plot.eigenfunction(model, named, coords=(1, 0), ax=ax).collections[0].get_offsets()
    np.testing.assert_allclose(drawn, case.x[:, ::-1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")


def test_states(case, ax):
    assert tg.plot.states(case.states, case.samples, labels=[AWKWARD, "y"], ax=ax) is ax
    first, second = (dots.get_offsets()[:, 0] for dots in ax.collections)
    assert len(first) + len(second) == 3000
    assert (first < 0).mean() > 0.95 and (second > 0).mean() > 0.95
    ax.figure.draw_without_rendering()


def test_states_are_drawn_over_the_coordinates_that_separate_them(case, ax):
    x = np.c_[np.random.default_rng(1).uniform(-np.pi, np.pi, (3000, 1)), case.x[:, ::-1]]
    names = ["n" * 90, "b", AWKWARD]
    samples = tg.Samples(x, sigma=1, log_weights=-2 * np.cos(2 * x[:, 2]), names=names)
    basis = tg.TensorBasis([tg.Fourier(0), tg.Fourier(0), tg.Fourier(3)])
    states = tg.pcca(tg.fit(basis, samples, tg.GlobalSVD()), samples, 2)
    tg.plot.states(states, samples, ax=ax).figure.draw_without_rendering()
    assert ax.get_ylabel() == AWKWARD and len(ax.get_xlabel()) <= 40
    assert AWKWARD in ax.get_legend().get_texts()[0].get_text()


def test_an_unresolved_implied_timescale_is_dotted(ax):
    lags, times = np.array([1, 2]), np.array([[90.0, 9], [95, 10]])
    found = tg.analysis.ImpliedTimescales(lags, 1.0 * lags, times, times / 2, 2 * times, "rows", 1)
    tg.plot.implied_timescales(found, resolved=[False, True], ax=ax)
    assert [line.get_linestyle() for line in ax.lines[:2]] == [":", "-"]
    with pytest.raises(ValueError, match="`resolved`"):
        tg.plot.implied_timescales(found, resolved=[True], ax=ax)


def test_ramachandran_is_weighted_and_in_degrees(case, ax):
    assert tg.plot.ramachandran(case.states, case.samples, 0, bins=6, ax=ax) is ax
    along_phi = ax.collections[0].get_array().filled(0).sum(axis=0)
    assert along_phi.argmax() == 1  # From −120° to −60°.
    assert along_phi.sum() == pytest.approx(float(case.states.populations[0]), abs=0.02)


def test_ramachandran_reads_samples_in_degrees(case, ax):
    samples = tg.Samples(np.degrees(case.x), sigma=1, weights=case.samples.weights, periodic=360.0)
    basis = tg.TensorBasis([tg.Fourier(3, 360), tg.Fourier(1, 360)])
    states = tg.pcca(tg.fit(basis, samples, tg.GlobalSVD()), samples, 2)
    expected = tg.plot.ramachandran(case.states, case.samples, 0, ax=Figure().subplots())
    found = tg.plot.ramachandran(states, samples, 0, ax=ax)
    np.testing.assert_allclose(*(a.collections[0].get_array().filled(0) for a in (found, expected)))


@pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")
def test_scan(case, ax):
    solvers = [tg.GlobalSVD(max_rank=rank) for rank in (1, 21)]
    found = tg.analysis.scan(case.model.basis, case.samples, solvers, 2, n_folds=2)
    assert tg.plot.scan(found, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.held_out_timescales[:, 0])
    assert [text.get_text() for text in ax.get_xticklabels()] == ["max_rank=1", "max_rank=21"]


def test_learning_curve(ax):
    history = SimpleNamespace(
        steps=[0, 5, 9], training=[3, 2, 1], held_out=[3, 2.5, 4], best_step=5
    )
    assert tg.plot.learning_curve(SimpleNamespace(history=history), ax=ax) is ax
    assert list(ax.lines[1].get_ydata()) == history.held_out
    assert list(ax.lines[2].get_xdata()) == [5, 5]


def test_bad_arguments(case, ax):
    with pytest.raises(TypeError, match="`ax`"):
        tg.plot.ranks(case.model, ax=ax.figure)
    with pytest.raises(TypeError, match=r"`tg\.pcca`"):
        tg.plot.states(case.model, case.samples, ax=ax)
    with pytest.raises(TypeError, match=r"`tg\.autofit`"):
        tg.plot.importance(case.model, ax=ax)
    with pytest.raises(ValueError, match="`coords`"):
        tg.plot.eigenfunction(case.model, case.samples, coords=(0, 2), ax=ax)
    with pytest.raises(ValueError, match="`labels`"):
        tg.plot.states(case.states, case.samples, labels=["x"], ax=ax)
    with pytest.raises(ValueError, match="`state`"):
        tg.plot.ramachandran(case.states, case.samples, 2, ax=ax)
