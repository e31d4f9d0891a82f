"""Shared test cases, and brute force that uses nothing of the library but its modes."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import tgedmd_jax as tg

DATA = Path(__file__).parent / "data"


@functools.cache
def lemon():
    """3,000 equilibrium samples in four dimensions, with their drift and integer weights."""
    return dict(np.load(DATA / "lemon.npz"))


def plane():
    return tg.Gaussians(np.linspace(-1.2, 1.2, 7), 0.4**0.5)


def well():
    return tg.Gaussians(np.linspace(-1.0, 1.0, 5), 0.5**0.5)


def lemon_basis():
    return tg.TensorBasis([plane(), plane(), well(), well()])


def torsion_basis(residues):
    phi = tg.PeriodicGaussians([-2.0, 1.0], np.sqrt([0.8, 0.5]), constant=True)
    psi = tg.PeriodicGaussians([-0.5, 0.0, 2.0], np.sqrt([0.8, 4.0, 0.8]), constant=True)
    return tg.TensorBasis([phi, psi] * residues)


def product(basis):
    """Ψ of one state, with an axis for each mode."""

    def psi(x):
        y = x if basis.descriptor is None else basis.descriptor(x)
        coords = basis.coords or range(len(basis.modes))
        factors = [mode(y[np.array(read)]) for mode, read in zip(basis.modes, coords, strict=True)]
        return functools.reduce(lambda a, b: jnp.tensordot(a, b, 0), factors)

    return psi


def apply_generator(function, sigma, drift):
    def generator(x):
        a = sigma(x) @ sigma(x).T
        curvature = jnp.tensordot(jax.hessian(function)(x), a, 2)
        return jax.jacfwd(function)(x) @ drift(x) + curvature / 2

    return generator


def dense_forms(function, x, sigma, drift=None, weights=None):
    """⟨f, f⟩ and ⟨f, Lf⟩ of the flattened `function`; the latter by parts if there is no drift."""
    weights = np.ones(len(x)) if weights is None else np.asarray(weights, float)
    weights = weights / weights.sum()

    def over_samples(f):
        return np.asarray(jax.jit(jax.vmap(f))(x))

    def flat(x):
        return function(x).ravel()

    values = over_samples(flat)
    mass = np.einsum("m,mi,mj->ij", weights, values, values)
    if drift is not None:
        images = over_samples(apply_generator(flat, sigma, drift))
        return mass, np.einsum("m,mi,mj->ij", weights, values, images)
    slopes = over_samples(lambda x: jax.jacfwd(flat)(x) @ sigma(x))
    return mass, -np.einsum("m,miw,mjw->ij", weights, slopes, slopes) / 2


def dense_eigenvalues(*args, **kwargs):
    mass, stiffness = dense_forms(*args, **kwargs)
    return scipy.linalg.eigvals(stiffness, mass)


def assert_same_spectrum(found, expected, tolerance):
    """Each expected eigenvalue has its own partner, whatever the order of ties."""
    distances = np.abs(np.subtract.outer(np.asarray(expected), np.asarray(found)))
    rows, columns = scipy.optimize.linear_sum_assignment(distances)
    assert len(rows) == len(expected)
    assert (distances[rows, columns] <= tolerance * np.maximum(1, np.abs(expected))).all()
