"""A default basis, built from the range of the data."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._samples.labels import coordinate_periods
from .._samples.samples import Samples, require_samples
from .._tensor.arrays import is_traced
from .._util.checks import whole_number
from .basis import Mode, TensorBasis
from .families import Fourier, Gaussians, Monomials, PeriodicGaussians

_LOOKED_AT = 200_000  # Evenly spaced rows that the ranges are taken from.


def _size(dim: int, effective_size: float) -> int:
    """The number of functions in each mode: more for many samples, and fewer for many modes."""
    most = {1: 17, 2: 13, 3: 9}.get(dim, 7)
    return max(5, min(most, int((effective_size / 30) ** (1 / min(dim, 2)))))


def _mode(column: np.ndarray, period: float | None, size: int) -> Mode:
    if period is not None:
        return Fourier(size // 2, period)
    # A Gaussian that covers only a lone outlier would give a spurious slow process.
    tail = min(0.05, max(0.002, 10 / len(column)))
    low, high = np.quantile(column, [tail, 1 - tail])
    low, high = (low, high) if high > low else (column.min(), column.max())
    if not high > low:
        return Monomials(0)
    centers = np.linspace(low, high, size - 1)
    return Gaussians(centers, 1.1 * (centers[1] - centers[0]), constant=True)


def default_basis(
    samples: Samples,
    *,
    periodic: bool | float | Sequence[bool | float] | None = None,
    size: int | None = None,
) -> TensorBasis:
    """Build a basis from the range of the samples, with one mode for each coordinate.

    An ordinary coordinate gets the constant, and evenly spaced Gaussians across its range without
    the extreme tails. A periodic coordinate gets a Fourier series. Nothing checks that this basis
    is fine enough for a barrier, so timescales can come out far too short. `autofit` chooses a
    basis and checks it.

    Args:
        samples: the data. Only their coordinates, weights and periods are used.
        periodic: True for the period 2π, a period, or a list with one such entry or False for each
            coordinate. By default `samples.periods`.
        size: the number of functions for each coordinate, at least 3. A Fourier series rounds it up
            to an odd number. By default from 5 to 17, with more for many samples and few
            coordinates.

    Returns:
        A basis for `fit` or `learn`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(1000, 2))
        >>> samples = tg.Samples(x, covariance=2, periodic=[False, True])
        >>> [type(mode).__name__ for mode in tg.default_basis(samples, size=7).modes]
        ['Gaussians', 'Fourier']
    """
    require_samples(samples)
    if is_traced(samples):
        raise TypeError(
            "`default_basis` needs the values of the samples. Call it outside `jit`, `grad` and "
            "`vmap`."
        )
    few = samples[:: -(-len(samples) // _LOOKED_AT)]
    weights = np.asarray(few.weights)
    x = np.asarray(few.x, float)[weights > 0]
    if size is None:
        size = _size(samples.dim, len(samples) / float(np.mean(weights**2)))
    size = whole_number("size", size, 3)
    periods = samples.periods if periodic is None else coordinate_periods(periodic, samples.dim)
    return TensorBasis([_mode(x[:, j], period, size) for j, period in enumerate(periods)])


def with_learnable_modes(default: TensorBasis) -> TensorBasis:
    """Replace a default basis's Fourier series, which have no parameters, by periodic Gaussians."""

    def learnable(mode: Mode) -> Mode:
        if not (isinstance(mode, Fourier) and math.isclose(mode.period, 2 * math.pi, rel_tol=1e-5)):
            return mode
        centers = jnp.linspace(-math.pi, math.pi, 2 * mode.order, endpoint=False)
        return PeriodicGaussians(centers, (centers[1] - centers[0]) / 2, constant=True)

    return TensorBasis([learnable(mode) for mode in default.modes])
