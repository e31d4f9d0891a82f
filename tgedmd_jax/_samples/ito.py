"""Itô's formula at one state: how a smooth map transforms the noise and the drift."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._tensor.arrays import Array
from .._tensor.compilation import compiled
from .closures import ConvertedFunction
from .sparse import Pattern

DIRECTIONS_AT_ONCE = 16  # Second derivatives are taken this many at a time, never as a Hessian.


class Noise(NamedTuple):
    """The covariance a = σσᵀ at one state, in the form that it came in.

    In the diagonal and the sparse form, all but `covariance` take a time that is linear in d.
    """

    form: Literal["diagonal", "sigma", "covariance", "sparse"]
    array: jax.Array  # (d,) variances, (d, w), (d, d), or the entries of σ that are not zero
    pattern: Pattern | None = None  # Where those entries lie, in the sparse form.

    def of(self, index: Int[Array, "q"]) -> "Noise":
        """The noise of some coordinates."""
        rows = self.array[index]
        if self.pattern is None:
            return Noise(self.form, rows[:, index] if self.form == "covariance" else rows)
        if isinstance(index, jax.core.Tracer):  # A pattern must be known when it is compiled.
            return self.through(jax.nn.one_hot(index, len(self.array), dtype=self.array.dtype))
        return Noise("sparse", rows, Pattern(self.pattern.atoms[np.asarray(index)]))

    def through(self, jacobian: Float[jax.Array, "D d"]) -> "Noise":
        """The noise J a Jᵀ after a map with the Jacobian J."""
        if self.pattern is not None:
            pulled = self.pattern.pull(self.array, jacobian.T)
            return Noise("sigma", pulled.reshape(math.prod(pulled.shape[:-1]), len(jacobian)).T)
        if self.form == "sigma":
            return Noise("sigma", jacobian @ self.array)
        flux = jacobian * self.array[None] if self.form == "diagonal" else jacobian @ self.array
        return Noise("covariance", flux @ jacobian.T)

    def flux(self, vectors: Float[jax.Array, "d n"]) -> Float[jax.Array, "d n"]:
        """The product of the covariance a with these vectors."""
        if self.pattern is not None:
            return self.pattern.push(self.array, self.pattern.pull(self.array, vectors))
        if self.form == "sigma":
            return self.array @ (self.array.T @ vectors)
        return self.array[:, None] * vectors if self.form == "diagonal" else self.array @ vectors

    def covariance(self) -> Float[jax.Array, "d *d"]:
        """The covariance a, or only its diagonal if the rest is zero."""
        if self.pattern is not None:
            return self.pattern.covariance(self.array)
        if self.form == "sigma":
            return self.array @ self.array.T
        return self.array if self.form == "diagonal" else (self.array + self.array.T) / 2

    def variances(self) -> Float[jax.Array, "d"]:
        """The diagonal of a."""
        if self.form in ("sigma", "sparse"):
            return (self.array**2).sum(axis=1)
        return self.array if self.form == "diagonal" else self.array.diagonal()

    @property
    def n_directions(self) -> int:
        return self.array.shape[1 if self.form == "sigma" else 0]

    def directions(self, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Term j of a = Σ_j u_j v_jᵀ."""
        if self.form == "sigma":
            return self.array[:, j], self.array[:, j]
        unit = jax.nn.one_hot(j, len(self.array), dtype=self.array.dtype)
        return unit, self.array[j] if self.form == "covariance" else self.flux(unit[:, None])[:, 0]


def value_and_jacobian(
    function: Callable[[jax.Array], jax.Array], x: Float[jax.Array, "d"]
) -> tuple[Float[jax.Array, "n"], Float[jax.Array, "n d"]]:
    """A function's value and Jacobian, by the cheaper of forward and reverse differentiation."""
    n = len(jax.eval_shape(function, x))
    if len(x) <= n:
        push = jax.vmap(lambda unit: jax.jvp(function, (x,), (unit,)), out_axes=(None, 1))
        return push(np.eye(len(x), dtype=x.dtype))
    value, pull = jax.vjp(function, x)
    return value, jax.vmap(pull)(np.eye(n, dtype=value.dtype))[0]


def apply_generator(
    function: Callable[[jax.Array], jax.Array],
    x: Float[jax.Array, "d"],
    noise: Noise,
    drift: Float[jax.Array, "d"],
) -> Float[jax.Array, "n"]:
    """Lf = b·∇f + ½ a:∇²f."""

    def curvature(j: jax.Array) -> jax.Array:
        u, v = noise.directions(j)
        return jax.jvp(lambda x: jax.jvp(function, (x,), (u,))[1], (x,), (v,))[1]

    terms = jnp.arange(noise.n_directions)
    if len(terms) <= DIRECTIONS_AT_ONCE:
        second = jax.vmap(curvature)(terms)
    else:
        second = jax.lax.map(jax.checkpoint(curvature), terms, batch_size=DIRECTIONS_AT_ONCE)
    return jax.jvp(function, (x,), (drift,))[1] + 0.5 * second.sum(axis=0)


class Batch(NamedTuple):
    """Rows of the samples. The optional fields are there if they exist and a pass asks for them.

    For the time-lagged estimator, `later` is the frame one lag after `x`, and `pair_shares` is the
    weight of that pair over the weight of the row. It is zero for a row that begins no pair.
    """

    x: Float[Any, "b d"]  # NumPy's until the batch is on a device.
    weights: Float[Any, "b"]
    noise: Float[Any, "b d w"] | None = None
    drift: Float[jax.Array, "b d"] | None = None
    later: Float[Any, "b d"] | None = None
    pair_shares: Float[Any, "b"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lag:
    """The time τ between the frames of a pair, and whether a pair counts in both directions."""

    time: Float[Array, ""]
    reversible: bool = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The part of the SDE that is the same for all samples. None stands for "see the row"."""

    noise: Array | ConvertedFunction | None
    drift: ConvertedFunction | None
    is_sigma: bool = dataclasses.field(metadata={"static": True})
    pattern: Pattern | None = dataclasses.field(default=None, metadata={"static": True})
    lag: Lag | None = None  # Only for paired frames, which have no noise and no drift.

    def at(
        self, row: Batch, descriptor: ConvertedFunction | None
    ) -> tuple[jax.Array, Noise, jax.Array | None]:
        """State, noise and drift of one row; those of ξ(X) where there is a descriptor ξ."""
        return self._given(row) if descriptor is None else self.through(row, descriptor)[:3]

    def _given(self, row: Batch) -> tuple[jax.Array, Noise, jax.Array | None]:
        x = row.x
        given = self.noise(x) if isinstance(self.noise, ConvertedFunction) else self.noise
        given = jnp.asarray(row.noise if given is None else given)
        if self.pattern is not None:
            noise = Noise("sparse", given, self.pattern)
        elif given.ndim == 2:
            noise = Noise("sigma" if self.is_sigma else "covariance", given)
        else:
            noise = Noise(
                "diagonal", jnp.broadcast_to(given**2 if self.is_sigma else given, len(x))
            )
        drift = row.drift if self.drift is None else self.drift(x).reshape(x.shape)
        return x, noise, drift

    def through(
        self, row: Batch, descriptor: ConvertedFunction
    ) -> tuple[jax.Array, Noise, jax.Array | None, Float[jax.Array, "D d"]]:
        """State, noise and drift of ξ(X) at one row, and the Jacobian of ξ."""
        x, noise, drift = self._given(row)

        def xi(x: jax.Array) -> jax.Array:
            return descriptor(x).reshape(-1)

        drift = None if drift is None else apply_generator(xi, x, noise, drift)
        y, jacobian = value_and_jacobian(xi, x)
        return y, noise.through(jacobian), drift, jacobian


@compiled()
def linearised_rows(
    shared: tuple[ConvertedFunction, Dynamics], batch: Batch
) -> tuple[Batch, Float[jax.Array, "b D d"] | None]:
    """The batch in the variables ξ, without its weights; and ∇ξ, if there is noise to transform."""
    descriptor, dynamics = shared

    def at(row: Batch) -> tuple[Batch, jax.Array | None]:
        if dynamics.noise is None and row.noise is None:
            y, later = (x if x is None else descriptor(x).reshape(-1) for x in (row.x, row.later))
            return Batch(y, None, later=later, pair_shares=row.pair_shares), None
        y, noise, drift, jacobian = dynamics.through(row, descriptor)
        return Batch(y, None, noise.covariance(), drift), jacobian

    return jax.vmap(at)(batch)


def projected_rows(shared: tuple[ConvertedFunction, Dynamics], batch: Batch) -> Batch:
    """The batch in the variables ξ, without its weights."""
    return linearised_rows(shared, batch)[0]
