"""A potential in one or two dimensions on a grid: its spectrum, and independent samples from it."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

# exp(−36) is the rounding error of float64, so higher energies carry no probability.
NEGLIGIBLE = 36.0
_BINS = {1: 2048, 2: 192}
_MAX_EIGENVALUES = 100


class Landscape(NamedTuple):
    """A potential, and a box `bounds` around all points up to `ceiling` above its minimum."""

    energy: Callable[[Float[Array, " k"]], Float[Array, ""]]
    bounds: Sequence[tuple[float, float]]
    ceiling: float

    @property
    def dim(self) -> int:
        return len(self.bounds)


class _Grid(NamedTuple):
    """The potential at every half step: odd indices are centres of bins, and even ones faces."""

    energy: np.ndarray
    corner: np.ndarray
    step: np.ndarray


def dirichlet_eigenvalues(landscape: Landscape, n: int) -> Float[np.ndarray, " n"]:
    """The first `n` eigenvalues of L = Δ − ∇V·∇.

    They are the stationary values of −∫|∇f|² exp(−V) / ∫f² exp(−V). Finite volumes miss them by
    O(h²), which two grids extrapolate away.
    """
    if n > _MAX_EIGENVALUES:
        raise ValueError(f"The grid resolves {_MAX_EIGENVALUES} eigenvalues, not {n}. Lower `n`.")
    fine = _tabulate(landscape)
    every_other = (slice(None, None, 2),) * landscape.dim
    coarse = _Grid(fine.energy[every_other], fine.corner, 2 * fine.step)
    rough, smooth = (_finite_volumes(grid, landscape.ceiling, n) for grid in (coarse, fine))
    values = (4 * smooth - rough) / 3
    rounding = np.finfo(float).eps * np.sum(4 / fine.step**2)
    if n > 1 and -values[1] < 100 * rounding:
        warnings.warn(
            "The barrier is so high that the slowest eigenvalue is lost in rounding. Lower it.",
            stacklevel=3,
        )
    # The constant is an exact eigenfunction on every grid.
    values[0] = 0.0
    return -np.sort(np.abs(values)) + 0.0


def rejection_sample(landscape: Landscape, key: PRNGKeyArray, m: int) -> Float[Array, "m k"]:
    """Draw independent points from exp(−V), with an envelope that is constant on each bin."""
    grid, k = _tabulate(landscape), landscape.dim
    windows = np.lib.stride_tricks.sliding_window_view(grid.energy, (3,) * k)
    # Between the tabulated points V dips by about h²V″/32, far less than this margin.
    floor = windows[(slice(None, None, 2),) * k].min(axis=tuple(range(k, 2 * k))) - 0.2
    mass = np.exp(floor.min() - floor).ravel()
    cumulative = jnp.asarray(np.cumsum(mass) / mass.sum())
    floors, corner, step = map(jnp.asarray, (floor.ravel(), grid.corner[None], grid.step[None]))

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, points, done = state
        uniform = jax.random.uniform(jax.random.fold_in(key, attempt), (m, k + 2))
        chosen = jnp.searchsorted(cumulative, uniform[:, k], side="right")
        position = jnp.stack(jnp.unravel_index(chosen, floor.shape), axis=1) + uniform[:, :k]
        proposal = corner + step * position
        accept = uniform[:, k + 1] < jnp.exp(floors[chosen] - jax.vmap(landscape.energy)(proposal))
        return attempt + 1, jnp.where(done[:, None], points, proposal), done | accept

    start = (jnp.uint32(0), jnp.zeros((m, k)), jnp.zeros(m, dtype=bool))
    return jax.lax.while_loop(lambda state: ~state[2].all(), propose, start)[1]


def _tabulate(landscape: Landscape) -> _Grid:
    """The energies on the smallest box around the points that lie below the ceiling."""
    bins = _BINS[landscape.dim]
    evaluate = jax.jit(jax.vmap(landscape.energy))

    def on(bounds: Sequence[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
        axes = [np.linspace(lower, upper, 2 * bins + 1) for lower, upper in bounds]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        # The table is a constant of the system, even while a sampler is being traced.
        with jax.core.eval_context():
            energy = np.asarray(evaluate(points.reshape(-1, landscape.dim)), dtype=np.float64)
        return points, energy.reshape(points.shape[:-1])

    points, energy = on(landscape.bounds)
    inside = points[energy < energy.min() + landscape.ceiling]
    lower, upper = inside.min(axis=0), inside.max(axis=0)
    return _Grid(on(list(zip(lower, upper, strict=True)))[1], lower, (upper - lower) / bins)


def _finite_volumes(grid: _Grid, ceiling: float, n: int) -> Float[np.ndarray, " n"]:
    k = len(grid.step)
    centre = grid.energy[(slice(1, None, 2),) * k]
    index = np.arange(centre.size).reshape(centre.shape)
    centre, top = centre.ravel(), centre.min() + ceiling

    edges = []
    for axis in range(k):
        faces = tuple(slice(2, -1, 2) if a == axis else slice(1, None, 2) for a in range(k))
        face = grid.energy[faces].ravel()
        left, right = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
        # Taking V on the face itself is what closes an infinite wall.
        passable = np.maximum.reduce([face, centre[left], centre[right]]) < top
        log_conductance = -face[passable] - 2 * np.log(grid.step[axis])
        edges.append((left[passable], right[passable], log_conductance))
    left, right, log_conductance = map(np.concatenate, zip(*edges, strict=True))

    # Scaling each bin by the root of its mass makes the eigenproblem symmetric.
    coupling = np.exp(log_conductance + (centre[left] + centre[right]) / 2)
    upper = scipy.sparse.csr_array((coupling, (left, right)), shape=(centre.size,) * 2)
    outflow = sum(
        np.bincount(side, np.exp(log_conductance + centre[side]), centre.size)
        for side in (left, right)
    )
    # A bin that the ceiling cuts off would pass for a second stationary state.
    _, component = scipy.sparse.csgraph.connected_components(upper, directed=False)
    kept = np.flatnonzero(component == component[centre.argmin()])
    generator = (upper + upper.T - scipy.sparse.diags_array(outflow)).tocsr()[kept][:, kept]
    # This ordering suits a symmetric matrix, and halves the fill of the default.
    factor = scipy.sparse.linalg.splu(
        (generator - scipy.sparse.eye_array(len(kept))).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        options={"SymmetricMode": True},
    )
    inverse = scipy.sparse.linalg.LinearOperator(generator.shape, factor.solve)
    start = np.random.default_rng(0).normal(size=len(kept))
    values = scipy.sparse.linalg.eigsh(
        generator,
        n,
        sigma=1.0,
        OPinv=inverse,
        v0=start,
        tol=1e-9,  # pyright: ignore[reportArgumentType]
        return_eigenvectors=False,
    )
    return np.sort(values)[::-1]
