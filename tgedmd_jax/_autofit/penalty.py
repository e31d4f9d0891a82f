"""Galerkin's method on a partition of unity, kept from stepping between the samples.

Imaginary samples lie on the edges between neighbouring cells. Their energy is negligible where real
samples are many, smooths where those are few, and keeps a step in a gap from being free.
"""

import numpy as np
from jaxtyping import Float, Int

from .._tensor.arrays import pad_to
from .._validation.forms import Forms, ritz
from .scoring import held_out_rates

FEWEST_PER_CELL = 8
_STRENGTHS = np.array([0.5, 3.0, 16.0])  # Imaginary samples on an edge.
_LONGEST = 1e11  # The most that a timescale can be, over that of a typical cell.


def edge_penalty(
    edges: Int[np.ndarray, "e 2"],
    rates: Float[np.ndarray, "e"],
    sums: Float[np.ndarray, "2 q"],
) -> Float[np.ndarray, "q q"]:
    """The energy of one sample on each edge, where a unit step along it has the energy `rates`.

    `sums` are each cell's Σw and Σw², whose ratio is the weight of a sample that counts there.
    """
    typical = sums[1] / sums[0].clip(1e-300)
    identity = np.eye(len(typical))
    differences = identity[edges[:, 0]] - identity[edges[:, 1]]
    return differences.T @ ((rates * typical[edges].min(axis=1))[:, None] * differences)


def _centre(forms: Forms) -> Forms:
    """The covariance and the mean energy of all functions after the first, which is 1."""
    mass, energy = (matrix / forms.mass[..., :1, :1].clip(1e-300) for matrix in forms)
    return Forms(mass[..., 1:, 1:] - mass[..., 1:, :1] * mass[..., :1, 1:], energy[..., 1:, 1:])


def _slowest(forms: Forms, penalty: np.ndarray, width: int) -> np.ndarray:
    """Coefficients of functions of unit variance. Leading axes broadcast."""
    mass, cost = np.broadcast_arrays(forms.mass, forms.energy + penalty)
    own_mass, own_cost = (np.einsum("...ii->...i", matrix) for matrix in (mass, cost))
    rates = own_cost[own_mass > 0] / own_mass[own_mass > 0]
    shift = max(float(np.median(rates)) / _LONGEST, 1e-300) if rates.size else 1.0
    scales = (own_mass > 0) / np.sqrt((own_cost + shift * own_mass).clip(1e-300))
    outer = scales[..., :, None] * scales[..., None, :]
    vectors = scales[..., None] * ritz(Forms(mass * outer, cost * outer), shift)[1][..., :width]
    variances = (vectors * (mass @ vectors)).sum(axis=-2, keepdims=True)
    return vectors * (variances * shift * _LONGEST > 1e-9) / np.sqrt(variances.clip(1e-300))


def solve_penalised(
    folds: Forms, penalty: Float[np.ndarray, "q q"], width: int, n: int, n_training: int
) -> tuple[Float[np.ndarray, "k+q width"], Float[np.ndarray, "width"]]:
    """The slowest functions of the training folds, and their cross-validated rates.

    `folds` are the forms of 1, any k other functions, and the q cells. The penalty's strength is
    the best for the slowest n functions.
    """
    size, q = folds.mass.shape[-1] - 1, len(penalty)
    # The cells sum to one, so the heaviest can be left out.
    kept = np.delete(np.arange(size), size - q + np.argmax(folds.total().mass[0, -q:]))
    folds = folds.of(np.eye(1 + size)[:, np.r_[0, 1 + kept]])
    penalty = np.pad(penalty, (size - q, 0))[np.ix_(kept, kept)]
    training, unseen = _centre(folds.complements()), _centre(folds)
    vectors = _slowest(training, _STRENGTHS[:, None, None, None] * penalty, width)
    shares = folds.mass[:, 0, 0] / folds.mass[:, 0, 0].sum()

    def pool(matrices: np.ndarray) -> np.ndarray:
        return shares @ (vectors * (matrices @ vectors)).sum(axis=-2)

    floor = _STRENGTHS[0] * penalty
    rates = held_out_rates(pool(unseen.energy + floor), pool(unseen.mass), pool(training.energy))
    rates = np.where(pool(training.mass) > 0.5, rates.clip(1e-300), 1e300)
    best = int(np.argmin(np.log(rates[:, :n]).sum(axis=1)))
    coefficients = np.zeros((size, width))
    chosen = _slowest(
        _centre(folds.part(slice(n_training)).total()), _STRENGTHS[best] * penalty, width
    )
    coefficients[kept] = pad_to(chosen, (len(kept), width))
    return coefficients, np.r_[rates[best], np.full(width - rates.shape[1], 1e300)]
