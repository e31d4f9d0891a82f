"""Built-in families and descriptors, by the names that the format gives them.

Those names belong to the format. If a class changes, its entry here translates.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ... import molecules
from ..._basis import families
from ..._basis.network import Network
from ..._basis.network_parts import network_from, network_parts
from .archive import Arrays


class _Kind(NamedTuple):
    cls: type
    settings: tuple[str, ...]  # Attributes that go into the description.
    arrays: tuple[str, ...] = ()  # Attributes that are stored bit for bit.
    blank: Callable[..., Any] | None = None  # Makes one with arrays of the given shapes.


def _bumps(cls: type) -> _Kind:
    def blank(constant: bool, centers: tuple[int, ...], log_widths: tuple[int, ...]) -> Any:
        return cls(np.zeros(centers), np.ones(log_widths), constant=constant)

    return _Kind(cls, ("constant",), ("centers", "log_widths"), blank)


def _soft_bins(edges: tuple[int, ...], log_widths: tuple[int, ...]) -> Any:
    return families.SoftBins(np.zeros(edges), np.ones(log_widths))


def _random_fourier(constant: bool, frequencies: tuple[int, int], phases: tuple[int]) -> Any:
    key = jax.random.key(0)
    return families.RandomFourier(phases[0], key=key, dim=frequencies[1], constant=constant)


_KINDS = {
    "Gaussians": _bumps(families.Gaussians),
    "PeriodicGaussians": _bumps(families.PeriodicGaussians),
    "SoftBins": _Kind(families.SoftBins, (), ("edges", "log_widths"), _soft_bins),
    "Fourier": _Kind(families.Fourier, ("order", "period")),
    "Monomials": _Kind(families.Monomials, ("degree",)),
    "Legendre": _Kind(families.Legendre, ("degree", "domain")),
    "BSplines": _Kind(families.BSplines, ("knots", "degree")),
    "RandomFourier": _Kind(
        families.RandomFourier, ("constant",), ("frequencies", "phases"), _random_fourier
    ),
    "Distances": _Kind(molecules.Distances, ("indices", "box")),
    "Angles": _Kind(molecules.Angles, ("indices", "box")),
    "Dihedrals": _Kind(molecules.Dihedrals, ("indices", "box")),
    "Network": _Kind(Network, ()),
}


def kind_of(function: Any) -> str | None:
    """The format's name for a built-in function, or None for a user's own or a subclass."""
    return next((name for name, kind in _KINDS.items() if type(function) is kind.cls), None)


def taken_apart(function: Any, name: str) -> tuple[dict[str, Any], Arrays]:
    if isinstance(function, Network):
        return network_parts(function)
    kind = _KINDS[name]
    settings = {field: getattr(function, field) for field in kind.settings}
    return settings, {field: np.asarray(getattr(function, field)) for field in kind.arrays}


def put_together(
    name: str, settings: dict[str, Any], arrays: Arrays, size: float = math.inf
) -> Any:
    """Rebuild a built-in function. `size` is the number of functions that a mode must have."""
    kind = _KINDS[name]
    if kind.cls is Network:
        return network_from(settings, arrays)
    settings = {field: settings[field] for field in kind.settings}
    if any(settings.get(field, 0) > size for field in ("order", "degree")):
        raise ValueError(f"{name} has a higher order than its core has functions")
    if kind.blank is None:
        return kind.cls(**settings)
    if not all(arrays[field].size and np.isfinite(arrays[field]).all() for field in kind.arrays):
        raise ValueError(f"{name} has no parameters, or some that are not finite")
    blank = kind.blank(**settings, **{field: arrays[field].shape for field in kind.arrays})
    if any(getattr(blank, field).shape != arrays[field].shape for field in kind.arrays):
        raise ValueError(f"the parameters of {name} differ in shape")
    values = [jnp.asarray(arrays[field]) for field in kind.arrays]
    return eqx.tree_at(lambda made: [getattr(made, field) for field in kind.arrays], blank, values)
