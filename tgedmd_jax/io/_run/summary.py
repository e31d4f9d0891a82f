"""The content of `summary.json`."""

import importlib.metadata
import json
import math
import platform
from typing import Any

import jax
import numpy as np

from ..._execution.devices import Devices
from ..._fit.model import estimator_name, implied_times
from ..._samples.samples import Samples
from ..._tensor.arrays import working_dtype
from ...analysis._findings import Findings

_PACKAGES = ("tgedmd-jax", "jax", "jaxlib", "equinox", "numpy", "scipy")


def results(found: Findings) -> dict[str, Any]:
    model, estimate, n = found.model, found.estimate, found.n_eigen
    eigenvalues = np.asarray(model.eigenvalues)[:n]
    calibrated = "factor timescales lagged_timescales lag_time"
    return {
        "estimator": estimator_name(model),
        "lag": model.lag and model.lag * found.stride,
        "lag_time": estimate and estimate.lag_time,
        "unit": model.unit or "model time",
        "eigenvalues": np.real(eigenvalues),
        "eigenvalues_imag": np.imag(eigenvalues),
        "timescales": np.asarray(implied_times(model))[: n - 1],
        "resolved": estimate and estimate.resolved,
        "intervals": _fields(found.intervals, "lower upper level n_blocks"),
        "advice": [] if estimate is None else list(estimate.advice),
        "importance": estimate and estimate.importance,
        "crossings": estimate and estimate.crossings,
        "implied_timescales": _fields(found.implied, "lag_times timescales lower upper"),
        "chapman_kolmogorov": _fields(
            found.test, "passed lag_times predicted estimated lower upper"
        ),
        "ranks": model.ranks,
        "n_samples": model.n_samples,
        "reversible": model.reversible,
        "states": _states(found),
        "calibration": _fields(found.calibration, calibrated, unit=found.time_unit),
        "sweeps": _fields(model.report, "converged sweeps training_timescales held_out_timescales"),
    }


def _states(found: Findings) -> dict[str, Any] | None:
    if (states := found.states) is None:
        return None
    resolved, shortest = jax.device_get((states.resolved, states.shortest_lifetimes))
    rates = np.where(True if resolved is None else resolved, np.asarray(states.rates), np.nan)
    times = {"rates": rates, "lifetimes": -1 / rates.diagonal(), "shortest_lifetimes": shortest}
    calibrated = found.calibration and {
        name: None if value is None else value * found.calibration.factor**power
        for (name, value), power in zip(times.items(), (-1, 1, 1), strict=True)
    }
    return _fields(
        states,
        "n_states populations crispness suggested",
        **times,
        resolved=resolved,
        calibrated=calibrated,
        coefficients=states._coefficients,
        offsets=states._offsets,
    )


def _fields(result: Any, names: str, **more: Any) -> dict[str, Any] | None:
    if result is None:
        return None
    return {name: getattr(result, name) for name in names.split()} | more


def coordinates(found: Findings, samples: Samples, devices: Devices) -> dict[str, Any]:
    """Every process must call this, since the ranges are of all samples."""
    runs = [np.asarray(run) for run in samples.trajectories if len(run)]
    own = np.array([end(axis=0) for run in runs for end in (run.min, run.max)], float)
    ends = np.concatenate(devices.gather_rows(own))
    return {
        "coordinates": samples.names,
        "periods": samples.periods,
        "ranges": np.stack([ends.min(axis=0), ends.max(axis=0)], axis=1),
        "features": found.features,
    }


def provenance(settings: dict[str, Any]) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {
        "settings": settings | {"precision": str(working_dtype())},
        "devices": {
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "processes": jax.process_count(),
        },
        "versions": versions | {"python": platform.python_version()},
    }


def strict_json(summary: dict[str, Any]) -> bytes:
    """With null in place of NaN and infinity."""
    return json.dumps(_plain(summary), indent=2, allow_nan=False).encode()


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
