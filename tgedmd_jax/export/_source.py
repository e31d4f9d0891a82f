"""A model with what is known of its samples, from Python's objects or from a run's folder."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float, Inexact

from .._fit.model import Model, evaluate, require_samples_of, slowest
from .._samples.labels import coordinate_names
from .._samples.samples import Samples
from .._tensor.arrays import is_traced
from .._util.checks import CHUNK_ENTRIES
from ..analysis import States
from ..analysis._states.simplex import crispest_transform
from ..io._run.read import Memberships, Run, count_states, lacks_atoms_of_torsions, read_run
from ..molecules import describe_features
from ._coordinates import DESCRIPTORS

_MOST_ROWS = 50_000  # For memberships that are found again.
_AGREEMENT = 0.98


@dataclasses.dataclass(frozen=True)
class Source:
    model: Model
    names: Sequence[str]
    periods: Sequence[float | None]
    features: Sequence[dict[str, Any]] | None
    named_torsions: bool  # Whether `names` are all that is recorded of a molecule's torsions.
    ranges: Float[np.ndarray, "d 2"] | None  # Of the outputs, if the descriptor is molecular.
    sampled_values: Callable[[int], Inexact[np.ndarray, "m"] | None]  # Of an eigenfunction.
    memberships: Callable[[], Memberships]


def read_source(model: Any, samples: Samples | None, states: States | None) -> Source:
    if isinstance(model, str | os.PathLike):
        if samples is not None or states is not None:
            raise ValueError("A run's folder needs no `samples` or `states`. Leave them out.")
        return _from_folder(Path(model))
    model = getattr(model, "model", model)
    if not isinstance(model, Model):
        raise TypeError(
            f"`model` is a {type(model).__name__}. Pass a `tg.Model`, an `Estimate`, or the folder "
            "of a run."
        )
    if is_traced(model) or model.matrix.ndim != 2:
        raise ValueError("One model can be exported, outside `jit`, `grad` and `vmap`.")

    def memberships() -> Memberships:
        if not isinstance(states, States):
            raise TypeError("`state` needs `states`. Pass the result of `tg.analysis.pcca`.")
        if not np.array_equal(states._model.matrix, model.matrix):
            raise ValueError("`states` belong to another model. Pass the states of `model`.")
        return np.asarray(states._coefficients, float), np.asarray(states._offsets, float)

    if samples is None:
        names, periods = coordinate_names(None, model.dim), [None] * model.dim
        return Source(model, names, periods, None, False, None, lambda _: None, memberships)
    require_samples_of(model, samples)

    def values(k: int) -> np.ndarray:
        return np.asarray(evaluate(model, samples, slowest(model, k + 1)[:, k:]))[:, 0]

    features, ranges = describe_features(samples), _ranges(model, samples)
    return Source(
        model, samples.names, samples.periods, features, False, ranges, values, memberships
    )


def _ranges(model: Model, samples: Samples) -> Float[np.ndarray, "d 2"]:
    descriptor: Any = model.basis.descriptor
    read = jax.jit(jax.vmap(descriptor)) if type(descriptor) in DESCRIPTORS else np.asarray
    step, ends = max(1, CHUNK_ENTRIES // samples.dim), []
    for trajectory in samples.trajectories:
        for start in range(0, len(trajectory), step):
            x = np.asarray(read(trajectory[start : start + step]), float)
            ends += [x.min(axis=0), x.max(axis=0)]
    return np.column_stack([np.min(ends, axis=0), np.max(ends, axis=0)])


def own_callable_message(subject: str) -> str:
    return (
        f"{subject} a callable of your own, which no other program can run. Only built-in families "
        "and descriptors can be exported: fit with those, or with `tg.autofit`."
    )


def _from_folder(folder: Path) -> Source:
    try:
        run = read_run(folder)
    except ValueError as error:
        if "callable of your own" not in str(error):
            raise
        raise ValueError(own_callable_message(f"The basis of {folder} has")) from None

    def values(k: int) -> np.ndarray:
        rows = run.eigenfunctions
        if k >= rows.shape[1]:
            raise ValueError(
                f"`eigenfunction` is {k}, but the run has only those up to {rows.shape[1] - 1}. "
                "Fit with a larger `n_eigen`."
            )
        return rows[:, k]

    def memberships() -> Memberships:
        if not (n_states := count_states(run)):
            raise ValueError(f"The run in {folder} found no states. Fit again with `n_states`.")
        return run.memberships or _recover_memberships(run, n_states)

    named_torsions = lacks_atoms_of_torsions(run)
    ranges = None if type(run.model.basis.descriptor) in DESCRIPTORS else run.ranges
    return Source(
        run.model, run.names, run.periods, run.features, named_torsions, ranges, values, memberships
    )


def _recover_memberships(run: Run, n: int) -> Memberships:
    """PCCA+ on the stored eigenfunctions, if it gives the stored states back.

    The weights are not stored, but a reversible model's eigenfunctions are orthonormal under them.
    """
    model, rows, labels = run.model, run.eigenfunctions, run.states
    if labels is not None and model.reversible and n <= rows.shape[1]:
        step = -(-len(rows) // _MOST_ROWS)
        points, labels = np.array(rows[::step, :n], float), labels[::step]
        points[:, 0] = 1
        # Each state gets the same leverage, as it would have under the weights.
        transform = crispest_transform(points, 1 / np.bincount(labels)[labels])
        counts = np.zeros((n, n))
        np.add.at(counts, (labels, (points @ transform).argmax(axis=1)), 1)
        order = scipy.optimize.linear_sum_assignment(counts, maximize=True)[1]
        if counts[np.arange(n), order].sum() >= _AGREEMENT * len(points):
            vectors = np.asarray(slowest(model, n), float)[:, 1:]
            return vectors @ transform[1:, order], transform[0, order]
    raise ValueError(
        f"The run in {run.folder} does not record its memberships, and its eigenfunctions do not "
        "give its states back. Fit again, or export an eigenfunction."
    )
