"""The built-in modes as units of a circuit."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from .._basis import families
from ._circuit import Builder, Form, affine, stack, variables

_ONE = variables([0])
_REACH = 4.0  # In widths. With the margin beyond it, a Gaussian has all but vanished.


def _with_constant(form: Form, constant: bool) -> Form:
    return stack(_ONE, form) if constant else form


def _bumps(mode: families.Bumps) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(mode.centers, float), np.asarray(mode.widths, float)


def _gaussians(mode: families.Gaussians, t: Form, builder: Builder) -> Form:
    centers, widths = _bumps(mode)
    squares = builder.units("power", affine(1 / widths, t, -centers / widths), 2)
    return _with_constant(builder.units("exp", -squares / 2), mode.constant)


def _periodic_gaussians(mode: families.PeriodicGaussians, t: Form, builder: Builder) -> Form:
    centers, widths = _bumps(mode)
    waves = builder.units("cos", affine([1, 1], t, [0, -math.pi / 2]))
    scales = 1 / (4 * widths**2)  # sin²(s/2) = (1 − cos s)/2
    weights = scales[:, None] * np.column_stack([np.cos(centers), np.sin(centers)])
    return _with_constant(builder.units("exp", affine(weights, waves, -scales)), mode.constant)


def _soft_bins(mode: families.SoftBins, t: Form, builder: Builder) -> Form:
    edges, widths = np.asarray(mode.edges, float), np.asarray(mode.widths, float)
    steps = stack(_ONE, builder.units("tanh", affine(1 / widths, t, -edges / widths)), -_ONE)
    return (steps[:-1] - steps[1:]) / 2


def _fourier(mode: families.Fourier, t: Form, builder: Builder) -> Form:
    frequencies = np.tile(np.arange(1, mode.order + 1) * 2 * math.pi / mode.period, 2)
    phases = np.repeat([0, -math.pi / 2], mode.order)
    return stack(_ONE, builder.units("cos", affine(frequencies, t, phases)))


def _random_fourier(mode: families.RandomFourier, t: Form, builder: Builder) -> Form:
    waves = builder.units("cos", affine(mode.frequencies, t, mode.phases))
    return _with_constant(math.sqrt(2 / len(waves)) * waves, mode.constant)


def _monomials(mode: families.Monomials, t: Form, builder: Builder) -> Form:
    exponents = np.arange(2, mode.degree + 1)
    powers = builder.units("power", t.repeat(len(exponents), 0), exponents)
    return stack(_ONE, t, powers)[: mode.degree + 1]


def _legendre(mode: families.Legendre, t: Form, builder: Builder) -> Form:
    """Legendre polynomials from Chebyshev's, which need only squares and lose no digits."""
    low, high = mode.domain
    first = affine([2 / (high - low)], t, -(low + high) / (high - low))
    chebyshev = [_ONE, first]
    for degree in range(2, mode.degree + 1):
        # 2·T_a·T_b = T_{a+b} + T_{a−b}, and 4·T_a·T_b = (T_a + T_b)² − (T_a − T_b)².
        pair = stack(chebyshev[degree // 2], chebyshev[degree - degree // 2])
        squares = builder.units("power", affine([[1, 1], [1, -1]], pair), 2)
        value = affine([[0.5, -0.5, -1]], stack(squares, chebyshev[degree % 2]))
        chebyshev.append(builder.units("linear", value))
    nodes = np.polynomial.chebyshev.chebpts1(mode.degree + 1)
    change = np.linalg.solve(
        np.polynomial.chebyshev.chebvander(nodes, mode.degree),
        np.polynomial.legendre.legvander(nodes, mode.degree),
    )
    return affine(change.T, stack(*chebyshev[: mode.degree + 1]))


def _splines(mode: families.BSplines, t: Form, builder: Builder) -> Form:
    """The value at the first knot, plus each piece's polynomial of how far t has crossed it."""
    degree, breaks = mode.degree, np.unique(mode.knots)
    knots = np.pad(mode.knots, degree, mode="edge")
    splines = scipy.interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    starts, lengths = breaks[:-1], np.diff(breaks)
    crossed = affine(1 / lengths, t, -starts / lengths)
    low, high = np.zeros(len(starts)), np.ones(len(starts))
    low[0], high[-1] = -np.inf, np.inf
    ramps, weights = [], []
    for k in range(1, degree + 1):
        ramps.append(builder.units("ramp", crossed, low, high, k))
        weights.append(splines(starts, k).T * lengths**k / math.factorial(k))
    return affine(np.hstack(weights), stack(*ramps), splines(breaks[0]))


_FAMILIES: dict[type, Callable[[Any, Form, Builder], Form]] = {
    families.Gaussians: _gaussians,
    families.PeriodicGaussians: _periodic_gaussians,
    families.SoftBins: _soft_bins,
    families.Fourier: _fourier,
    families.RandomFourier: _random_fourier,
    families.Monomials: _monomials,
    families.Legendre: _legendre,
    families.BSplines: _splines,
}


def is_built_in(mode: Any) -> bool:
    """Whether a mode is of a built-in family. A subclass is not, since it may compute anything."""
    return type(mode) in _FAMILIES


def add_mode(mode: Any, inputs: Form, builder: Builder) -> Form:
    """The mode's functions of `inputs`."""
    return _FAMILIES[type(mode)](mode, inputs, builder)


def mode_domain(mode: Any) -> tuple[float, float]:
    """The range of inputs that a mode was made for. NaN if it does not tell."""
    if isinstance(mode, families.Gaussians):
        centers, widths = _bumps(mode)
        return np.min(centers - _REACH * widths), np.max(centers + _REACH * widths)
    if isinstance(mode, families.SoftBins):
        edges, reach = np.asarray(mode.edges, float), 2 * _REACH * np.asarray(mode.widths, float)
        return np.min(edges - reach), np.max(edges + reach)
    if isinstance(mode, families.BSplines):
        return mode.knots[0], mode.knots[-1]
    return mode.domain if isinstance(mode, families.Legendre) else (math.nan, math.nan)
