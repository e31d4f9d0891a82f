"""Slow variables as sums of functions of one coordinate each.

With the coordinates themselves as those functions, this is TICA with a ridge. With a few smooth
steps of each coordinate as well, a variable can be flat on the states.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._basis.network import Network, Ridges
from ..._execution.stream import HostStream, Pass
from ..._samples.ito import Batch, Dynamics
from ..._samples.samples import Samples, noise_width, shared_dynamics
from ..._tensor.arrays import Array, threads_for, working_dtype
from ..._tensor.compilation import compiled
from ..._tensor.symmetric import mirror_upper, quadratic_form
from ..._validation.forms import Forms, slowest_functions
from ..settings import MOST_COORDINATES, MOST_LOCAL_FUNCTIONS, N_BINS, N_FOLDS
from ..splits import ALL, Splits
from ..trial import Trial
from .bins import bin_edges


class _Terms(eqx.Module):
    """The functions that are summed: 1, the network's inputs, and n steps for each coordinate.

    A step is tanh(w₀ + w₁u + w₂v), where u is the standardised coordinate or its cosine, and v is
    zero or its sine. `projection` replaces too many inputs by their principal components.
    """

    inputs: Network
    steps: Float[Array, "3 n d"]
    projection: Float[Array, "inputs p"] | None

    def __call__(self, x: Float[jax.Array, "d"]) -> Float[jax.Array, "q"]:
        z, d = self.inputs.inputs(x), len(x)
        if self.projection is not None:
            return jnp.concatenate([z[:1], z[1:] @ self.projection])
        sines = jnp.zeros_like(x).at[np.flatnonzero(self.inputs.periods)].set(z[1 + d :])
        phases = self.steps[0] + self.steps[1] * z[None, 1 : 1 + d] + self.steps[2] * sines[None]
        return jnp.concatenate([z, jnp.tanh(phases).ravel()])

    @property
    def owners(self) -> np.ndarray:
        """The coordinate that each function depends on."""
        columns = np.arange(self.steps.shape[2])
        angles = np.flatnonzero(self.inputs.periods)
        return np.r_[0, columns, angles, np.tile(columns, self.steps.shape[1])].astype(int)

    def network(self, sums: Float[np.ndarray, "q k"]) -> Network:
        """These sums of the linear functions, or of all."""
        n_inputs, (_, n, d) = len(self.inputs.readout), self.steps.shape
        if self.projection is not None:
            sums = np.vstack([sums[:1], self.projection @ sums[1:]])
        layers = ()
        if len(sums) > n_inputs:
            weights, units = np.zeros((n_inputs, n, d)), np.asarray(self.steps)
            angles, columns = np.flatnonzero(self.inputs.periods), np.arange(d)
            weights[0], weights[1 + columns, :, columns] = units[0], units[1].T
            weights[1 + d + np.arange(len(angles)), :, angles] = units[2].T[angles]
            layers = (Ridges(weights.reshape(n_inputs, -1)),)
        own = self.inputs
        return _placed(Network(own.columns, own.periods, own.origins, own.scales, layers, sums))


def _placed(tree: Any) -> Any:
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array, working_dtype())), tree)


def _terms_for(samples: Samples) -> _Terms:
    x, d = np.asarray(samples[:: -(-len(samples) // 2**14)].x, float), samples.dim
    periods = np.array([period or 0.0 for period in samples.periods])
    origins, spreads = x.mean(axis=0), x.std(axis=0)
    scales = np.where(spreads > 1e-12 * np.abs(origins), spreads, 1 + np.abs(origins))
    n_inputs = 1 + d + np.count_nonzero(periods)
    blank = np.zeros((n_inputs, 1))
    inputs = Network(tuple(range(d)), tuple(periods.tolist()), origins, scales, (), blank)
    n = min(N_BINS, MOST_LOCAL_FUNCTIONS // d)
    steps = np.zeros((3, n * (n > 2), d))
    for j in range(d if n > 2 else 0):
        if periods[j]:  # Bumps about as wide as their spacing.
            centres, sharpness = 2 * np.pi * np.arange(n) / n, 1 / (1 - np.cos(2 * np.pi / n))
            steps[:, :, j] = -np.ones(n), np.cos(centres), np.sin(centres)
            steps[:, :, j] *= sharpness
            steps[0, :, j] += 0.5
        else:
            edges, spacing = bin_edges((x[:, j] - origins[j]) / scales[j], n + 1)
            steps[:2, :, j] = -1.5 * edges / spacing, np.full(n, 1.5 / spacing)
    terms = _placed(_Terms(inputs, steps, None))
    if d <= MOST_COORDINATES:
        return terms
    rows = np.asarray(jax.vmap(terms)(x[:: -(-len(x) // MOST_COORDINATES)]), float)[:, 1:]
    variances, vectors = scipy.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(variances > 1e-9 * variances[-1])[-MOST_COORDINATES // 2 :]
    directions = rows.T @ vectors[:, kept] / np.sqrt(variances[kept])
    return _placed(_Terms(inputs, steps, directions))


@compiled()
def _kernel(shared: tuple[_Terms, Dynamics], batch: Batch, _: None) -> Any:
    terms, dynamics = shared
    weights = batch.weights[:, None]
    if True:
        values = jax.vmap(terms)(batch.x)
        changes = jax.vmap(terms)(batch.later) - values
        metric = weights * jnp.asarray(batch.pair_shares)[:, None] / (2 * dynamics.lag.time)
        stiffness = quadratic_form(changes[:, None], metric)
    return (quadratic_form(values[:, None], weights), stiffness), None


class Sums:
    """The forms of the functions on each fold, from which any of the sums follow without a pass."""

    def __init__(self, splits: Splits, count: int) -> None:
        self._terms, self._count = _terms_for(splits.samples), count
        projection = self._terms.projection
        self._size = len(self._terms.owners) if projection is None else 1 + projection.shape[1]
        self._n_linear = self._size - self._terms.steps[0].size
        folds = [splits.share(k) * self._forms(splits.held_out(k)) for k in range(N_FOLDS)]
        self._folds = Forms(*np.stack(folds, axis=1))
        self._whole = self._folds.total()

    def _forms(self, samples: Samples) -> Float[np.ndarray, "2 q q"]:
        shared, width = (
            (self._terms, shared_dynamics(samples)),
            noise_width(samples) + 4 * self._size,
        )
        sums = HostStream(samples).reduce(Pass("sums", _kernel, shared, width, dynamics=True))[0]
        return np.array([mirror_upper(np.asarray(each, float)) for each in sums])

    @property
    def kinds(self) -> dict[str, int]:
        """The name of each kind of sum, and how many of the functions it uses."""
        local = {"sums of local functions": self._size} if self._size > self._n_linear else {}
        return {"linear combinations": self._n_linear} | local

    def _coefficients(self, size: int, ridge: float, fold: int) -> Float[np.ndarray, "size k"]:
        """The constant and the slowest sums of the first `size` functions, without this fold."""
        mass, energy = (
            whole[:size, :size] - (0 if fold == ALL else parts[fold, :size, :size])
            for whole, parts in zip(self._whole, self._folds, strict=True)
        )
        forms = Forms(mass / mass[0, 0], energy / mass[0, 0])
        with threads_for(size):
            return slowest_functions(forms, ridge * np.diag(np.arange(size) > 0), 1 + self._count)

    def trial(self, kind: str, ridge: float) -> Trial[Network]:
        """The slowest sums of this kind. The ridge is charged for each squared coefficient."""
        size = self.kinds[kind]
        solve = functools.cache(functools.partial(self._coefficients, size, ridge))
        count = min(solve(fold).shape[1] for fold in range(N_FOLDS))
        if count < 2:
            raise ValueError("No coordinate of `samples` varies. Pass coordinates that move.")
        found = np.stack([solve(fold)[:, :count] for fold in range(N_FOLDS)])
        whole, folds = (
            Forms(*(a[..., :size, :size] for a in each)) for each in (self._whole, self._folds)
        )
        held_out, side_by_side = folds.of(found), np.hstack(list(found))
        training = Forms(*np.subtract(whole.of(found), held_out))

        def fitted(fold: int) -> Network:
            return self._terms.network(solve(fold)[:, 1:count])

        return Trial.of(
            kind, fitted, training, held_out, side_by_side.T @ whole.mass @ side_by_side
        )
