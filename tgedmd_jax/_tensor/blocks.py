"""Algorithm 3 on the non-zero blocks alone, one mode at a time, for a batch of b points.

A state is the contraction of the modes so far: `value` (b, r) for the product ψ₁⊗…⊗ψ_k, and
channels (b, c, r) for its derivatives. Each step is compiled alone, so modes and fits whose shapes
agree share the compiled code.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .arrays import Array, full_precision, on_cpu, pad_to
from .compilation import compiled

_CACHE_ENTRIES = 2**15  # Transfer matrices are made this many entries at a time.
_LARGEST_CORE = 2**19  # Each point reads the whole core, which must stay in the last-level cache.
_UNROLLED = 12  # On a CPU, a sum of this many terms beats a batch of tiny matrix products.


def padded_rank(rank: int) -> int:
    """Round up, by under 7% for large ranks, so that nearby ranks share compiled code."""
    step = max(8, 1 << max(0, rank.bit_length() - 5))
    return rank if rank == 1 else -(-rank // step) * step


def padded_cores(cores: Sequence[Array]) -> list[Array]:
    """The same train with zeros appended up to `padded_rank`."""
    shapes = [core.shape for core in cores]
    return [
        pad_to(core, (padded_rank(r), n, padded_rank(s)))
        for core, (r, n, s) in zip(cores, shapes, strict=True)
    ]


def _differentiated_as(
    plain: Callable[..., jax.Array],
) -> Callable[[Any], Callable[..., jax.Array]]:
    """For a quicker form of `plain`, whose own derivative would be slow on a CPU."""

    def decorate(quick: Any) -> Callable[..., jax.Array]:
        @full_precision
        def rule(primals: Any, tangents: Any) -> Any:
            return quick(*primals), jax.jvp(plain, primals, tangents)[1]

        function = jax.custom_jvp(quick)
        function.defjvp(rule)
        return function

    return decorate


@_differentiated_as(jnp.matmul)
def small_products(
    left: Float[jax.Array, "b q n"], right: Float[jax.Array, "b n s"]
) -> Float[jax.Array, "b q s"]:
    """left @ right, where n is small."""
    n = left.shape[2]
    if not on_cpu() or not 0 < n <= _UNROLLED:
        return left @ right
    return functools.reduce(jnp.add, (left[:, :, u, None] * right[:, None, u] for u in range(n)))


def _by_blocks(core: jax.Array, channels: jax.Array, psi: jax.Array) -> jax.Array:
    return jnp.tensordot(channels[:, :, :, None] * psi[:, None, None, :], core, 2)


@_differentiated_as(_by_blocks)
def carry(
    core: Float[jax.Array, "r n s"],
    channels: Float[jax.Array, "b c r"],
    psi: Float[jax.Array, "b n"],
) -> Float[jax.Array, "b c s"]:
    """(channel ⊗ ψ)·core for every channel.

    One matrix product costs n·c·r·s a point. Making each point's transfer matrix Σ_u ψ_u core_u
    first costs (n + c)·r·s, which pays on a CPU, where a few such matrices stay in the cache.
    """
    (r, n, s), (b, c, _) = core.shape, channels.shape
    if not on_cpu() or n * c < 2 * (n + c) or r * s < 256 or core.size > _LARGEST_CORE:
        return _by_blocks(core, channels, psi)
    slices = core.transpose(1, 0, 2)

    def by_transfer(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        if n > _UNROLLED:
            return point[0] @ jnp.tensordot(point[1], slices, 1)
        return point[0] @ functools.reduce(jnp.add, map(jnp.multiply, point[1], slices))

    tile = max(1 if n <= _UNROLLED else 8, 1 << (_CACHE_ENTRIES // (r * s)).bit_length() >> 1)
    return jax.lax.map(by_transfer, (channels, psi), batch_size=min(b, tile))


def fan_out(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    rows: Float[jax.Array, "b q n"],
) -> Float[jax.Array, "b q s"]:
    """(value ⊗ row)·core for q rows at the price of one."""
    return small_products(rows, jnp.tensordot(value, core, 1))


@compiled()
def value_step(
    core: Float[jax.Array, "r n s"], value: Float[jax.Array, "b r"], psi: Float[jax.Array, "b n"]
) -> Float[jax.Array, "b s"]:
    """One core of Ψ."""
    return _by_blocks(core, value[:, None], psi)[:, 0]


@compiled("slots")
def gradient_step(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    gradient: Float[jax.Array, "b c r"],
    jet: Float[jax.Array, "b rows n"],
    slots: tuple[int, ...],
) -> tuple[Float[jax.Array, "b s"], Float[jax.Array, "b _ s"]]:
    """One core of ∇Ψ. `jet` is ψ, then its derivatives along the channels `slots`.

    A channel exists only once a mode has read its coordinate, so slots from c on are new.
    """
    b, c, _ = gradient.shape
    opened = fan_out(core, value, jet)
    carried = carry(core, gradient, jet[:, 0])
    if slots == tuple(range(c, c + len(slots))):
        return opened[:, 0], jnp.concatenate([carried, opened[:, 1:]], axis=1)
    carried = pad_to(carried, (b, max(c, max(slots) + 1), core.shape[2]))
    return opened[:, 0], jnp.asarray(carried).at[:, np.array(slots)].add(opened[:, 1:])


@compiled()
def adjoint_step(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    later: Float[jax.Array, "b out s"],
    jet: Float[jax.Array, "b rows n"],
) -> tuple[Float[jax.Array, "b out r"], Float[jax.Array, "b rows-1 out"]]:
    """One core of ∇Ψ from the right: `later` one core longer, and this mode's derivatives.

    Its channels are the outputs, so it beats `gradient_step` for few functions of many coordinates.
    """
    slopes = fan_out(core, value, jet[:, 1:]) @ later.transpose(0, 2, 1)
    return carry(core.transpose(2, 1, 0), later, jet[:, 0]), slopes


@compiled()
def generator_step(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    channels: Float[jax.Array, "b c r"],
    jet: Float[jax.Array, "b rows n"],
    coupling: Float[jax.Array, "b live rows-2"],
    closing: Int[Array, "rows-2"],
    staying: Int[Array, "live"],
) -> tuple[Float[jax.Array, "b s"], Float[jax.Array, "b live+1 s"]]:
    """One core of LΨ. `jet` is ψ, its q derivatives, then Lψ.

    Channel 0 is the generator. Each other one is a flux Σ_i a_ji ∂_i that waits for a later mode to
    read coordinate j. `closing` says which flux meets each derivative of this mode, and `staying`
    which one each outgoing flux continues; an index past the end stands for none. `coupling` is the
    block of a between the outgoing fluxes and this mode's coordinates.
    """

    def pick(index: Array) -> jax.Array:
        return jnp.take(channels, index, axis=1, mode="fill", fill_value=0)

    psi, slopes = jet[:, 0], jet[:, 1:-1]
    opened = fan_out(core, value, jet)
    product = channels[:, 0, :, None] * psi[:, None, :]
    if channels.shape[1] > 1:
        product += pick(closing).transpose(0, 2, 1) @ slopes
    generator = jnp.tensordot(product, core, 2) + opened[:, -1]
    fluxes = carry(core, pick(staying), psi) + coupling @ opened[:, 1:-1]
    return opened[:, 0], jnp.concatenate([generator[:, None], fluxes], axis=1)
