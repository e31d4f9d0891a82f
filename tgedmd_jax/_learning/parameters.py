"""Which leaves of a basis are trained, and how far a default step moves each."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._basis.basis import TensorBasis
from .._basis.families import Bumps, SoftBins
from .._tensor.arrays import working_dtype

RATE = 0.05  # A step moves a parameter by about this share of its natural size.
# Bumps that widen before they have spread out turn into copies of each other: a poor local optimum.
_CENTRE_PACE = 2.5


def split(basis: TensorBasis, freeze: Callable[[TensorBasis], Any] | None) -> tuple[Any, Any]:
    """The trainable arrays, and all the rest."""
    trainable = jax.tree.map(eqx.is_inexact_array, basis)
    if freeze is not None:
        try:
            trainable = eqx.tree_at(freeze, trainable, replace_fn=lambda _: False)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise ValueError(
                f"`freeze` picks no stored part of the basis ({error}). Pass a function such as "
                "`lambda basis: (basis.descriptor, basis.modes[0].log_widths)`."
            ) from error
    parameters, rest = eqx.partition(basis, trainable)
    if not jax.tree.leaves(parameters):
        raise ValueError(
            "`basis` has nothing to train. Use modes with parameters, such as `tg.Gaussians`, hold "
            "your own arrays in an `eqx.Module` and not in a closure, or freeze less."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype()), parameters), rest


def _natural_sizes(parameters: Any, basis: TensorBasis) -> Any:
    """That of a centre or an edge is a few widths, of a log-width 1, and else the magnitude."""

    def is_bumps(node: Any) -> bool:
        return isinstance(node, Bumps | SoftBins)

    def of(node: Any) -> Any:
        if is_bumps(node):
            sizes = (_CENTRE_PACE * float(np.mean(node.widths)), 1.0)
            return jax.tree.unflatten(jax.tree.structure(node), sizes)
        if not eqx.is_inexact_array(node):
            return 0.0
        return float(np.sqrt(np.mean(np.square(node)))) or 0.2

    sizes = jax.tree.map(of, basis, is_leaf=is_bumps)
    return eqx.filter(sizes, jax.tree.map(eqx.is_array, parameters, is_leaf=lambda p: p is None))


def choose_optimizer(
    given: Any, parameters: Any, basis: TensorBasis, steps: int
) -> optax.GradientTransformation:
    """By default Adam with a decaying rate, in steps that do not depend on the data's units."""
    if isinstance(given, optax.GradientTransformation):
        return given
    if given is not None:
        raise TypeError(f"`optimizer` is {given!r}. Pass one such as `optax.adam(1e-2)`.")
    sizes = _natural_sizes(parameters, basis)

    def scale(by: Any) -> optax.GradientTransformation:
        return optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, by))

    adam = optax.adam(optax.cosine_decay_schedule(RATE, max(1, steps), alpha=0.1), b2=0.99)
    return optax.chain(scale(sizes), optax.clip_by_global_norm(1.0), adam, scale(sizes))
