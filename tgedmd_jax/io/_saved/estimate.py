"""What an `Estimate` adds to its model in a file."""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._fit.estimate import Estimate, with_bounds
from ..._fit.model import Model, implied_times
from ..._util.checks import whole_number

_ARRAYS = ("lower", "upper", "importance", "crossings")


def estimate_parts(estimate: Estimate) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings of an estimate, as standard JSON, and its arrays."""
    names = ("names", "advice", "level", "n_blocks", "lag_time")
    tried = json.loads(json.dumps(estimate.tried), parse_constant=lambda _: None)
    arrays = {name: getattr(estimate, name) for name in _ARRAYS}
    return (
        {name: getattr(estimate, name) for name in names} | {"tried": tried},
        {f"estimate.{name}": array for name, array in arrays.items() if array is not None},
    )


def estimate_from(model: Model, settings: dict[str, Any], arrays: dict[str, Any]) -> Estimate:
    """The reverse of `estimate_parts`."""
    lower, upper, importance = (
        jnp.asarray(np.asarray(arrays[f"estimate.{name}"], model.matrix.dtype))
        for name in _ARRAYS[:3]
    )
    n = whole_number("the number of timescales", len(lower), 1, model.ranks[-1] - 1)
    names, crossings = tuple(map(str, settings["names"])), arrays.get("estimate.crossings")
    crossings = None if crossings is None else np.asarray(crossings, int).reshape(n)
    shapes = (lower.shape, upper.shape, importance.shape, len(names))
    if shapes != ((n,), (n,), (n, model.dim), model.dim):
        raise ValueError("the intervals do not fit the model")
    return Estimate(
        implied_times(model)[:n],
        lower,
        upper,
        float(settings["level"]),
        int(settings["n_blocks"]),
        model=with_bounds(model, lower, upper),
        resolved=jnp.isfinite(upper),
        importance=importance,
        names=names,
        advice=tuple(map(str, settings["advice"])),
        tried=tuple(map(dict, settings["tried"])),
        crossings=crossings,
        lag_time=settings["lag_time"] and float(settings["lag_time"]),
        unit=model.unit,
    )
