"""`TensorBasis`, the product basis as the user defines it."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

Mode = Callable[..., Any]
Coordinates = int | tuple[int, ...]


def _coordinates(k: int, entry: Any) -> Coordinates:
    index = np.asarray(entry)
    if index.ndim > 1 or index.size == 0 or index.dtype.kind not in "iu":
        raise TypeError(
            f"`coords[{k}]` is {entry!r}. Pass an integer, or a non-empty sequence of integers."
        )
    if index.min() < 0:
        raise ValueError(f"`coords[{k}]` is {entry!r}, which is out of range. Count from 0 up.")
    return int(index) if index.ndim == 0 else tuple(index.tolist())


class TensorBasis(eqx.Module):
    """A basis of all the products of one function from each of p modes.

    A mode ψ_k is a vector of n_k functions of one or a few coordinates, such as Gaussians on a
    distance. The product Ψ = ψ₁ ⊗ … ⊗ ψ_p (the paper's section 2.5) has ∏ n_k functions and is
    never formed: `fit` picks a subspace of it. The modes' derivatives come from automatic
    differentiation.

    Args:
        modes: pure JAX callables that each return a vector: a family such as `Gaussians`, a
            lambda, or an `eqx.nn.MLP`.
        coords: the coordinates that each mode depends on. An integer passes the mode a scalar, and
            a sequence passes it a vector. Modes may share coordinates. By default mode k gets
            coordinate k.
        descriptor: a JAX function ξ from one sample to reduced variables, such as collective
            variables. The modes then depend on those variables, and `coords` indexes them.

    Attributes:
        modes: the p modes, as a tuple.
        coords: an integer or a tuple of them for each mode, or None for the default.
        descriptor: the map ξ, or None.

    Example:
        Two modes of one coordinate each, and one mode of both, give 5 · 7 · 2 functions.

        >>> basis = tg.TensorBasis(
        ...     [
        ...         tg.Fourier(2),
        ...         tg.Gaussians(np.linspace(-1, 1, 7), 0.4),
        ...         lambda y: jnp.array([1.0, y[0] * y[1]]),
        ...     ],
        ...     coords=[0, 1, [0, 1]],
        ... )
        >>> basis.coords
        (0, 1, (0, 1))

        Polynomials of the distance from the origin, whatever the number of coordinates:

        >>> radial = tg.TensorBasis([tg.Legendre(6, (0, 2))], descriptor=jnp.linalg.norm)
    """

    modes: tuple[Mode, ...]
    coords: tuple[Coordinates, ...] | None = eqx.field(static=True)
    descriptor: Callable[..., Any] | None

    def __init__(
        self,
        modes: Sequence[Mode],
        coords: Sequence[int | Sequence[int]] | None = None,
        descriptor: Callable[..., Any] | None = None,
    ) -> None:
        if callable(modes) or not hasattr(modes, "__iter__"):
            raise TypeError("`modes` must be a list of callables. Pass one mode as `[mode]`.")
        self.modes = tuple(modes)
        if not self.modes:
            raise ValueError("`modes` is empty. Pass at least one mode.")
        for k, mode in enumerate(self.modes):
            if not callable(mode):
                raise TypeError(
                    f"`modes[{k}]` is a {type(mode).__name__}, which is not callable. Pass one "
                    "function that returns a vector, such as `tg.Gaussians(centers, widths)`."
                )
        if descriptor is not None and not callable(descriptor):
            raise TypeError("`descriptor` is not callable. Pass a function of one state.")
        self.descriptor = descriptor
        if isinstance(coords, numbers.Integral):
            raise TypeError(f"`coords` needs an entry for each mode. Pass `[{coords}]`.")
        self.coords = (
            None if coords is None else tuple(_coordinates(k, c) for k, c in enumerate(coords))
        )
        if self.coords is not None and len(self.coords) != len(self.modes):
            raise ValueError(
                f"`coords` has {len(self.coords)} entries for {len(self.modes)} modes. Give each "
                "mode one entry: an integer, or a list of the coordinates that it reads."
            )
