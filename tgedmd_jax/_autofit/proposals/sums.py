"""Slow variables as sums of terms that each depend on one coordinate, or on one direction.

With the coordinates themselves as the terms, this is TICA with a ridge. With local functions of
each as well, a variable can be flat on the states.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from ..._basis.network import Network, Steps
from ..._execution.resident import ResidentStream
from ..._execution.stream import Pass
from ..._preprocess.features import frequencies
from ..._samples.batches import host_batches
from ..._samples.fields import sample_columns, shared_dynamics
from ..._samples.ito import Batch, Dynamics
from ..._samples.samples import Samples
from ..._tensor.arrays import Array, placed, threads_for
from ..._tensor.compilation import compiled
from ..._tensor.symmetric import mirror_upper, quadratic_form
from ..._validation.forms import Forms, slowest_functions
from ..settings import (
    MOST_COORDINATES,
    MOST_LOCAL_FUNCTIONS,
    MOST_MARGINALS,
    N_BINS,
    N_FOLDS,
)
from ..smoothing import covariance_at, lines
from ..splits import ALL, Splits
from ..trial import Trial
from .marginals import marginals
from .steps import (
    axis_of,
    few_rows,
    line_weights,
    ranges,
    standard_inputs,
    with_readout,
    with_steps,
)


class Terms(NamedTuple):
    """The terms are the network's inputs, and the outputs of its `Steps` if it has that layer.

    Attributes:
        lines: the combination of coordinates that each group of steps reads, for the generator.
        projection: replaces too many inputs by their principal components.
        floors: the Dirichlet form of each local function under its smoothed measure.
    """

    network: Network
    lines: Float[Array, "g d"] | None = None
    projection: Float[Array, "inputs p"] | None = None
    floors: Float[Array, "g*o"] | None = None

    def __call__(self, x: Any) -> Float[jax.Array, "q"]:
        z = self.network.hidden(x)
        return z if self.projection is None else jnp.concatenate([z[:1], z[1:] @ self.projection])

    def with_slopes(self, x: Float[jax.Array, "d"]) -> tuple[jax.Array, jax.Array]:
        """The terms, and the derivative of each in the variable that owns it."""
        values, slopes = jax.jvp(self.network.inputs, (x,), (jnp.ones_like(x),))
        for layer in self.network.layers:
            assert isinstance(layer, Steps) and self.lines is not None
            pairs = jnp.tensordot(values, layer.weights, 1)
            turns = self.lines @ frequencies(self.network.periods).astype(x.dtype)
            along = jnp.where(turns == 0, 1, -turns * pairs[:, 1])
            tangents = jnp.stack([along, turns * pairs[:, 0]], axis=1)
            steps, changes = jax.jvp(layer.of_pairs, (pairs,), (tangents,))
            values, slopes = jnp.concatenate([values, steps]), jnp.concatenate([slopes, changes])
        return values, slopes

    def gradients(self, slopes: Float[jax.Array, "... q"]) -> Float[jax.Array, "... d"]:
        """The gradient of a sum of terms that have these slopes."""
        assert self.lines is not None
        d, angles = len(self.network.columns), np.flatnonzero(self.network.periods)
        _, own, sines, steps = jnp.split(slopes, [1, 1 + d, self.n_linear], axis=-1)
        own = own + sines if len(angles) == d else own.at[..., angles].add(sines)
        lines = self.lines.astype(slopes.dtype)
        return own + steps.reshape(*steps.shape[:-1], len(lines), -1).sum(axis=-1) @ lines

    @property
    def size(self) -> int:
        return (
            len(self.network.readout) if self.projection is None else 1 + self.projection.shape[1]
        )

    @property
    def n_linear(self) -> int:
        return len(self.network.layers[0].weights) if self.network.layers else self.size

    @property
    def owners(self) -> Int[np.ndarray, "q"]:
        """Which of the coordinates and then of the `lines` each term depends on."""
        d, g = len(self.network.columns), 0 if self.lines is None else len(self.lines)
        groups = (d + np.arange(g)).repeat((self.size - self.n_linear) // max(1, g))
        return np.r_[0, :d, np.flatnonzero(self.network.periods), groups].astype(int)

    def reading(self, coordinates: Bool[np.ndarray, "d"]) -> Int[np.ndarray, "size"]:
        """The constant, and the terms that depend only on these coordinates."""
        within = np.r_[coordinates, ~np.asarray(self.lines)[:, ~coordinates].any(axis=1)]
        return np.flatnonzero(within[self.owners] | (np.arange(self.size) == 0))

    def summed(self, sums: Float[np.ndarray, "q k"]) -> Network:
        """The network of these sums of the linear terms, or of all."""
        if self.projection is not None:
            sums = np.vstack([sums[:1], np.asarray(self.projection) @ sums[1:]])
        layers = self.network.layers if len(sums) == len(self.network.readout) else ()
        return with_readout(dataclasses.replace(self.network, layers=layers), sums)


def linear_terms(samples: Samples) -> Terms:
    """The coordinates, or beyond `MOST_COORDINATES` their leading principal components."""
    x = few_rows(samples)
    terms = Terms(placed(standard_inputs(x, samples.periods)), placed(np.zeros((0, samples.dim))))
    if samples.dim <= MOST_COORDINATES:
        return terms
    rows = np.asarray(jax.vmap(terms)(x[:: -(-len(x) // MOST_COORDINATES)]), float)[:, 1:]
    variances, vectors = scipy.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[-MOST_COORDINATES // 2 :]
    return terms._replace(projection=placed(rows.T @ vectors[:, kept] / np.sqrt(variances[kept])))


def coarse_terms(samples: Samples) -> Terms:
    """A few steps of every coordinate. Pairs of frames need no more: they do not see a barrier."""
    terms, n = linear_terms(samples), min(N_BINS, MOST_LOCAL_FUNCTIONS // samples.dim)
    if n < 3:
        return terms
    x = few_rows(samples)
    columns = zip(ranges(x, len(x)), samples.periods, strict=True)
    axes = [axis_of(y, n, period) for y, period in columns]
    weights = line_weights(terms.network, np.eye(samples.dim))
    each_step = np.tile(np.eye(1 + n, n, -1), (samples.dim, 1, 1))
    return Terms(with_steps(terms.network, weights, axes, each_step))


def fine_terms(splits: Splits, directions: Float[np.ndarray, "p d"], count: int) -> Terms:
    """The `count` slowest functions of each of the slowest coordinates and directions."""
    samples = splits.few
    found, inputs = marginals(splits, directions, count), linear_terms(samples).network
    every, chosen = np.vstack([np.eye(samples.dim), directions]), []
    with np.errstate(invalid="ignore"):  # A constant coordinate is like no other.
        alike = np.abs(np.corrcoef(every @ few_rows(samples, 2**11).T)) > 0.9
    # A direction earns local functions if they gain on it, and no slower variable is much the same.
    for k in np.argsort(found.rates[:, 0], kind="stable"):
        if k < samples.dim or (found.gains[k] > 1.2 and not alike[k, chosen].any()):
            chosen.append(k)
    chosen = chosen[:MOST_MARGINALS]
    own = every[chosen]
    axes, coefficients = [found.axes[k] for k in chosen], found.coefficients[chosen]
    network = with_steps(inputs, line_weights(inputs, own), axes, coefficients)
    floors = np.nan_to_num(found.rates[chosen], posinf=0).ravel()
    return Terms(network, placed(own), floors=placed(floors))


@compiled()
def _kernel(shared: tuple[Terms, Dynamics], batch: Batch, _: None) -> Any:
    terms, dynamics = shared
    weights = batch.weights[:, None]
    if dynamics.lag is None:
        assert terms.lines is not None
        values, slopes = jax.vmap(terms.with_slopes)(batch.x)
        variances = lines(dynamics, batch, terms.lines)[1][:, terms.owners]
        changes = slopes * jnp.sqrt(variances.clip(0))
    else:
        values = jax.vmap(terms)(batch.x)
        scales = jnp.sqrt(jnp.asarray(batch.pair_shares)[:, None] / dynamics.lag.time)
        changes = (jax.vmap(terms)(batch.later) - values) * scales
    return tuple(quadratic_form(rows[:, None], weights) for rows in (values, changes)), None


@compiled()
def _mean_covariance(dynamics: Dynamics, batch: Batch) -> jax.Array:
    def add(total: jax.Array, row: Batch) -> Any:
        return total + covariance_at(dynamics, row), None

    return jax.lax.scan(add, jnp.zeros((batch.x.shape[1],) * 2), batch)[0] / len(batch.x)


def mean_covariance(samples: Samples) -> Float[np.ndarray, "d d"]:
    """The mean of a over a few evenly spaced samples."""
    batch = next(host_batches(sample_columns(samples[:: -(-len(samples) // 64)]), 64))
    return np.asarray(_mean_covariance(shared_dynamics(samples), batch), float)


def _noise_correlation(samples: Samples, terms: Terms) -> Float[np.ndarray, "q q"]:
    """Taking it as the same at all samples makes the Dirichlet form one product of matrices."""
    noise, lines = mean_covariance(samples), np.asarray(terms.lines, float)
    covariance = np.block([[noise, noise @ lines.T], [lines @ noise, lines @ noise @ lines.T]])
    norms = np.sqrt(covariance.diagonal().clip(1e-300))
    return (covariance / np.outer(norms, norms))[np.ix_(terms.owners, terms.owners)]


class Sums:
    """The forms of the terms on each fold, from which any of the sums follow without a pass."""

    def __init__(self, splits: Splits, terms: Terms) -> None:
        self.terms, samples = terms, splits.few
        parts = [splits.share(k) * self._sums(splits.held_out(k)) for k in range(N_FOLDS)]
        folds = np.stack(parts, axis=1)
        folds[1] *= _noise_correlation(samples, terms) / 2 if samples.has_noise else 1 / 2
        self._folds = Forms(*folds)
        self.forms = self._folds.total()
        self._lacking = np.zeros(terms.size)
        if terms.floors is not None:
            own = self.forms.energy.diagonal()[terms.n_linear :]
            self._lacking[terms.n_linear :] = (np.asarray(terms.floors) - own).clip(0)

    def _sums(self, rows: ResidentStream) -> Float[np.ndarray, "2 q q"]:
        shared = (self.terms, shared_dynamics(rows.samples))
        sums = rows.reduce(Pass("sums", _kernel, shared, 0, dynamics=True))[0]
        return np.array([mirror_upper(np.asarray(each, float)) for each in sums])

    def slowest(
        self, used: Int[np.ndarray, "size"], count: int, ridge: float, fold: int = ALL
    ) -> Float[np.ndarray, "q k"]:
        """The constant and the `count` slowest sums of the `used` terms, without this fold."""
        block = (slice(len(used)),) * 2 if used[-1] + 1 == len(used) else np.ix_(used, used)
        mass, energy = (
            whole[block] - (0 if fold == ALL else parts[fold][block])
            for whole, parts in zip(self.forms, self._folds, strict=True)
        )
        # The penalty is charged as if the other folds held all the weight.
        penalty = mass[0, 0] * np.diag(ridge * (used > 0) + self._lacking[used])
        with threads_for(len(used)):
            found = slowest_functions(Forms(mass, energy), penalty, 1 + count)
        coefficients = np.zeros((self.terms.size, found.shape[1]))
        coefficients[used] = found * np.sqrt(mass[0, 0])
        return coefficients

    def trial(
        self, name: str, size: int, count: int, ridge: float
    ) -> Trial[Callable[[int], Network]]:
        """The `slowest` sums. The ridge is charged for each squared coefficient."""
        used = np.arange(size)
        solve = functools.cache(lambda fold: self.slowest(used, count, ridge, fold)[:size])
        kept = min(solve(fold).shape[1] for fold in range(N_FOLDS))
        if kept < 2:
            raise ValueError("`samples` has no slow function. Check that the coordinates vary.")
        found = np.stack([solve(fold)[:, :kept] for fold in range(N_FOLDS)])
        whole, folds = self.forms.leading(size), self._folds.leading(size)
        held_out, side_by_side = folds.of(found), np.hstack(list(found))
        training = Forms(*np.subtract(whole.of(found), held_out))

        def fitted(fold: int) -> Network:
            return self.terms.summed(solve(fold)[:, 1:kept])

        overlaps = side_by_side.T @ whole.mass @ side_by_side
        return Trial.of(name, fitted, training, held_out, overlaps)
