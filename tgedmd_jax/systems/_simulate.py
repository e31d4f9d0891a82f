"""The Euler–Maruyama scheme."""

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._util.checks import whole_number
from ._checks import positive_number
from ._system import AbstractSystem

# Random numbers are cheap in bulk. They are drawn for at most this many steps at a time.
_BLOCK = 128


def simulate(
    system: AbstractSystem,
    key: PRNGKeyArray,
    n_frames: int,
    *,
    n_trajectories: int | None = None,
    dt: float = 1e-3,
    stride: int = 1,
    burn_in: int = 0,
    x0: Float[ArrayLike, "*trajectories d"] | None = None,
) -> list[Float[Array, "n_frames d"]]:
    """Simulate trajectories by the Euler–Maruyama scheme X ← X + b(X) Δt + σ ΔW.

    Args:
        system: one of `tg.systems`.
        key: a JAX random key.
        n_frames: the number of frames in each trajectory.
        n_trajectories: the number of trajectories. By default the number of rows of `x0`, or one.
        dt: the time step Δt.
        stride: the number of time steps from one frame to the next.
        burn_in: the number of frames to discard at the start of each trajectory.
        x0: one starting point for all trajectories, or a row for each. By default the starts are
            drawn from the equilibrium distribution.

    Returns:
        A list of `(n_frames, d)` arrays, as `Samples` takes it.

    Raises:
        ValueError: if the run diverges. Take a smaller `dt`.

    Example:
        >>> system, key = tg.systems.DoubleWell(), jax.random.key(0)
        >>> runs = tg.systems.simulate(system, key, 100, stride=10, x0=np.array([[-1.0], [1.0]]))
        >>> [run.shape for run in runs]
        [(100, 1), (100, 1)]
    """
    if not isinstance(system, AbstractSystem):
        raise TypeError(f"`system` must be one of `tg.systems`, such as LemonSlice(): {system!r}.")
    n_frames, stride = whole_number("n_frames", n_frames, 1), whole_number("stride", stride, 1)
    burn_in, dt = whole_number("burn_in", burn_in, 0), positive_number("dt", dt)
    if n_trajectories is not None:
        n_trajectories = whole_number("n_trajectories", n_trajectories, 1)

    first, key = jax.random.split(key)
    if x0 is None:
        starts = system.sample(first, n_trajectories or 1)
    else:
        starts = _starts(system, x0, n_trajectories)
    frames = _integrate(system, key, starts, n_frames, dt, stride, burn_in)
    if not isinstance(frames, jax.core.Tracer) and not np.isfinite(frames).all():
        raise ValueError(
            f"The simulation diverged with dt={dt}. Take a smaller `dt`, and start where the "
            "drift is finite."
        )
    return list(frames)


def _starts(system: AbstractSystem, x0: ArrayLike, n: int | None) -> Float[Array, "n d"]:
    starts = jnp.atleast_2d(system._states(x0)).astype(float)
    n = len(starts) if n is None else n
    if starts.ndim > 2 or len(starts) not in (1, n):
        raise ValueError(
            f"`x0` must be one state or one for each of {n} trajectories, "
            f"but its shape is {starts.shape}."
        )
    return jnp.broadcast_to(starts, (n, system.dim))


@eqx.filter_jit
def _integrate(
    system: AbstractSystem,
    key: PRNGKeyArray,
    starts: Float[Array, "n d"],
    n_frames: int,
    dt: float,
    stride: int,
    burn_in: int,
) -> Float[Array, "n n_frames d"]:
    block = max(size for size in range(1, _BLOCK + 1) if stride % size == 0)
    sigma = jnp.asarray(system.sigma, dtype=starts.dtype)

    blocks = stride // block
    width = sigma.shape[1] if sigma.ndim else system.dim
    step = jax.vmap(lambda x, noise: system._step(x, noise, dt))

    def run_block(index: Array, x: Array) -> Array:
        # One draw serves all trajectories: each use of a key is a large part of the compile time.
        shape = (block, len(x), width)
        dw = dt**0.5 * jax.random.normal(jax.random.fold_in(key, index), shape, x.dtype)
        noise = jnp.matmul(dw, sigma.T, precision="highest") if sigma.ndim else sigma * dw
        return jax.lax.scan(lambda x, kick: (step(x, kick), None), x, noise)[0]

    def run_frame(x: Array, frame: Array) -> tuple[Array, Array]:
        x = jax.lax.fori_loop(frame * blocks, (frame + 1) * blocks, run_block, x)
        return x, x

    frames = jax.lax.scan(run_frame, starts, jnp.arange(burn_in + n_frames, dtype=jnp.uint32))[1]
    return frames[burn_in:].swapaxes(0, 1)
