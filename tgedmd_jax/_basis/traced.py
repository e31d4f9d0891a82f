"""A basis that is checked and traced for a number of coordinates, and its values on batches."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._samples.closures import ConvertedFunction, closure_convert
from .._samples.descriptors import USE_JAX, descriptor_width, trace_descriptor
from .._samples.ito import (
    Batch,
    Dynamics,
    Noise,
    apply_generator,
    value_and_jacobian,
)
from .._tensor.arrays import Array, on_cpu
from .._tensor.compilation import compiled, one_program
from .basis import Coordinates, TensorBasis

_SHORT_TRAIN = 8  # So many modes compile sooner as a whole than by stages that they share.


class Points(NamedTuple):
    """A batch of samples in only the D variables that the modes read, in order of first use.

    For pairs of frames, the increment Δf = f(later) − f(y) takes the place of the gradient, as if
    there were one variable. `covariance` is then the (b, 1) factor a for which ½·a·Δf² is the row's
    part of the stiffness matrix. Plain EDMD is marked by a `drift`, which is the increment of y
    times that factor.
    """

    y: Float[jax.Array, "b D"]
    weights: Float[jax.Array, "b"]
    covariance: Float[jax.Array, "b D *D"]  # (b, D) if the covariance is diagonal.
    drift: Float[jax.Array, "b D"] | None
    later: Float[jax.Array, "b D"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedMode:
    """A mode, and the distinct columns of `Points.y` from which it picks its input."""

    function: ConvertedFunction
    columns: Int[Array, "q"]
    picks: Coordinates = dataclasses.field(metadata={"static": True})

    def __call__(self, t: Float[jax.Array, "q"]) -> Float[jax.Array, "n"]:
        whole = self.picks == tuple(range(len(t)))
        return self.function(t if whole else t[np.array(self.picks)])


@compiled()
def mode_values(mode: TracedMode, y: Float[jax.Array, "b D"]) -> Float[jax.Array, "b n"]:
    """The values of the mode's functions ψ_k on a batch."""
    return jax.vmap(mode)(y[:, mode.columns])


@compiled()
def mode_jet(mode: TracedMode, points: Points) -> Float[jax.Array, "b rows n"]:
    """The mode's "jet" on a batch, which stacks its values and derivatives.

    The rows are ψ_k, then its q first derivatives or its increment over the lag, and then Lψ_k if
    the points have a drift.
    """
    if points.later is not None:
        psi = mode_values(mode, points.y)
        change = mode_values(mode, points.later) - psi
        image = [] if points.drift is None else [points.covariance * change]
        return jnp.stack([psi, change, *image], axis=1)

    def at(point: Points) -> jax.Array:
        t = point.y[mode.columns]
        value, jacobian = value_and_jacobian(mode, t)
        rows = [value[None], jacobian.T]
        if point.drift is not None:
            form = "diagonal" if point.covariance.ndim == 1 else "covariance"
            noise = Noise(form, point.covariance)
            drift = point.drift[mode.columns]
            rows.append(apply_generator(mode, t, noise.of(mode.columns), drift)[None])
        return jnp.concatenate(rows)

    return jax.vmap(at)(points)


def _select(y: jax.Array, used: tuple[int, ...]) -> jax.Array:
    return y if used == tuple(range(y.shape[-1])) else y[..., np.array(used)]


@compiled("used")
def _variables(
    descriptor: ConvertedFunction | None, used: tuple[int, ...], x: jax.Array
) -> jax.Array:
    return _select(x if descriptor is None else jax.vmap(descriptor)(x).reshape(len(x), -1), used)


@compiled("used")
def _points(
    descriptor: ConvertedFunction | None, used: tuple[int, ...], dynamics: Dynamics, batch: Batch
) -> Points:
    if dynamics.lag is not None:
        y, later = (_variables(descriptor, used, x) for x in (batch.x, batch.later))
        factor = jnp.asarray(batch.pair_shares)[:, None] / dynamics.lag.time
        drift = None if dynamics.lag.reversible else factor * (later - y)
        return Points(y, batch.weights, factor, drift, later)

    def at(row: Batch) -> Points:
        y, noise, drift = dynamics.at(row, descriptor)
        noise = noise if used == tuple(range(len(y))) else noise.of(np.array(used))
        drift = None if drift is None else _select(drift, used)
        return Points(_select(y, used), row.weights, noise.covariance(), drift)

    return jax.vmap(at)(batch)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedBasis:
    """A `TensorBasis` whose callables are traced, so that it can be passed to compiled functions.

    `used` lists the variables that the modes read, and `reads[k]` is `modes[k].columns`.
    """

    modes: tuple[TracedMode, ...]
    descriptor: ConvertedFunction | None
    dim: int = dataclasses.field(metadata={"static": True})
    used: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    reads: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of functions in each mode, (n_1, …, n_p)."""
        return tuple(mode.function.shape[0] for mode in self.modes)

    @property
    def descriptor_width(self) -> int:
        """Roughly how many numbers each sample occupies while the descriptor is differentiated."""
        return 0 if self.descriptor is None else descriptor_width(self.descriptor, self.dim)

    def program(self, kernel: Callable[..., Any]) -> Callable[..., Any]:
        """A kernel that reads this basis, as an accelerator runs it best.

        There each launch takes time, so it is one program. Its stages stay apart on a CPU, where
        some are NumPy's, and in a long train, whose modes share them.
        """
        return kernel if on_cpu() or len(self.modes) > _SHORT_TRAIN else one_program(kernel)

    def first_modes(self, count: int) -> "TracedBasis":
        """The basis without its later modes, and without the variables that only those read."""
        reads = self.reads[:count]
        used = self.used[: 1 + max(map(max, reads))]
        return TracedBasis(self.modes[:count], self.descriptor, self.dim, used, reads)

    def variables(self, x: Float[jax.Array, "b d"]) -> Float[jax.Array, "b D"]:
        if self.descriptor is None and self.used == tuple(range(self.dim)):
            return x
        return _variables(self.descriptor, self.used, x)

    def mode_values(self, x: Float[jax.Array, "b d"]) -> list[Float[jax.Array, "b _"]]:
        """The values of each mode, ψ_1, …, ψ_p, on a batch."""
        y = self.variables(x)
        return [mode_values(mode, y) for mode in self.modes]

    def points(self, dynamics: Dynamics, batch: Batch) -> Points:
        return _points(self.descriptor, self.used, dynamics, batch)


def _coordinates(basis: TensorBasis, available: int) -> tuple[Coordinates, ...]:
    source = "`x` has" if basis.descriptor is None else "`descriptor` returns"
    if basis.coords is None:
        if len(basis.modes) != available:
            raise ValueError(
                f"`basis` has {len(basis.modes)} modes, but {source} {available} coordinates. "
                "Give one mode for each, or say what each reads with `coords`. If `x` has a "
                "column for each sample, transpose it."
            )
        return tuple(range(available))
    for k, entry in enumerate(basis.coords):
        if np.max(entry) >= available:
            raise ValueError(
                f"`coords[{k}]` reads coordinate {np.max(entry)}, which is out of range: {source} "
                f"{available}. Use coordinates from 0 to {available - 1}."
            )
    return basis.coords


def trace_basis(basis: TensorBasis, dim: int) -> TracedBasis:
    """Trace `basis` for samples of `dim` coordinates, and check all its shapes."""
    if not isinstance(basis, TensorBasis):
        raise TypeError(f"`basis` is a {type(basis).__name__}. Pass `tg.TensorBasis([mode, ...])`.")
    descriptor = None
    if basis.descriptor is not None:
        descriptor = trace_descriptor(basis.descriptor, dim, "descriptor")
    coords = _coordinates(basis, dim if descriptor is None else int(np.prod(descriptor.shape)))
    column_of: dict[int, int] = {}
    modes, reads = [], []
    for k, (mode, entry) in enumerate(zip(basis.modes, coords, strict=True)):
        mend = f"{USE_JAX}. In `coords`, an integer hands it a scalar and a list a vector."
        function = closure_convert(mode, np.shape(entry), f"modes[{k}]", mend)
        if len(function.shape) != 1 or function.shape == (0,):
            found = f"shape {function.shape}" if function.shape else "a scalar"
            raise ValueError(
                f"`modes[{k}]` returns {found}. A mode returns a vector of all its functions, such "
                "as `jnp.array([1, t])`."
            )
        distinct = {c: i for i, c in enumerate(dict.fromkeys(np.atleast_1d(entry).tolist()))}
        reads.append(tuple(column_of.setdefault(c, len(column_of)) for c in distinct))
        picks = 0 if isinstance(entry, int) else tuple(distinct[c] for c in entry)
        modes.append(TracedMode(function, np.array(reads[-1], np.int32), picks))
    return TracedBasis(tuple(modes), descriptor, dim, tuple(column_of), tuple(reads))
