"""The descriptor that `autofit` learns. Each layer appends its outputs to the variables so far."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from .._samples.closures import BuiltIn
from .._tensor.arrays import Array, full_precision

KERNEL_POWER = 16
KERNEL_FLOOR = 1e-18  # Added to the sum of a group's kernels. Its square is normal in float32.

_OfCells = Callable[[Any, jax.Array], jax.Array]


class Ridges(eqx.Module):
    """A dense layer: tanh(z·weights), where z holds the inputs and all earlier outputs."""

    weights: Float[Array, "variables n"]

    def __call__(self, z: Float[jax.Array, "variables"]) -> Float[jax.Array, "n"]:
        return jnp.tanh(z @ self.weights)


class Steps(eqx.Module):
    """A layer of g groups. Each gives o sums of n smooth steps of a variable, or bumps of an angle.

    A group reads the pair (u, v) = z·weights[:, group]: a variable and zero, or an angle's cosine
    and sine. Its unit is tanh(units[0] + units[1]·u + units[2]·v).
    """

    weights: Float[Array, "variables g 2"]
    units: Float[Array, "3 g n"]
    coefficients: Float[Array, "g n o"]

    def __call__(self, z: Float[jax.Array, "variables"]) -> Float[jax.Array, "g*o"]:
        return self.of_pairs(jnp.tensordot(z, self.weights, 1))

    def of_pairs(self, pairs: Float[jax.Array, "g 2"]) -> Float[jax.Array, "g*o"]:
        """The outputs for these (u, v)."""
        return _step_sums((self.units, self.coefficients), pairs).reshape(-1)


class Products(eqx.Module):
    """A layer that gives the products of n pairs of linear functions of the variables z so far."""

    weights: Float[Array, "variables n 2"]

    def __call__(self, z: Float[jax.Array, "variables"]) -> Float[jax.Array, "n"]:
        factors = jnp.tensordot(z, self.weights, 1)
        return factors[:, 0] * factors[:, 1]


def _kernels(y: Array, centers: Array, widths: Array, heights: Array) -> tuple[Any, list[Any]]:
    """The kernels before normalisation, and their derivatives in each of the k variables."""
    scale = 1 / (2 * KERNEL_POWER * widths**2)
    offsets = [y[..., j, None] - centers[..., j] for j in range(y.shape[-1])]
    base = 1 / (1 + scale * sum(offset**2 for offset in offsets))
    kernels = heights * (((base**2) ** 2) ** 2) ** 2
    factor = -2 * KERNEL_POWER * scale * base * kernels
    return kernels, [factor * offset for offset in offsets]


class Cells(eqx.Module):
    """A layer of g groups. Each gives o sums of n normalised kernels of y = z·weights[:, group].

    The kernel h·(1 + |y − c|²/(32w²))⁻¹⁶ is a Gaussian near its centre. Its tails do not underflow,
    so the functions stay smooth away from the centres. The normalised kernels sum to one, so their
    sums can be exactly flat on a metastable state.

    A height is 1, or 0 for a kernel that only pads its group. The class name is part of the format
    of saved models.
    """

    weights: Float[Array, "variables g k"]
    centers: Float[Array, "g n k"]
    widths: Float[Array, "g n"]
    heights: Float[Array, "g n"]
    coefficients: Float[Array, "g n o"]

    def __call__(self, z: Float[jax.Array, "variables"]) -> Float[jax.Array, "g*o"]:
        shape = (self.centers, self.widths, self.heights, self.coefficients)
        return _cell_sums(shape, jnp.tensordot(z, self.weights, 1)).reshape(-1)


def _with_derivative(function: _OfCells, derivative: _OfCells) -> _OfCells:
    """Give `function` a custom derivative in y, which uses each group's own small Jacobian.

    Automatic differentiation would carry every kernel along for every direction, of which there may
    be a hundred.
    """
    wrapped = jax.custom_jvp(function)

    @full_precision
    def rule(primals: Any, tangents: Any) -> Any:
        (shape, y), (change, dy) = primals, jax.tree.map(_zeros_if_symbolic, tangents)
        tangent = jnp.einsum("gk...,gk->g...", derivative(shape, y), dy)
        if not all(isinstance(each, SymbolicZero) for each in tangents[0]):
            tangent += jax.jvp(lambda shape: function(shape, y), (shape,), (change,))[1]
        return wrapped(shape, y), tangent

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _zeros_if_symbolic(tangent: Any) -> Any:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    like: Any = tangent.aval
    return jnp.zeros(like.shape, like.dtype)


def _quotient(shape: Any, y: Float[jax.Array, "g k"]) -> tuple[jax.Array, jax.Array]:
    """The normalised sums and their gradients. Normalising each kernel would cost more."""
    *layout, coefficients = shape
    kernels, slopes = _kernels(y, *layout)
    columns = jnp.pad(coefficients, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    # One product for each row: gathering the rows first would take as long as making them.
    sums, *slopes = (each[:, None] @ columns for each in (kernels, *slopes))
    slopes = jnp.hstack(slopes)
    total = sums[..., -1:] + KERNEL_FLOOR
    values = sums[..., :-1] / total
    return values[:, 0], (slopes[..., :-1] - values * slopes[..., -1:]) / total


def _values(shape: Any, y: Float[jax.Array, "g k"]) -> Float[jax.Array, "g o"]:
    return _quotient(shape, y)[0]


def _slopes(shape: Any, y: Float[jax.Array, "g k"]) -> Float[jax.Array, "g k o"]:
    return _quotient(shape, y)[1]


def _curvatures(shape: Any, y: Float[jax.Array, "g k"]) -> Float[jax.Array, "g k k o"]:
    moved = jax.jacfwd(lambda shift: _slopes(shape, y + shift[None]))(jnp.zeros_like(y[0]))
    return jnp.moveaxis(moved, -1, 1)


_cell_sums = _with_derivative(_values, _with_derivative(_slopes, _curvatures))


def _steps(shape: Any, y: Float[jax.Array, "g 2"]) -> Float[jax.Array, "g n"]:
    # A matrix product for each group leaves them in the order in which the next product reads them.
    pairs = jnp.pad(y, ((0, 0), (1, 0)), constant_values=1)
    return jnp.tanh(jnp.einsum("kgn,gk->gn", shape[0], pairs))


def _step_values(shape: Any, y: Float[jax.Array, "g 2"]) -> Float[jax.Array, "g o"]:
    return jnp.einsum("gn,gno->go", _steps(shape, y), shape[1])


def _step_slopes(shape: Any, y: Float[jax.Array, "g 2"]) -> Float[jax.Array, "g 2 o"]:
    (g, n, o), units = shape[1].shape, jnp.moveaxis(shape[0][1:], 0, 2)
    coefficients = (units[..., None] * shape[1][:, :, None]).reshape(g, n, 2 * o)
    return jnp.einsum("gn,gnp->gp", 1 - _steps(shape, y) ** 2, coefficients).reshape(g, 2, o)


_step_sums = _with_derivative(_step_values, _step_slopes)

Layer = Ridges | Steps | Products | Cells


class Network(BuiltIn):
    """The map from a sample to the slow variables that `autofit` has learned.

    It is the descriptor of `estimate.model.basis`. Call it with one point x, to get ξ(x) =
    z·readout, where z holds the `inputs` and then the outputs of each layer in turn. It is a
    pytree, so `learn` and `jax.grad` can change its arrays.

    Attributes:
        columns: the indices of the c coordinates of x that the network uses.
        periods: the period of each of those coordinates, or 0 if it has none.
        origins, scales: the shift and the scale that standardise each non-periodic coordinate.
        layers: the layers, each of which appends its outputs to z.
        readout: the matrix that turns z into the variables.

    Example:
        >>> x = np.random.default_rng(0).normal(size=2000)
        >>> variables = tg.autofit(tg.Samples(x, covariance=2), n_eigen=2).model.basis.descriptor
        >>> isinstance(variables, tg.Network), variables(np.zeros(1)).shape
        (True, (1,))
    """

    columns: tuple[int, ...] = eqx.field(static=True)
    periods: tuple[float, ...] = eqx.field(static=True)
    origins: Float[Array, "c"]
    scales: Float[Array, "c"]
    layers: tuple[Layer, ...]
    readout: Float[Array, "variables k"]

    @property
    def width(self) -> int:
        """Roughly how many numbers each sample occupies while the network is differentiated."""
        cells = [layer.centers for layer in self.layers if isinstance(layer, Cells)]
        steps = sum(layer.units.size for layer in self.layers if isinstance(layer, Steps))
        return (
            self.readout.size + steps + sum(each.size + math.prod(each.shape[:2]) for each in cells)
        )

    def inputs(self, x: Float[jax.Array, "d"]) -> Float[jax.Array, "_"]:
        """The network's inputs at one point x.

        They are 1; then for each column (x − origin)/scale, or the cosine of its phase if it is
        periodic; and then the sines of the periodic columns.
        """
        x, periodic = x[np.array(self.columns)], np.array(self.periods) > 0
        plain = (x - self.origins) / self.scales
        if not periodic.any():
            return jnp.concatenate([jnp.ones(1, x.dtype), plain])
        phases = x * np.array([2 * math.pi / p if p else 0 for p in self.periods], x.dtype)
        first, sines = jnp.where(periodic, jnp.cos(phases), plain), jnp.sin(phases[periodic])
        return jnp.concatenate([jnp.ones(1, x.dtype), first, sines])

    @full_precision
    def hidden(self, x: Float[jax.Array, "d"]) -> Float[jax.Array, "variables"]:
        """The vector z at one point x: the `inputs`, and then the outputs of each layer."""
        z = self.inputs(jnp.asarray(x))
        for layer in self.layers:
            z = jnp.concatenate([z, layer(z)])
        return z

    @full_precision
    def __call__(self, x: Float[jax.Array, "d"]) -> Float[jax.Array, "k"]:
        return self.hidden(x) @ self.readout
