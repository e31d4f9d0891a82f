"""Every built-in family and descriptor, and what is done to a function on its way out."""

import functools
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engines import (
    assert_agree,
    by_jax,
    eigenfunction,
    in_openmm,
    in_plumed,
    model_of,
    random_model,
    run_engine,
)
from hypothesis import given
from hypothesis import strategies as st

import tgedmd_jax as tg
from tgedmd_jax._basis.network import Cells, Network, Products, Ridges, Steps
from tgedmd_jax.export._circuit import Builder, variables
from tgedmd_jax.export._families import add_mode
from tgedmd_jax.export._request import Request

openmm = pytest.importorskip("openmm")
pytestmark = pytest.mark.usefixtures("quick_compilation")

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-1, 1, size=(400, 9))
FRAMES = RANDOM.uniform(-1, 1, size=(12, 3, 3))


def network(columns, periods):
    random, size = np.random.default_rng(1), 1 + len(columns) + np.count_nonzero(periods)
    heights = np.ones((2, 12))
    heights[1, 9:] = 0
    layers = (
        Ridges(random.normal(size=(size, 4)) * (random.random((size, 4)) < 0.7)),
        Products(random.normal(size=(size + 4, 2, 2)) / 4),
        Cells(
            random.normal(size=(size + 6, 2, 2)) / 4,
            random.normal(size=(2, 12, 2)),
            random.uniform(0.5, 1, size=(2, 12)),
            heights,
            random.normal(size=(2, 12, 3)),
        ),
        Steps(
            np.pad(random.normal(size=(size, 2, 2)) / 3, ((0, 12), (0, 0), (0, 0))),
            random.normal(size=(3, 2, 5)),
            random.normal(size=(2, 5, 1)) / 3,
        ),
    )
    origins, scales = random.normal(size=len(columns)) / 4, random.uniform(1, 2, len(columns))
    return Network(columns, periods, origins, scales, layers, random.normal(size=(size + 14, 2)))


BASES = {
    "families": lambda: tg.TensorBasis(
        [
            tg.Gaussians([-0.5, 0.1, 0.6], [0.4, 0.5, 0.3], constant=True),
            tg.PeriodicGaussians([-1.0, 1.0], 0.5),
            tg.Fourier(2, 3.0),
            tg.Monomials(3),
            tg.SoftBins([-0.3, 0.4], [0.2, 0.3]),
            tg.Legendre(5, (-1.5, 1.0)),
            tg.BSplines([-0.8, 0.0, 0.0, 0.3, 0.9]),
            tg.RandomFourier(4, key=jax.random.key(0), dim=2, constant=True),
        ],
        [0, 1, 2, 3, 7, 4, 5, [6, 0]],
    ),
    "train of tables": lambda: tg.TensorBasis(
        [tg.BSplines(np.linspace(-1, 1, 6), 2), tg.Fourier(3, 1.5), tg.Legendre(3)], [0, 4, 2]
    ),
    "table of three": lambda: tg.TensorBasis(
        [tg.RandomFourier(5, [2.0, 3.0, 4.0], key=jax.random.key(0), dim=3)], [[5, 0, 1]]
    ),
    "small network": lambda: tg.TensorBasis(
        [tg.Monomials(1)] * 2, descriptor=network((4, 1), (0.0, 2.0))
    ),
    "large network": lambda: tg.TensorBasis(
        [tg.Monomials(1)] * 2, descriptor=network((0, 8, 2, 3, 5), (0.0, 2.0, 0.0, 0.0, 3.0))
    ),
}
LARGE = ("families", "large network")


@functools.cache
def case(name):
    model = random_model(BASES[name](), X)
    return model, tg.Samples(X, sigma=1.0), by_jax(eigenfunction(model), FRAMES)


@pytest.mark.parametrize("name", BASES)
def test_openmm_agrees_and_small_models_are_native(name):
    model, samples, expected = case(name)
    force = tg.export.openmm(model, samples, coordinates="positions")
    assert isinstance(force, openmm.PythonForce) == (name in LARGE)
    assert_agree(in_openmm(force, FRAMES), expected)


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("version", ["2.8", "2.10"])
def test_plumed_agrees(name, version, tmp_path, monkeypatch):
    model, samples, expected = case(name)
    if version == "2.10":
        monkeypatch.setattr("tgedmd_jax.export._plumed._MOST_PATHS", 0)
    text = tg.export.plumed(model, samples, coordinates="positions")
    assert f"needs PLUMED {version} " in text
    assert_agree(in_plumed(text, FRAMES, tmp_path), expected)


def test_plumed_sets_up_a_deep_train(tmp_path):
    """With an action for each scalar it would walk 3³⁰ paths."""
    random, eye = np.random.default_rng(0), np.eye(3)[:, None] * np.array([1, 0, 0])[:, None]
    cores = [eye + random.normal(size=(3, 3, 3)) / 8 for _ in range(60)]
    cores[0], mode = cores[0][:1], tg.Fourier(1)
    basis = tg.TensorBasis([mode] * 60, [k % 9 for k in range(60)])
    model = eqx.tree_at(
        lambda m: (m.basis, m.train), case("families")[0], (basis, tg.TensorTrain(cores))
    )

    def step(left, factor):
        return jnp.einsum("a,aub,u->b", left, factor[0], mode(factor[1])), None

    def function(x):
        factors = (
            np.array([np.pad(cores[0], ((0, 2), (0, 0), (0, 0))), *cores[1:]]),
            x[np.array(basis.coords)],
        )
        return jax.lax.scan(step, jnp.ones(3), factors)[0] @ model.eigenvectors[:, 1]

    text = tg.export.plumed(model, coordinates="positions")
    assert_agree(in_plumed(text, FRAMES, tmp_path), by_jax(function, FRAMES))


@given(st.integers(0, 40), st.integers(1, 4), st.integers(0, 2**31))
def test_polynomials_keep_their_digits(degree, order, seed):
    random = np.random.default_rng(seed)
    knots = np.sort(random.normal(size=2 + degree // 4) ** 3)
    t = np.concatenate([knots, random.uniform(knots[0], knots[-1], 20)])
    splines = scipy_splines(knots, order)
    legendre = np.polynomial.legendre.legvander(2 * (t - knots[0]) / np.ptp(knots) - 1, degree)
    for mode, expected in [
        (tg.BSplines(knots, order), splines(t)),
        (tg.Legendre(degree, (knots[0], knots[-1])), legendre),
    ]:
        builder = Builder(1)
        form = add_mode(mode, variables([1]), builder)
        found = builder.circuit().evaluate(t[:, None])[:, : form.shape[1]] @ form.T
        np.testing.assert_allclose(found, expected, atol=1e-9)


def scipy_splines(knots, degree):
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, degree, "edge"), np.eye(len(knots) + degree - 1), degree)


@pytest.mark.parametrize("name", ["families", "train of tables"])
def test_the_variable_levels_off_smoothly_beyond_the_samples(name):
    model, samples, _ = case(name)
    force = tg.export.openmm(model, samples, coordinates="positions")
    steps = np.linspace(0, 4, 4001)
    values, forces = in_openmm(force, np.append(steps, [1e3, 1e9])[:, None, None] * FRAMES[0])
    low, high = tg.export.bounds(model, samples)
    assert low - 1e-9 <= values.min() and values.max() <= high + 1e-9
    assert np.isfinite(forces).all()
    # The forces add up to the change in value, so the variable has no jump.
    slopes = -(forces[:-2] * FRAMES[0]).sum(axis=(1, 2))
    change = np.cumsum((slopes[1:] + slopes[:-1]) / 2 * np.diff(steps))
    np.testing.assert_allclose(change, values[1:-2] - values[0], atol=2e-3 * (high - low))


def test_both_engines_level_off_alike(tmp_path):
    model, samples, _ = case("families")
    options = {"coordinates": "positions", "margin": 0.0}
    assert_agree(
        *(
            run_engine(e, model, samples, 1.5 * FRAMES, tmp_path, **options)
            for e in ("plumed", "openmm")
        )
    )


def test_the_train_is_cut_to_the_one_function():
    """Eigenfunction 1 is a sum over three of the six modes, hidden in a train of rank 8."""
    random, one = np.random.default_rng(0), np.eye(5)[0]
    cores = []
    for k in range(6):
        core = np.zeros((8, 5, 8))
        core[2:, :, 2:] = random.normal(size=(6, 5, 6))
        core[0, :, 0] = core[1, :, 1] = one
        core[0, :, 1] = random.normal(size=5) * (k in (0, 2, 3))
        cores.append(core)
    cores[0] = cores[0][:1] + cores[0][2:3]
    for k in range(5):
        turn = np.linalg.qr(random.normal(size=(8, 8)))[0]
        cores[k], cores[k + 1] = cores[k] @ turn, np.tensordot(turn.T, cores[k + 1], 1)
    model = model_of(tg.TensorBasis([tg.Fourier(2)] * 6), cores, X[:, :6])
    variable = Request(model).variable()
    assert [each.name for each in variable.coordinates] == ["x[0]", "x[2]", "x[3]"]
    assert variable.ranks == [2, 2, 1]
    expected = model.eigenfunctions(X[:, :6], 2)[:, 1:]
    np.testing.assert_allclose(variable.outputs(X[:, [0, 2, 3]]), expected, atol=1e-9)


@functools.cache
def three_wells():
    x = np.random.default_rng(0).normal(size=(1500, 3)) * 0.35
    x[:, 0] += np.repeat([-1.2, 0.0, 1.2], 500)
    samples = tg.Samples(x, sigma=[1.0, 5.0, 5.0])
    basis = tg.TensorBasis(
        [tg.Gaussians(np.linspace(-1.5, 1.5, 7), 0.5, constant=True), tg.Monomials(1)], [0, 1]
    )
    model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-6))
    return model, samples, tg.pcca(model, samples, 3)


@pytest.mark.parametrize("engine", ["openmm", "python", "plumed", "vectors"])
def test_membership(engine, tmp_path, monkeypatch):
    model, samples, states = three_wells()
    frames = np.linspace([-1.9, -0.5, 0], [1.9, 0.5, 0], 15)[:, None]
    if engine == "python":
        monkeypatch.setattr("tgedmd_jax.export._openmm.native_force", lambda *_: None)
    if engine == "vectors":
        monkeypatch.setattr("tgedmd_jax.export._plumed._MOST_PATHS", 0)
    options = {"states": states, "state": 1, "coordinates": "positions"}
    engine = "plumed" if engine in ("plumed", "vectors") else "openmm"
    found = run_engine(engine, model, samples, frames, tmp_path, **options)
    assert_agree(found, by_jax(lambda x: states.memberships(x)[1], frames))
    assert found[0].min() < 0.05 and found[0].max() > 0.8


def test_parts_of_a_complex_eigenfunction():
    model, samples, _ = case("train of tables")
    vectors = model.eigenvectors @ np.array([[1, 0, 0], [0, 1, 1], [0, 0.5j, -0.5j]])
    fields = (np.array([0, -1 + 2j, -1 - 2j]), vectors)
    model = eqx.tree_at(lambda m: (m.eigenvalues, m.eigenvectors), model, fields)
    expected = model.eigenfunctions(FRAMES.reshape(-1, 9), 3)[:, 2]
    for imaginary, part in [(False, expected.real), (True, expected.imag)]:
        options = {"eigenfunction": 2, "imaginary": imaginary, "coordinates": "positions"}
        force = tg.export.openmm(model, samples, **options)
        np.testing.assert_allclose(in_openmm(force, FRAMES)[0], part, atol=1e-4)


def test_a_python_force_needs_only_openmm(tmp_path):
    model, samples, expected = case("families")
    force = tg.export.openmm(model, samples, coordinates="positions")
    (tmp_path / "cv.xml").write_text(openmm.XmlSerializer.serialize(force))
    script = f"""
import sys
sys.modules.update(tgedmd_jax=None, jax=None)
import openmm
system = openmm.System()
for _ in range(3):
    system.addParticle(1)
system.addForce(openmm.XmlSerializer.deserialize(open("cv.xml").read()))
context = openmm.Context(openmm.XmlSerializer.clone(system), openmm.VerletIntegrator(1))
context.setPositions({FRAMES[0].tolist()})
print(context.getState(getEnergy=True).getPotentialEnergy()._value)
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(output) == pytest.approx(expected[0][0], abs=1e-4)


@pytest.mark.parametrize("name", ["train of tables", "families"])
def test_metadynamics_pushes_along_the_variable(name):
    from openmm import app

    model, samples, _ = case(name)
    system, topology = openmm.System(), app.Topology()
    residue = topology.addResidue("X", topology.addChain())
    for _ in range(3):
        system.addParticle(10.0)
        topology.addAtom("X", None, residue)
    force = tg.export.openmm(model, samples, coordinates="positions")
    variable = app.BiasVariable(force, *tg.export.bounds(model, samples), 0.3)
    metadynamics = app.Metadynamics(system, [variable], 300, 10, 1.0, 10)
    simulation = app.Simulation(topology, system, openmm.VerletIntegrator(0.002))
    simulation.context.setPositions(FRAMES[0] / 2)
    metadynamics.step(simulation, 50)
    state = simulation.context.getState(getPositions=True, getEnergy=True)
    x = state.getPositions(asNumpy=True)._value.reshape(1, -1)
    (value,) = metadynamics.getCollectiveVariables(simulation)
    assert value == pytest.approx(float(model.eigenfunctions(x, 2)[0, 1]), abs=1e-4)
    assert state.getPotentialEnergy()._value > 1 and state.getKineticEnergy()._value > 0


def test_plumed_takes_columns_as_arguments(tmp_path):
    """The first is periodic, with a mode that is not, and has the variable's usual label."""
    names = ["cv", "p.y", "unused, and no label"]
    model = random_model(tg.TensorBasis([tg.Legendre(3), tg.Fourier(2)], [0, 1]), X[:, :3] + 5)
    text = tg.export.plumed(model, tg.Samples(X[:, :3] + 5, sigma=1.0, names=names))
    before = "p: POSITION ATOM=1 NOPBC\ncv: CUSTOM ARG=p.x FUNC=x PERIODIC=0,7"
    frames = FRAMES[:, :1] + 5
    found = in_plumed(text, frames, tmp_path, before=before, label="cv2")
    assert_agree(found, by_jax(eigenfunction(model), frames))


@pytest.mark.parametrize(
    "name",
    ["a,b", "a b", "*", "(a.*)", "a#b", "a\nPRINT ARG=a", "a\n", "{a}", "@1", "...", "é", ""],
)
def test_a_name_cannot_change_the_meaning(name):
    model, _, _ = case("train of tables")
    samples = tg.Samples(X, sigma=1.0, names=[name, *"bcdefghi"])
    with pytest.raises(ValueError, match="no label that PLUMED takes"):
        tg.export.plumed(model, samples)
    with pytest.raises(ValueError, match="`label`"):
        tg.export.plumed(model, samples, coordinates="positions", label=name)
    plain = tg.export.plumed(model, case("train of tables")[1], coordinates="positions")
    assert tg.export.plumed(model, samples, coordinates="positions") == plain


class Shifted(tg.Monomials):
    def __call__(self, t):
        return super().__call__(t + 1)


@pytest.mark.parametrize(
    ("basis", "part"),
    [
        (tg.TensorBasis([tg.Monomials(2), lambda t: t[None]], [0, 1]), r"modes\[1\]"),
        (tg.TensorBasis([Shifted(2)], [0]), r"modes\[0\]"),
        (tg.TensorBasis([tg.Monomials(2)], descriptor=lambda x: x[:1]), "descriptor"),
    ],
)
def test_own_callables_are_refused(basis, part):
    model = eqx.tree_at(lambda m: m.basis, case("train of tables")[0], basis)
    with pytest.raises(TypeError, match=f"`{part}` is a callable of your own"):
        tg.export.plumed(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "OpenMM needs atoms"),
        ({"eigenfunction": 0}, "from 1 to 2"),
        ({"eigenfunction": 3}, "from 1 to 2"),
        ({"state": 0}, "needs `states`"),
        ({"state": 0, "eigenfunction": 1}, "Drop `eigenfunction`"),
        ({"imaginary": True}, "is real"),
        ({"margin": -1}, "`margin`"),
        ({"coordinates": [[0, 1]]}, "1 entries, but the model has 9"),
        ({"coordinates": [[0, 0]] * 9}, "different atoms"),
        ({"coordinates": "positions", "atoms": [3]}, "reads atom 1"),
        ({"coordinates": "positions", "atoms": [3, 3, 4]}, "2 different entries of 3"),
        ({"atoms": [0, 1]}, "no atoms"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tg.export.openmm(*case("train of tables")[:2], **options)


def test_without_samples_the_basis_must_tell_the_range():
    model, _, expected = case("train of tables")
    assert_agree(in_openmm(tg.export.openmm(model, coordinates="positions"), FRAMES), expected)
    with pytest.raises(ValueError, match="Pass `samples`"):
        tg.export.openmm(case("families")[0], coordinates="positions")


def test_a_bare_step_is_reported():
    x = np.random.default_rng(0).normal([-1.0, 1.0], 0.05, (100, 2)).reshape(-1, 1)
    basis = tg.TensorBasis([tg.BSplines([-2, -0.1, 0.1, 2], 1)])
    model = model_of(basis, [np.array([[[1.0, -1], [1, -1], [1, 1], [1, 1]]])], x)
    with pytest.warns(UserWarning, match="steps from -1 to 1"):
        tg.export.plumed(model, tg.Samples(x, sigma=1.0, names=["x"]))


def test_a_jump_at_the_end_of_a_period_is_reported():
    samples = tg.Samples(X, sigma=1.0, periodic=[2.0] + [False] * 8)
    with pytest.warns(UserWarning, match=r"jumps by up to .* 'x\[0\]' wraps"):
        tg.export.plumed(case("train of tables")[0], samples, coordinates="positions")
