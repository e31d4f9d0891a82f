"""The same workloads in scikit-tt, where it can be imported."""

import contextlib
import importlib
import importlib.util
import io

import numpy as np


def is_available():
    return importlib.util.find_spec("scikit_tt") is not None


def _basis(modes):
    functions = importlib.import_module("scikit_tt.data_driven.transform")

    def mode_of(k, mode):
        family = functions.PeriodicGaussFunction if mode.periodic else functions.GaussFunction
        bumps = [family(k, *pair) for pair in zip(mode.centers, mode.variances, strict=True)]
        return [functions.ConstantFunction(k)] * mode.periodic + bumps

    return [mode_of(k, mode) for k, mode in enumerate(modes)]


def lagged(x, modes, lag, max_rank):
    """A function that gives the four leading Koopman eigenvalues at this lag."""
    amuset = importlib.import_module("scikit_tt.data_driven.tedmd").amuset_hosvd
    arguments = (x.T.copy(), np.arange(len(x) - lag), np.arange(lag, len(x)), _basis(modes))
    return lambda: amuset(*arguments, threshold=0, max_rank=max_rank)[0][:4]


def prepared(workload):
    """A function that gives the four leading eigenvalues. Its arrays are laid out beforehand."""
    amuset = importlib.import_module("scikit_tt.data_driven.tgedmd").amuset_hosvd
    x, sigma, drift = (workload.arrays.get(name) for name in ("x", "sigma", "drift"))
    (m, d), rule = x.shape, workload.rule
    sigma = sigma if np.ndim(sigma) else np.broadcast_to(sigma * np.eye(d), (m, d, d))
    arguments = (x.T.copy(), _basis(workload.modes), sigma.transpose(1, 2, 0).copy())
    options = {
        "b": None if drift is None else drift.T.copy(),
        "threshold": rule["rtol"] if "rtol" in rule else m**0.5 * rule["tol"],
        "rel_threshold": "rtol" in rule,
        "max_rank": rule.get("max_rank", np.inf),
    }

    def eigenvalues():
        with contextlib.redirect_stdout(io.StringIO()):
            return amuset(*arguments, num_eigvals=4, return_option="eigenvectors", **options)[0]

    return eigenvalues
