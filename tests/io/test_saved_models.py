"""`tg.save` and `tg.load`."""

import io
import json
import os
import resource
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._solvers.base import Report

DATA = Path(__file__).parents[1] / "data"
X = np.random.default_rng(0).normal(size=(200, 2))
HERMITE = tg.TensorBasis([tg.Monomials(2), tg.Legendre(2, (-2, 3))])

pytestmark = pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")


def model_of(basis, sizes, dim):
    """A model with arbitrary numbers, which needs no compilation."""
    rng, ranks = np.random.default_rng(1), [1] + [2] * len(sizes)
    train = tg.TensorTrain([rng.normal(size=(r, n, 2)) for r, n in zip(ranks, sizes, strict=False)])
    values, vectors = jnp.array([0.0, -1.0]), jnp.eye(2)
    report = Report(jnp.array([1.0]), jnp.array([0.9]), converged=True, sweeps=3)
    return tg.Model(basis, train, jnp.diag(values), values, vectors, (), report, True, dim, 200)


def every_family():
    modes = [
        tg.Gaussians([-1.0, 0.5], [0.7, 1.3], constant=True),
        tg.PeriodicGaussians([0.0, 2.0], 0.6),
        tg.Fourier(1, 5.0),
        tg.Monomials(2),
        tg.Legendre(1, (-2.0, 3.0)),
        tg.BSplines([-3.0, 0.0, 3.0], 2),
        tg.RandomFourier(2, key=jax.random.key(0), dim=2),
    ]
    descriptor = tg.molecules.Dihedrals([[0, 1, 2, 3], [3, 0, 1, 2]], box=[3.0, 4.0, 5.0])
    basis = tg.TensorBasis(modes, [0, 1, 0, 1, 0, 1, [1, 0]], descriptor)
    return model_of(basis, (3, 2, 3, 3, 2, 4, 2), 12)


class Layer(eqx.Module):
    weight: jax.Array

    def __call__(self, t):
        return jnp.tanh(self.weight * t)


def own_basis(weight=(0.5, 2.0), power=2, scale=1.0):
    modes = [Layer(jnp.array(weight)), lambda t: jnp.array([1, t**power])]
    return tg.TensorBasis(modes, descriptor=lambda x: scale * x[::-1])


@pytest.fixture(scope="module")
def fitted():
    rotating = tg.Samples(X, sigma=1.0, drift=X @ np.array([[-1.0, 2.0], [-2.0, -1.0]]))
    return tg.fit(HERMITE, rotating, tg.GlobalSVD())


@pytest.fixture
def path(tmp_path, fitted):
    tg.save(tmp_path / "a model.npz", fitted)
    return tmp_path / "a model.npz"


def rewrite(path, describe=lambda description: None, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    description = json.loads(arrays["description"].tobytes())
    describe(description)
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    np.savez(path, **{**arrays, **changes})


def test_a_fit_comes_back_bit_for_bit(path, fitted):
    loaded = tg.load(path)
    assert eqx.tree_equal(loaded, fitted, typematch=True)
    assert np.abs(loaded.eigenvalues.imag).max() > 1
    np.testing.assert_array_equal(loaded.eigenfunctions(X, 3), fitted.eigenfunctions(X, 3))


def test_every_family_and_the_report_come_back(tmp_path):
    model = every_family()
    tg.save(tmp_path / "no-ending", model)
    assert os.listdir(tmp_path) == ["no-ending"]
    assert eqx.tree_equal(tg.load(tmp_path / "no-ending"), model)


@pytest.mark.parametrize(
    "descriptor", [tg.molecules.Distances([[0, 2]]), tg.molecules.Angles([[0, 2, 1]], np.eye(3))]
)
def test_descriptors_come_back(tmp_path, descriptor):
    model = model_of(tg.TensorBasis([tg.Monomials(1)], descriptor=descriptor), (2,), 9)
    tg.save(tmp_path / "m.npz", model)
    assert eqx.tree_equal(tg.load(tmp_path / "m.npz"), model)


def test_files_of_format_1_open_whole():
    """These files and numbers never change: they stand for what users have saved."""
    model = tg.load(DATA / "model-format-1.npz")
    expected = json.loads((DATA / "model-format-1.json").read_text())
    np.testing.assert_allclose(model.features(np.array(expected["x"])), expected["features"], 1e-12)
    assert (model.ranks, model.dim, model.n_samples) == ((2,) * 7, 12, 200)
    assert model.reversible and model.timescales.tolist() == [1.0]
    assert (model.report.converged, model.report.sweeps) == (True, 3)
    assert model.report.held_out_timescales.tolist() == [0.9]

    own = tg.load(DATA / "model-format-1-own.npz", own_basis(weight=(0.0, 0.0)))
    assert own.basis.modes[0].weight.tolist() == [0.5, 2.0]
    assert not own.reversible and own.report is None and len(own.singular_values) == 2
    values = own.eigenfunctions(X[:3], 2)
    np.testing.assert_allclose([values.real, values.imag], expected["own"], atol=1e-12)


def test_files_of_format_2_open_whole(tmp_path):
    """This file never changes either. Its numbers come from the documented formulas, in NumPy."""
    model = tg.load(DATA / "model-format-2.npz")
    expected = json.loads((DATA / "model-format-2.json").read_text())
    np.testing.assert_allclose(model.features(np.array(expected["x"])), expected["features"], 1e-11)
    tg.save(tmp_path / "again.npz", model)
    assert eqx.tree_equal(tg.load(tmp_path / "again.npz"), model)
    assert np.load(tmp_path / "again.npz")["format_version"] == 2


def test_files_of_format_3_open_whole():
    model = tg.load(DATA / "model-format-3.npz")
    expected = json.loads((DATA / "model-format-3.json").read_text())
    assert (model.lag, model.unit) == (expected["lag"], "time units")
    found = model.eigenfunctions(np.array(expected["x"]), 3)
    np.testing.assert_allclose(found, expected["eigenfunctions"], atol=1e-10)
    np.testing.assert_array_equal(model.timescales, expected["timescales"])


def test_a_model_without_a_network_keeps_format_1(path):
    assert np.load(path)["format_version"] == 1


def test_the_model_of_a_run_of_the_first_release_opens():
    summary = json.loads((DATA / "run-fea4ba5" / "summary.json").read_text())
    model = tg.load(DATA / "run-fea4ba5" / "model.npz")
    assert model.timescales[:3].tolist() == summary["timescales"]


@pytest.mark.parametrize(
    ("settings", "arrays", "words"),
    [
        ({"columns": [0, 2, 4]}, {}, "out of range"),
        ({"columns": [0, 2, 10**30]}, {}, "out of range"),
        ({"columns": [0, -1, 2]}, {}, "not indices"),
        ({"periods": [0, 0, 0]}, {}, "does not fit"),
        ({"layers": ["Ridges", "Products"]}, {}, "does not fit"),
        ({"layers": ["Ridges"] * 10**5}, {}, "missing"),
        ({"layers": ["eval"]}, {}, "unknown"),
        ({}, {"origins": np.ones(1)}, "does not fit"),
        ({}, {"scales": np.zeros(3)}, "is zero"),
        ({}, {"layer.1.weights": np.ones((8, 2, 1))}, "does not fit"),
        ({}, {"layer.2.widths": np.ones((2, 1))}, "does not fit"),
        ({}, {"layer.2.heights": np.full((2, 4), np.nan)}, "not finite"),
        ({}, {"layer.2.weights": np.ones((10, 2, 0))}, "does not fit"),
        ({}, {"layer.2.weights": np.ones((10, 10**9, 0))}, "holds nothing"),
    ],
)
def test_a_damaged_network_is_refused(tmp_path, settings, arrays, words):
    path = tmp_path / "model.npz"
    path.write_bytes((DATA / "model-format-2.npz").read_bytes())
    arrays = {f"descriptor.{name}": array for name, array in arrays.items()}
    rewrite(path, lambda description: description["basis"]["descriptor"].update(settings), **arrays)
    with pytest.raises(ValueError, match=f"damaged.*{words}"):
        tg.load(path)


def test_own_callables_take_their_arrays_from_the_file(tmp_path):
    def basis(seed, activation=jnp.tanh):
        mlp = eqx.nn.MLP(2, 3, 4, 1, activation, key=jax.random.key(seed))
        return tg.TensorBasis([mlp], [[0, 1]])

    model = model_of(basis(0), (3,), 2)
    tg.save(tmp_path / "m.npz", model)
    assert eqx.tree_equal(tg.load(tmp_path / "m.npz", basis(1)), model)
    with pytest.raises(ValueError, match=r"modes\[0\].*basis="):
        tg.load(tmp_path / "m.npz")
    with pytest.raises(ValueError, match="other values"):
        tg.load(tmp_path / "m.npz", basis(0, jax.nn.sigmoid))


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (own_basis(power=3), r"modes\[1\]` gives other values"),
        (own_basis(scale=1.00001), "descriptor` gives other values"),
        (own_basis(weight=(1.0, 2.0, 3.0)), r"`weight`.*\(3,\)"),
        (tg.TensorBasis(own_basis().modes), "no descriptor"),
        (tg.TensorBasis(own_basis().modes, [1, 0], own_basis().descriptor), "coords"),
        (tg.TensorBasis([tg.Monomials(1)]), "1 modes"),
    ],
)
def test_wrong_templates_are_detected(template, message):
    with pytest.raises(ValueError, match=f"does not match.*{message}"):
        tg.load(DATA / "model-format-1-own.npz", template)


def test_a_wrong_narrow_bump_far_from_zero_is_detected(tmp_path):
    def basis(centre):
        return tg.TensorBasis([lambda t: jnp.array([1, jnp.exp(-((t - centre) ** 2) / 0.02)])])

    tg.save(tmp_path / "m.npz", model_of(basis(5432.0), (2,), 1))
    assert tg.load(tmp_path / "m.npz", basis(5432.0)).ranks == (2,)
    with pytest.raises(ValueError, match="other values"):
        tg.load(tmp_path / "m.npz", basis(5433.0))


def test_a_template_of_other_families_is_detected(path):
    with pytest.raises(ValueError, match=r"modes\[1\]` is not Legendre"):
        tg.load(path, tg.TensorBasis([tg.Monomials(2), tg.Legendre(2)]))


def test_precision_is_kept(path):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            tg.load(path)
        tg.save(path, model_of(own_basis(), (2, 2), 2))
    assert tg.load(path, own_basis()).matrix.dtype == np.float32


def test_every_cut_and_changed_byte_is_noticed_or_harmless(path, fitted):
    whole = path.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut off or damaged"):
            tg.load(path)
    for place in range(0, len(whole), 23):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = tg.load(path)
        except ValueError as error:
            assert path.name in str(error)
        else:
            assert eqx.tree_equal(loaded, fitted)


def test_foreign_newer_and_missing_files(path):
    rewrite(path, format_version=np.array(99))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        tg.load(path)
    for write in (lambda: np.savez(path, x=X), lambda: path.write_text("1 2 3")):
        write()
        with pytest.raises(ValueError, match="not a model"):
            tg.load(path)
    with pytest.raises(ValueError, match="cannot be read"):
        tg.load(path.with_name("absent.npz"))


class Trap:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_pickles_are_never_run(path):
    rewrite(path, matrix=np.array([Trap(str(path.parent / "sprung"))]))
    with pytest.raises(ValueError, match="only numbers"):
        tg.load(path)
    assert not (path.parent / "sprung").exists()


def test_absurd_sizes_are_refused(path):
    whole = path.read_bytes()
    header = io.BytesIO()
    shape = {"shape": (10**6, 10**6), "descr": "<f8", "fortran_order": False}
    np.lib.format.write_array_header_1_0(header, shape)
    for content in (header.getvalue(), bytes(2**26)):
        path.write_bytes(whole)
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("core.9.npy", content)
        with pytest.raises(ValueError, match="declares"):
            tg.load(path)
    for change in (
        lambda description: description["basis"]["modes"][0].update(degree=10**12),
        lambda description: description["basis"]["modes"][0].update(degree=1),
        lambda description: description["basis"]["modes"][0].update(kind="os.system"),
        lambda description: description.update(n_spectra=10**15),
        lambda description: description.update(dim=10**15),
    ):
        path.write_bytes(whole)
        rewrite(path, change)
        with pytest.raises(ValueError, match="damaged"):
            tg.load(path)


def test_a_failed_write_leaves_the_old_file(path, fitted):
    other, before = every_family(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError) as failure:
            tg.save(path, other)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert failure.value.filename == str(path)
    assert os.listdir(path.parent) == [path.name]
    assert eqx.tree_equal(tg.load(path), fitted)


def test_swapped_arguments(path, fitted):
    with pytest.raises(TypeError, match=r"tg.save\(path, model\)"):
        tg.save(fitted, path)
