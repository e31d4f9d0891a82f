"""Algorithm 3 on the non-zero blocks alone, one mode at a time, for a batch of b points.

A state is the contraction of the modes so far: `value` (b, r) for the product ψ₁⊗…⊗ψ_k, and
channels (b, c, r) for its derivatives. A step that keeps the number of channels is compiled alone,
so that modes whose shapes agree share the compiled code.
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
from .costs import strip_width, transfer_pays
from .tiles import CACHED_ENTRIES, materialise, power_of_two

_UNROLLED = 7  # On a CPU, a sum of this many terms beats a batch of tiny matrix products.


def padded_rank(rank: int) -> int:
    """Round a rank up, by under 7% if it is large, so that nearby ranks share compiled code."""
    step = max(8, 1 << max(0, rank.bit_length() - 5))
    return rank if rank == 1 else -(-rank // step) * step


def padded_cores(cores: Sequence[Array]) -> list[Array]:
    """The same train with zeros appended up to `padded_rank`."""
    shapes = [core.shape for core in cores]
    return [
        pad_to(core, (padded_rank(r), n, padded_rank(s)))
        for core, (r, n, s) in zip(cores, shapes, strict=True)
    ]


@jax.custom_jvp
def small_products(
    left: Float[jax.Array, "b q n"], right: Float[jax.Array, "b n s"]
) -> Float[jax.Array, "b q s"]:
    """left @ right, where n is small."""
    n = left.shape[2]
    if not on_cpu() or not 0 < n <= _UNROLLED:
        return left @ right
    return functools.reduce(jnp.add, (left[:, :, u, None] * right[:, None, u] for u in range(n)))


@small_products.defjvp
@full_precision
def _small_products_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate as a matrix product, because the derivative of the unrolled sum is slow."""
    return small_products(*primals), jax.jvp(jnp.matmul, primals, tangents)[1]


def flux(
    covariance: Float[jax.Array, "b D ..."], gradient: Float[Array, "b D r"]
) -> Float[jax.Array, "b D r"]:
    """a∇f, where `covariance` may be only the diagonal."""
    if covariance.ndim == 2:
        return covariance[:, :, None] * gradient
    return small_products(covariance, jnp.asarray(gradient))


def _by_blocks(core: jax.Array, channels: jax.Array, psi: jax.Array) -> jax.Array:
    # The longer axis goes last, where a CPU works on several numbers at once.
    return jnp.tensordot(psi[:, None, :, None] * channels[:, :, None, :], core, ((2, 3), (1, 0)))


def carrier(core: Float[jax.Array, "r n s"]) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The map from channels (b, c, r) and ψ (b, n) to (channel ⊗ ψ)·core for every channel.

    One matrix product costs n·c·r·s a point. Making each point's transfer matrix Σ_u ψ_u core_u
    first costs (n + c)·r·s, which pays on a CPU, where a tile of such matrices stays in the cache.
    A core too large for that is passed in strips of its columns.
    """
    (r, n, s), width = core.shape, strip_width(core.shape)
    count, tile = -(-s // width), max(4, power_of_two(CACHED_ENTRIES // (r * width)))
    strips = jnp.reshape(pad_to(core, (r, n, count * width)), (r, n, count, width))
    strips = materialise(strips.transpose(2, 1, 0, 3))

    def through(strip: jax.Array, channels: jax.Array, psi: jax.Array) -> jax.Array:
        def by_transfer(point: tuple[jax.Array, jax.Array]) -> jax.Array:
            return point[0] @ jnp.tensordot(point[1], strip, 1)

        if len(psi) < 4 * tile:
            return jax.vmap(by_transfer)((channels, psi))
        return jax.lax.map(jax.checkpoint(by_transfer), (channels, psi), batch_size=tile)

    def carry(channels: jax.Array, psi: jax.Array) -> jax.Array:
        if not transfer_pays(core.shape, channels.shape[1]):
            return _by_blocks(core, channels, psi)
        if count == 1:
            return through(strips[0], channels, psi)
        parts = jax.lax.map(lambda strip: through(strip, channels, psi), strips)
        return parts.transpose(1, 2, 0, 3).reshape(*channels.shape[:2], -1)[:, :, :s]

    return carry


def fan_out(
    core: Float[jax.Array, "r n s"], value: Float[jax.Array, "b r"], rows: Float[jax.Array, "b q n"]
) -> Float[jax.Array, "b q s"]:
    """Compute (value ⊗ row)·core for q rows, with only one contraction of `value` and `core`."""
    return small_products(rows, jnp.tensordot(value, core, 1))


@compiled()
def value_step(
    core: Float[jax.Array, "r n s"], value: Float[jax.Array, "b r"], psi: Float[jax.Array, "b n"]
) -> Float[jax.Array, "b s"]:
    """Extend the values of the partial product by one core."""
    return fan_out(core, value, psi[:, None])[:, 0]


def _joint_core(
    first: Float[jax.Array, "r n k"], second: Float[jax.Array, "k m s"]
) -> Float[jax.Array, "r n*m s"]:
    return jnp.tensordot(first, second, 1).reshape(len(first), -1, second.shape[2])


def _joint_jet(
    first: Float[jax.Array, "b rows n"], second: Float[jax.Array, "b more m"]
) -> Float[jax.Array, "b rows+more-1 n*m"]:
    """The product rule: ψ ⊗ χ, then ψ′ ⊗ χ, then ψ ⊗ χ′."""
    pairs = ((first, second[:, :1]), (first[:, :1], second[:, 1:]))
    products = jnp.concatenate([one[..., None] * other[:, :, None] for one, other in pairs], axis=1)
    return products.reshape(*products.shape[:2], -1)


def gradient_step(
    cores: Sequence[Float[Array, "_ _ _"]], slots: tuple[int, ...]
) -> Callable[[jax.Array, jax.Array, Sequence[jax.Array]], tuple[jax.Array, jax.Array]]:
    """Make the function that extends `value` and `gradient` by several neighbouring cores.

    It takes those two and the modes' jets. A jet is ψ, then its derivatives. `slots` gives the
    channel of each of these derivatives. A channel exists only once a mode has read its coordinate,
    so slots from c on are new.
    """
    core = functools.reduce(_joint_core, map(jnp.asarray, cores))
    carry = carrier(core)

    def step(
        value: Float[jax.Array, "b r"],
        gradient: Float[jax.Array, "b c r"],
        jets: Sequence[Float[jax.Array, "b _ _"]],
    ) -> tuple[Float[jax.Array, "b s"], Float[jax.Array, "b _ s"]]:
        (b, c, _), jet = gradient.shape, functools.reduce(_joint_jet, jets)
        opened, carried = fan_out(core, value, jet), carry(gradient, jet[:, 0])
        if slots == tuple(range(c, c + len(slots))):
            return opened[:, 0], jnp.concatenate([carried, opened[:, 1:]], axis=1)
        carried = pad_to(carried, (b, max(c, max(slots) + 1), core.shape[2]))
        return opened[:, 0], jnp.asarray(carried).at[:, np.array(slots)].add(opened[:, 1:])

    return step


@compiled()
def adjoint_step(
    core: Float[jax.Array, "r n s"],
    value: Float[jax.Array, "b r"],
    later: Float[jax.Array, "b out s"],
    jet: Float[jax.Array, "b rows n"],
) -> tuple[Float[jax.Array, "b out r"], Float[jax.Array, "b rows-1 out"]]:
    """One step of ∇Ψ from the right. Return `later` extended by this core, and the mode's slopes.

    The channels are the output functions here. So this is faster than `gradient_step` for few
    functions of many coordinates.
    """
    slopes = fan_out(core, value, jet[:, 1:]) @ later.transpose(0, 2, 1)
    return carrier(core.transpose(2, 1, 0))(later, jet[:, 0]), slopes


@compiled()
def generator_step(
    core: Float[jax.Array, "r n s"],
    state: Float[jax.Array, "b c r"],
    jet: Float[jax.Array, "b rows n"],
    coupling: Float[jax.Array, "b live rows-2"],
    closing: Int[Array, "rows-2"],
    staying: Int[Array, "live"],
) -> Float[jax.Array, "b live+2 s"]:
    """Extend the contraction of LΨ by one core. `jet` is ψ, its q derivatives, and then Lψ.

    `state` is the value, the generator, and then fluxes Σ_i a_ji ∂_i, which wait for a later mode
    to read coordinate j. `closing` says which flux meets each derivative of this mode, and
    `staying` which one each outgoing flux continues; an index past the end stands for none.
    `coupling` is the block of a between the outgoing fluxes and this mode's coordinates.
    """

    def pick(index: Array) -> jax.Array:
        return jnp.take(state[:, 2:], index, axis=1, mode="fill", fill_value=0)

    value, psi, slopes = state[:, 0], jet[:, 0], jet[:, 1:-1]
    generator = psi[:, :, None] * state[:, 1, None] + jet[:, -1, :, None] * value[:, None]
    if state.shape[1] > 2:
        generator += slopes.mT @ pick(closing)
    if len(staying) == 0:
        plain = psi[:, :, None] * value[:, None]
        return jnp.tensordot(jnp.stack([plain, generator], axis=1), core, ((2, 3), (1, 0)))
    opened = fan_out(core, value, jet[:, :-1])
    fluxes = coupling @ opened[:, 1:]
    if state.shape[1] > 2:
        fluxes += carrier(core)(pick(staying), psi)
    generator = jnp.tensordot(generator, core, ((1, 2), (1, 0)))
    return jnp.concatenate([opened[:, :1], generator[:, None], fluxes], axis=1)
