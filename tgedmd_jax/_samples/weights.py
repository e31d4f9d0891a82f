"""Importance weights, scaled so that the largest is one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tensor.arrays import namespace
from .columns import Column, column_like, concatenate, first_where


def scaled_weights(weights: Any, log_weights: Any, x: Column) -> tuple[Column | None, float]:
    """The weights divided by the largest one, and the logarithm of that largest weight."""
    if weights is not None and log_weights is not None:
        raise ValueError("Both `weights` and `log_weights` were given. Pass only one.")
    if weights is None and log_weights is None:
        return None, 0.0
    is_log = weights is None
    name = "log_weights" if is_log else "weights"
    column = column_like(name, log_weights if is_log else weights, x, ())

    if namespace(*column) is jnp:
        whole = jnp.asarray(concatenate(column), float)
        top = jax.lax.stop_gradient(whole.max())
        # A traced value cannot raise an error, so a negative weight spoils every result instead.
        scaled = jnp.exp(whole - top) if is_log else jnp.where(whole < 0, jnp.nan, whole / top)
        return column_like(name, scaled, x, ()), 0.0

    # A log-weight of −∞ is a weight of zero.
    if where := first_where(column, lambda w: ~(w < np.inf)):
        raise ValueError(f"`{name}` has a NaN or an infinite value at {where}. Remove that sample.")
    if not is_log and (where := first_where(column, lambda w: w < 0)):
        raise ValueError(
            f"`weights` is negative at {where}. Pass non-negative weights, or pass logarithms as "
            "`log_weights`."
        )
    # Logarithms near ±1,000 leave float32 few digits, so the scaling is done in double precision.
    pieces = [np.asarray(piece, float) for piece in column]
    top = max(float(piece.max(initial=-np.inf)) for piece in pieces)
    if top == (-np.inf if is_log else 0):
        raise ValueError(f"`{name}` gives all samples zero weight. Give some a positive weight.")
    if is_log:
        return tuple(np.exp(piece - top) for piece in pieces), top
    return tuple(piece / top for piece in pieces), float(np.log(top))
