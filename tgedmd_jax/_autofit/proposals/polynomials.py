"""Polynomials of the slow variables, as a train on their powers."""

import math

import numpy as np
from jaxtyping import Float

from ..._basis.basis import TensorBasis
from ..._basis.families import Monomials
from ..._execution.resident import ResidentStream
from ..._solvers.base import Solver
from ..._tensor.arrays import epsilon
from ..._validation.forms import eigenbasis, sample_forms
from ..found import problem_of
from ..held_out import Candidate


def _monomials(k: int, degree: int) -> list[Float[np.ndarray, "r 1+degree s"]]:
    """The cores of all monomials in k variables up to this total degree, the lowest first."""
    cores, degrees = [], np.zeros(1, int)
    for _ in range(k):
        totals = degrees[:, None] + np.arange(1 + degree)
        order = np.argsort(totals.T.ravel(), kind="stable")[: np.count_nonzero(totals <= degree)]
        powers, earlier = np.divmod(order, len(degrees))
        cores.append(np.zeros((*totals.shape, len(order))))
        cores[-1][earlier, powers, np.arange(len(order))] = 1
        degrees = totals[earlier, powers]
    return cores


def linear(variables: ResidentStream, count: int) -> tuple[TensorBasis, Solver]:
    """The constant and the variables as they are."""
    k = variables.samples.dim
    return TensorBasis([Monomials(1)] * k), Candidate(_monomials(k, 1))


def polynomials(variables: ResidentStream, count: int) -> tuple[TensorBasis, Solver]:
    """The eigenfunctions among the variables, and then those among their products.

    The degree is the highest up to six that gives at most `count` functions.
    """
    k = variables.samples.dim
    degree = max(p for p in range(1, 7) if p == 1 or math.comb(k + p, p) <= 1 + count)
    basis, cores = TensorBasis([Monomials(degree)] * k), _monomials(k, degree)
    forms = sample_forms(problem_of(basis, variables), cores, "products")
    scaled = np.diag(forms.mass.diagonal().clip(1e-300) ** -0.5)
    found = scaled[:, :0]
    for part in filter(np.size, np.hsplit(scaled, [1, 1 + k])):
        part = part - found @ (found.T @ forms.mass @ part)
        found = np.c_[found, part @ eigenbasis(forms.of(part), epsilon() ** 0.5)[1]]
    return basis, Candidate([*cores[:-1], cores[-1] @ found])
