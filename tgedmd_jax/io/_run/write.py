"""`write_run`, and the steps that it shares with the command."""

import dataclasses
import json
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from ..._execution.devices import Devices
from ..._fit.estimate import Estimate, split_estimate
from ..._fit.model import Model, evaluate, slowest
from ..._samples.fields import time_unit
from ..._samples.samples import Samples
from ..._util.atomic import atomic_write
from ..._util.warning import emit_warnings
from ...analysis._arguments import eigenfunction_count, validate_pair
from ...analysis._findings import Findings, analyse, optional
from ...molecules import describe_features
from .._saved.model import save
from . import summary
from .figures import write_figures
from .folder import REPORT, SUMMARY, RunFolder
from .frames import write_frames
from .report.page import write_report


def write_run(
    folder: str | os.PathLike[str],
    result: Model | Estimate,
    samples: Samples,
    *,
    n_states: int | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Find the metastable states, and write the folder that `tgedmd fit` would write.

    Args:
        folder: the folder to write, which is created if needed. `summary.json` is written last, so
            a folder that has it holds a complete run.
        result: the result of `autofit` or `fit`.
        samples: the samples that were fitted.
        n_states: the number of metastable states. By default the spectral gap decides.
        overwrite: whether to replace a run that is there.

    Returns:
        The names of the files. `read_run` opens them, and a browser opens `report.html`.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> tg.io.write_run("written", model, samples, overwrite=True)[:3]
        ['model.npz', 'eigenfunctions.npy', 'states.npy']
    """
    model, estimate = split_estimate(result)
    validate_pair(model, samples)
    n = eigenfunction_count(model, None) if estimate is None else len(estimate.lower) + 1
    n = n if n_states is None else max(n, eigenfunction_count(model, n_states, "n_states"))
    if estimate is not None and n > len(estimate.lower) + 1:
        raise ValueError(
            f"`n_states` is {n}, but the estimate has fewer eigenvalues. Raise `n_eigen`."
        )
    run, devices = RunFolder(Path(folder)), Devices.of(None)
    with run.claimed(overwrite):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            found = dataclasses.replace(
                analyse(result, samples, n, n_states),
                time_unit=time_unit(samples),
                features=describe_features(samples),
            )
            write_arrays(run, found, samples, devices)
            write_figures(run.staging, found, samples, None)
        texts = [str(each.message) for each in caught]
        chosen = {"tried": estimate.tried if estimate else ()}
        content = summary.content(found, samples, devices, {}, warnings=texts, chosen=chosen)
        names = finish(run, content, found.resolved)
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    return names


def finish(
    folder: RunFolder, content: dict[str, Any], resolved: Bool[np.ndarray, "n"]
) -> list[str]:
    """Write the report and the summary, move all results into the folder, and return their names.

    `resolved` is what the model knows of its timescales, which a summary may not record.
    """
    plain, name = json.loads(summary.strict_json(content)), folder.path.resolve().name
    for i in np.flatnonzero(~resolved):
        plain["timescales"][i] = None
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        optional(f"is no {REPORT}", lambda: write_report(folder.staging, plain, name))
    failures = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    with atomic_write(folder.staging / SUMMARY) as file:
        file.write(summary.strict_json(content | {"warnings": [*content["warnings"], *failures]}))
    names = folder.publish()
    emit_warnings(failures)
    return names


def write_arrays(folder: RunFolder, found: Findings, samples: Samples, devices: Devices) -> None:
    model, states = found.model, found.states
    with devices.together():
        if devices.is_first:
            folder.stage()
            save(folder.staging / "model.npz", model)
    n, columns = found.n_eigen, [slowest(model, found.n_eigen)]
    paths = [folder.staging / "eigenfunctions.npy"]
    if states is not None:
        columns.append(np.asarray(states._coefficients))
        paths.append(folder.staging / "states.npy")

    def rows_of(piece: Samples) -> list[np.ndarray]:
        """The eigenfunctions and the likeliest states, from one evaluation of the basis."""
        values = np.asarray(evaluate(model, piece, np.hstack(columns)))
        if states is None:
            return [values]
        likeliest = np.argmax(np.real(values[:, n:]) + np.asarray(states._offsets)[None], axis=1)
        return [values[:, :n], likeliest.astype(jax.dtypes.canonicalize_dtype(int))]

    write_frames(paths, rows_of, samples, devices)
