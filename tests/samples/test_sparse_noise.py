import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._samples.fields import with_molecule
from tgedmd_jax._samples.ito import Noise, apply_generator
from tgedmd_jax._samples.sparse import Pattern

pytestmark = pytest.mark.usefixtures("quick_compilation")


def dense_sigma(atoms, values):
    sigma = np.zeros((*values.shape[:-1], atoms.max() + 1, 3))
    for (row, slot), atom in np.ndenumerate(atoms):
        sigma[..., row, atom, :] += values[..., row, 3 * slot : 3 * slot + 3]
    return sigma.reshape(*values.shape[:-1], -1)


def assert_acts_as(make, a):
    rng, d = np.random.default_rng(0), len(a)
    vectors, x, index = rng.normal(size=(d, 3)), rng.normal(size=d), rng.permutation(d)[:2]

    def square(noise):
        covariance = noise.covariance()
        return covariance if covariance.ndim == 2 else jnp.diag(covariance)

    @jax.jit
    def results(traced_index):
        noise = make()
        return [
            square(noise),
            noise.variances(),
            noise.flux(vectors),
            square(noise.through(vectors.T)),
            square(noise.of(index)),
            square(noise.of(traced_index)),
            apply_generator(lambda x: (x @ vectors) ** 2, x, noise, np.zeros(d)),
        ]

    through, part = vectors.T @ a @ vectors, a[np.ix_(index, index)]
    expected = [a, np.diag(a), a @ vectors, through, part, part, np.diag(through)]
    for result, value in zip(results(index), expected, strict=True):
        np.testing.assert_allclose(result, value, atol=1e-10)


@pytest.mark.parametrize(("d", "slots", "n_atoms"), [(2, 4, 1), (30, 2, 20), (9, 4, 6)])
def test_a_sparse_sigma_acts_as_its_dense_covariance(d, slots, n_atoms):
    rng = np.random.default_rng(d)
    atoms = np.minimum(rng.geometric(0.25, size=(d, slots)), n_atoms)  # Some are in many rows.
    values = rng.normal(size=(d, 3 * slots))
    values *= np.repeat(~np.triu(atoms[:, :, None] == atoms[:, None], 1).any(axis=1), 3, axis=1)
    sigma, pattern = dense_sigma(atoms, values), Pattern(atoms)
    assert_acts_as(lambda: Noise("sparse", jnp.asarray(values), pattern), sigma @ sigma.T)
    host = pattern.host_covariances(values[:, :, None])[0]
    np.testing.assert_allclose(host, sigma @ sigma.T, atol=1e-10)


@pytest.mark.parametrize("form", ["diagonal", "sigma", "covariance"])
def test_the_dense_forms_act_as_their_covariance(form):
    sigma = np.random.default_rng(1).normal(size=(4, 6))
    a = np.diag(sigma[:, 0] ** 2) if form == "diagonal" else sigma @ sigma.T
    array = {"diagonal": np.diag(a), "sigma": sigma, "covariance": a}[form]
    assert_acts_as(lambda: Noise(form, jnp.asarray(array)), a)


@pytest.fixture(scope="module")
def twins():
    """The same samples with a sparse and with a dense σ."""
    rng = np.random.default_rng(2)
    atoms = np.array([[0, 1], [1, 5], [5, 2]])
    x = [rng.normal(size=(m, 3)) for m in (700, 500)]
    values = [(1 + rng.normal(size=(len(part), 3, 6))).astype(np.float32) for part in x]
    dense = tg.Samples(x, sigma=[dense_sigma(atoms, part) for part in values])
    frames = tuple(np.zeros((len(part), 2), int) for part in x)
    return with_molecule(dense, tuple(values), Pattern(atoms), None, frames), dense


BASIS = tg.TensorBasis([tg.Monomials(2)] * 3)
TWO = tg.TensorBasis([tg.Monomials(2)] * 2, coords=[2, 1])


def mixed(x):
    return jnp.array([x[0] + x[2], jnp.tanh(x[1])])


def in_float32(samples):
    with jax.enable_x64(False):
        return tg.fit(TWO, samples).eigenvalues


def on_a_mesh(samples):
    return tg.fit(TWO, samples, mesh=jax.make_mesh((2,), ("samples",))).eigenvalues


def under_jit(samples):
    solver = tg.GlobalSVD(ranks=(3, 9))
    return jax.jit(lambda samples: tg.fit(TWO, samples, solver).eigenvalues)(samples)


@pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")
@pytest.mark.parametrize(
    "eigenvalues",
    [
        lambda s: tg.fit(BASIS, s).eigenvalues,
        lambda s: tg.fit(TWO, s[100:1100:2], tg.Sweeps(n_eigen=4)).eigenvalues,
        lambda s: tg.fit(tg.TensorBasis(TWO.modes, descriptor=mixed), s).eigenvalues,
        lambda s: tg.fit(TWO, s.project(jnp.sin)).eigenvalues,
        in_float32,
        on_a_mesh,
        under_jit,
    ],
    ids=["fit", "sweeps", "descriptor", "project", "float32", "mesh", "jit"],
)
def test_fits_do_not_depend_on_the_form(twins, eigenvalues):
    sparse, dense = (eigenvalues(samples)[1:4] for samples in twins)
    np.testing.assert_allclose(sparse, dense, rtol=1e-3 if eigenvalues is in_float32 else 1e-8)


def test_a_checkpoint_tells_patterns_apart(twins, tmp_path):
    sparse = twins[0]
    first, again = (tg.fit(BASIS, sparse, checkpoint=tmp_path).eigenvalues for _ in range(2))
    np.testing.assert_array_equal(first, again)
    pattern = Pattern(np.arange(6).reshape(3, 2))
    other = with_molecule(sparse, sparse._columns.noise, pattern, None, sparse._records.frames)
    with pytest.raises(ValueError, match="checkpoint"):
        tg.fit(BASIS, other, checkpoint=tmp_path)
