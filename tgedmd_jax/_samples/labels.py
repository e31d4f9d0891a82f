"""The names and periods of the coordinates."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float


def coordinate_names(names: Any, dim: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x[{k}]" for k in range(dim))
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != dim or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`names` is {names!r:.200}. Pass {dim} strings, one for each coordinate.")
    return tuple(map(str, names))


def coordinate_periods(periodic: Any, dim: int) -> tuple[float | None, ...]:
    """The period of each coordinate, or None where it has none.

    `periodic` is True for 2π, a period, False or None, or a list with one of those for each
    coordinate.
    """
    flags = [periodic] * dim if np.ndim(periodic) == 0 else list(periodic)
    # An integer is refused, since `[0, 1]` may mean the first two coordinates.
    if len(flags) != dim or not all(
        isinstance(flag, bool | np.bool_ | None)
        or (isinstance(flag, float | np.floating) and 0 <= flag < math.inf)
        for flag in flags
    ):
        raise ValueError(
            f"`periodic` is {periodic!r:.200}. Pass True or False, or a list of {dim} entries, "
            "each True, False or a period as a float."
        )
    return tuple(
        (2 * math.pi if isinstance(flag, bool | np.bool_) else float(flag)) if flag else None
        for flag in flags
    )


def wrap_differences(
    differences: Float[np.ndarray, "*b d"], periods: tuple[float | None, ...]
) -> Float[np.ndarray, "*b d"]:
    """The shortest way round, in each periodic column."""
    lengths = np.array([period or 0.0 for period in periods])
    if not lengths.any():
        return differences
    return differences - lengths * np.round(differences / np.where(lengths > 0, lengths, np.inf))
