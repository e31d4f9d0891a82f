"""The precision that a command works in."""

import jax


def set_precision(wanted: str | None) -> None:
    """Float64 unless told otherwise, or the device has none."""
    has_float64 = jax.default_backend() in ("cpu", "gpu")
    if wanted == "float64" and not has_float64:
        raise ValueError(
            f"The {jax.default_backend()} backend has no float64. Pass --precision float32."
        )
    jax.config.update("jax_enable_x64", has_float64 and wanted != "float32")
