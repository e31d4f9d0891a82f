"""A short check of a GPU or TPU: `fit` and `autofit` against exact values and against the CPU.

`python -m benchmarks.device_check` runs it alone. The exit code is 1 if a check fails.
"""

import sys
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, Inexact

import tgedmd_jax as tg

from .measure import in_new_process, print_table, timed

_RATES, _SPACING, _LAG = np.array([1.0, 1.5, 7.0, 9.0]), 0.1, 2
_ESTIMATORS = ("reversible", "general", "time-lagged")
_SAMPLES = 20_000
_FROM_EXACT = 0.1  # The samples' own error is some percent.
# Rounding can tip a choice of `autofit`, and its networks are trained in float32.
_FROM_CPU = {
    "fit": {"float64": 1e-6, "float32": 1e-3},
    "autofit": {"float64": 0.02, "float32": 0.02},
}


class Result(NamedTuple):
    """The two slowest eigenvalues, and the seconds of a first and of a second call."""

    eigenvalues: Inexact[np.ndarray, "2"]
    cold: float
    warm: float


def _drift_matrix(estimator: str) -> Float[np.ndarray, "4 4"]:
    """A of dX = A X dt + √2 dW. For the general estimator, the two slow coordinates rotate."""
    matrix = -np.diag(_RATES)
    if estimator == "general":
        matrix[0, 1], matrix[1, 0] = 1.0, -1.0
    return matrix


def _samples(estimator: str, m: int) -> tg.Samples:
    """They are drawn exactly and by NumPy, so that every device gets the same."""
    matrix, rng = _drift_matrix(estimator), np.random.default_rng(0)
    covariance = scipy.linalg.solve_continuous_lyapunov(matrix, -2 * np.eye(4))
    x = rng.normal(size=(m, 4)) @ np.linalg.cholesky(covariance).T
    if estimator != "time-lagged":
        return tg.Samples(x, covariance=2.0, drift=x @ matrix.T if estimator == "general" else None)
    decay = np.exp(-_SPACING * _RATES)
    for k in range(1, m):
        x[k] = decay * x[k - 1] + np.sqrt(1 - decay**2) * x[k]
    return tg.Samples(x, times=_SPACING * np.arange(m))


def _model(function: str, samples: tg.Samples) -> tg.Model:
    lag = None if samples.has_noise else _LAG
    if function == "autofit":
        return tg.autofit(samples, 3, lag=lag, progress=False).model
    basis = tg.TensorBasis([tg.Monomials(1)] * 4)
    return tg.fit(basis, samples, tg.GlobalSVD(rtol=1e-3), lag=lag, progress=False)


def _slowest(eigenvalues: Any) -> Inexact[np.ndarray, "2"]:
    """In an order that does not depend on which of a conjugate pair comes first."""
    pair = np.asarray(eigenvalues)[1:3]
    return np.real(pair) + 1j * np.abs(np.imag(pair))


def _device() -> tuple[str, str, str]:
    """The default backend, its device, and the precision that the command would choose there."""
    tg.set_precision()
    precision = "float64" if jax.config.values["jax_enable_x64"] else "float32"
    return jax.default_backend(), jax.devices()[0].device_kind, precision


def _measure(function: str, estimator: str, m: int, on_cpu: bool) -> Result:
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    samples = _samples(estimator, m)
    (cold, _), (warm, model) = (timed(_model, function, samples) for _ in range(2))
    return Result(_slowest(model.eigenvalues), cold, warm)


def _row(function: str, estimator: str, m: int, backend: str, precision: str) -> dict[str, Any]:
    print(f"Running {function} with the {estimator} estimator", file=sys.stderr, flush=True)
    found = in_new_process(_measure, function, estimator, m, False, x64=precision == "float64")
    exact = _slowest(np.r_[0, np.sort(np.linalg.eigvals(_drift_matrix(estimator)))[::-1]])
    error = float(np.abs(found.eigenvalues / exact - 1).max())
    row = {"call": function, "estimator": estimator, "cold (s)": found.cold, "warm (s)": found.warm}
    row, passed = row | {"error": error}, error < _FROM_EXACT
    if backend != "cpu":
        cpu = in_new_process(_measure, function, estimator, m, True)
        apart = float(np.abs(found.eigenvalues / cpu.eigenvalues - 1).max())
        row |= {"CPU cold (s)": cpu.cold, "CPU warm (s)": cpu.warm, "from the CPU": apart}
        passed = passed and apart < _FROM_CPU[function][precision]
    return row | {"check": "passed" if passed else "FAILED"}


def run(m: int = _SAMPLES) -> None:
    backend, kind, precision = in_new_process(_device, x64=False)
    rows = [_row(call, name, m, backend, precision) for call in _FROM_CPU for name in _ESTIMATORS]
    print_table(f"Ornstein–Uhlenbeck in 4 dimensions, m = {m:,}, on {kind} in {precision}", rows)
    if backend == "cpu":
        print("\nJAX's default device is the CPU, so no accelerator was checked.")
    if any(row["check"] != "passed" for row in rows):
        sys.exit("A result is too far from the exact value, or from the CPU's.")


if __name__ == "__main__":
    run(*map(int, sys.argv[1:2]))
