"""The precision that suits the device."""

import warnings
from typing import Literal

import jax
import numpy as np

from .._tensor.arrays import working_dtype
from .._util.warning import FitWarning


def _has_float64() -> bool:
    return jax.default_backend() in ("cpu", "gpu")


def set_precision(precision: Literal["float32", "float64"] | None = None) -> None:
    """Compute in float64 on a CPU or a GPU, and in float32 on a TPU, which has no float64.

    This sets JAX's `jax_enable_x64` for the whole process. Call it before you make any array, and
    after `jax.distributed.initialize` if you use that.

    Args:
        precision: "float32" or "float64", in place of the best that the device has.

    Example:
        >>> tg.set_precision()
        >>> jnp.ones(2).dtype
        dtype('float64')
    """
    if precision not in (None, "float32", "float64"):
        raise ValueError(f'`precision` is {precision!r}. Pass "float32", "float64" or None.')
    if precision == "float64" and not _has_float64():
        raise ValueError(
            f"The {jax.default_backend()} backend has no float64. Ask for the precision float32."
        )
    jax.config.update("jax_enable_x64", _has_float64() and precision != "float32")


def check_precision() -> None:
    """Warn if float64 was switched on for a device that does not have it."""
    if working_dtype() == np.float64 and not _has_float64():
        warnings.warn(
            f"The {jax.default_backend()} backend has no float64, so this fit may be slow, fail, "
            "or be less exact than it assumes. Call `tg.set_precision()` before any other work.",
            FitWarning,
            stacklevel=4,
        )
