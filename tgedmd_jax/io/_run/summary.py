"""The content of `summary.json`."""

import collections
import importlib.metadata
import json
import math
import platform
from typing import Any

import jax
import numpy as np

from ..._execution.devices import Devices
from ..._fit.estimate import Estimate
from ..._fit.model import Model, estimator_name, implied_times
from ..._samples.samples import Samples
from ..._tensor.arrays import working_dtype
from ...analysis._findings import Findings
from ...analysis._states.text import slowest_pathways

_PACKAGES = ("tgedmd-jax", "jax", "jaxlib", "equinox", "numpy", "scipy")


def content(
    found: Findings, samples: Samples, devices: Devices, settings: dict[str, Any], **records: Any
) -> dict[str, Any]:
    """The whole summary. Every process must call this, since the ranges are of all samples."""
    runs = [np.asarray(run) for run in samples.trajectories if len(run)]
    own = np.array([end(axis=0) for run in runs for end in (run.min, run.max)], float)
    ends = np.concatenate(devices.gather_rows(own))
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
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
        "states": state_results(found),
        "calibration": _fields(found.calibration, calibrated, unit=found.time_unit),
        "sweeps": _fields(model.report, "converged sweeps training_timescales held_out_timescales"),
        "coordinates": samples.names,
        "periods": samples.periods,
        "ranges": np.stack([ends.min(axis=0), ends.max(axis=0)], axis=1),
        "features": found.features,
        "settings": settings | {"precision": str(working_dtype())},
        "devices": {
            "kind": jax.devices()[0].device_kind,
            "count": jax.device_count(),
            "processes": jax.process_count(),
        },
        "versions": versions | {"python": platform.python_version()},
    } | records


def chosen_by_autofit(estimate: Estimate) -> dict[str, Any]:
    """The entry `chosen`: the basis that `autofit` kept, and the candidates that it tried."""
    model, tried = estimate.model, estimate.tried
    kept = dict.fromkeys(each["candidate"] for each in tried if each["kept"])
    # A candidate has no size or ranks, but programs that read the summary expect these keys.
    blank = {"basis_size": None, "ranks": [], "held_out_gain": None}
    return {
        "basis": f"{model.ranks[-1] - 1} slow functions, from {'; '.join(kept)}",
        "basis_size": max(model.train.shape),
        "solver": "autofit, with the functions chosen on held-out samples",
        "tried": [each | blank | {"timescales": each["held_out_timescales"]} for each in tried],
    }


def chosen_by_hand(model: Model, solver: str, is_own_basis: bool, history: Any) -> dict[str, Any]:
    """The entry `chosen` for a basis that was given, with the learning curves if it was trained."""
    modes = zip(model.basis.modes, model.train.shape, strict=True)
    counts = collections.Counter(f"{type(mode).__name__}({size})" for mode, size in modes)
    curves = _fields(history, "steps training held_out best_step")
    return {
        "basis": ", ".join(f"{count} x {name}" for name, count in counts.items()),
        "basis_size": None if is_own_basis else max(model.train.shape),
        "solver": solver,
        "tried": [],
    } | ({"learning": curves} if curves else {})


def state_results(found: Findings) -> dict[str, Any] | None:
    """The entry `states`, with NaN for each rate and time that is not resolved."""
    if (states := found.states) is None:
        return None
    resolved, shortest, ends = jax.device_get(
        (states.resolved, states.shortest_lifetimes, states.intervals)
    )
    rates = np.where(True if resolved is None else resolved, np.asarray(states.rates), np.nan)
    is_open = np.isinf(ends["passage_times"][1]) & (resolved is not None)

    def times(factor: float) -> dict[str, Any]:
        scales = {name: factor if name.endswith("times") else 1 for name in ends}
        return {
            "rates": rates / factor,
            "lifetimes": -factor / rates.diagonal(),
            "shortest_lifetimes": None if shortest is None else factor * shortest,
            "passage_times": np.where(is_open, np.nan, factor * np.asarray(states.passage_times)),
            "intervals": {
                name: {"lower": scales[name] * lower, "upper": scales[name] * upper}
                for name, (lower, upper) in ends.items()
            },
        }

    return _fields(
        states,
        "n_states populations free_energies descriptions coordinates crispness suggested",
        **times(1.0),
        resolved=resolved,
        pathways=[each._asdict() for each in slowest_pathways(states)],
        calibrated=found.calibration and times(float(found.calibration.factor)),
        coefficients=states._coefficients,
        offsets=states._offsets,
    )


def _fields(result: Any, names: str, **more: Any) -> dict[str, Any] | None:
    if result is None:
        return None
    return {name: getattr(result, name) for name in names.split()} | more


def strict_json(summary: dict[str, Any]) -> bytes:
    """The summary as standard JSON, with null in place of NaN and infinity."""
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
