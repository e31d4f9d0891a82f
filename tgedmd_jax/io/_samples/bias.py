"""Checks that a bias potential is static, so that exp(bias/kT) is a valid weight."""

import itertools
import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .bookkeeping import column_roles
from .sources import Source

# What no fixed restraint writes.
_ADAPTIVE = re.compile(
    r"\.(rbias|rct|zed|nker|acc)$|^E_(metad|opes|abf|abmd)|(metad|opes)\w*\.bias$"
)
_BLOCKS, _BLOCK_ROWS, _FEWEST_ROWS = 5, 300, 30
_MOST_FILES, _MOST_COORDINATES = 8, 50
_DRIFT = 2.0  # In kT. The bias of OPES, which is a weight, may still creep by about one.


def warn_of_unused_biases(source: Source, has_noise: bool) -> None:
    """Warn if a table that is read without weights has a column that a bias wrote."""
    roles = column_roles(source)
    biases, traces = (
        [source.names[k] for k in sorted(roles) if roles[k] == role] for role in ("bias", "trace")
    )
    if found := biases or traces:
        warnings.warn(
            f"{source.name} has the column(s) {', '.join(found[:20])}, but the samples are not "
            "reweighted. If the run was biased, pass `bias` and `kT`."
            + " The engine must print the energy of the bias for that."
            * (not biases)
            + " Pass the noise too: the time-lagged estimator would give the timescales of the "
            "biased dynamics, which are far too short." * (not has_noise),
            stacklevel=2,
        )


def warn_of_biases_in_windows(source: Source) -> None:
    """Warn if an umbrella window has a column of a bias other than its restraint."""
    names = (source.names[k] for k in sorted(column_roles(source)))
    if found := [name for name in names if _ADAPTIVE.search(name)]:
        warnings.warn(
            f"{source.name} has the column(s) {', '.join(found[:20])}, but `umbrellas` undoes only "
            "the harmonic restraints. If the windows had another bias, compute weights for both, "
            "and pass them as `log_weights`.",
            stacklevel=2,
        )


def check_bias_names(argument: str, source: Source, columns: Sequence[int]) -> None:
    """Check that the chosen columns of PLUMED's output give a valid weight.

    The `bias` of METAD grows with time. Its `rbias` is the bias minus the offset c(t), which PLUMED
    writes as `rct`.
    """
    named = [source.names[k] for k in columns]
    if len(set(columns)) < len(columns):
        raise ValueError(f"`{argument}` names a column twice, which would double it. Name it once.")
    for label in (name.removesuffix(".bias") for name in named if name.endswith(".bias")):
        if f"{label}.rbias" in named:
            raise ValueError(
                f"`{argument}` names {label}.bias and {label}.rbias, which are one potential, so "
                f"their sum would count it twice. Name only {label}.rbias."
            )
        if f"{label}.rct" in named:
            raise ValueError(
                f"`{argument}` would add {label}.rct to {label}.bias, but a weight never has "
                f"their sum. Name {label}.rbias for metadynamics, and {label}.bias alone for OPES."
            )
        if f"{label}.rbias" in source.names:
            warnings.warn(
                f"`{argument}` names {label}.bias, which grows with time as long as hills are "
                f"added, and then gives the last rows all the weight. Name {label}.rbias, which "
                f"{source.name} also has.",
                stacklevel=2,
            )


def check_bias_drift(
    files: Sequence[str],
    x: Sequence[Float[np.ndarray, "_ d"]],
    log_weights: Sequence[Float[np.ndarray, " _"]],
) -> None:
    """Warn if the bias at the same place keeps rising, or falling, all through a trajectory."""
    long = [k for k, piece in enumerate(x) if len(piece) >= _BLOCKS * _FEWEST_ROWS]
    for k in long[:: 1 + len(long) // _MOST_FILES]:
        changes = _changes_in_place(x[k], log_weights[k])
        if abs(changes.sum()) > _DRIFT and (changes * changes.sum() > 0).all():
            warnings.warn(
                f"In {files[k]} the bias keeps {'rising' if changes[0] > 0 else 'falling'}: at the "
                f"same coordinates it moves by {abs(changes.sum()):.2g} kT over the run, so "
                "exp(bias/kT) is not the weight. For metadynamics, have PLUMED write `rbias` "
                "(CALC_RCT) and name that in `bias`. Otherwise `skip` the rows before it settles.",
                stacklevel=2,
            )
            return


def _changes_in_place(
    x: Float[np.ndarray, "m d"], bias: Float[np.ndarray, " m"]
) -> Float[np.ndarray, " blocks-1"]:
    """How much the bias at the same coordinates changes from each block of time to the next.

    It is the median change between nearest neighbours. The mean bias would mislead, since it also
    changes when a static bias is sampled in another state.
    """
    rows = np.linspace(0, len(x) - 1, min(len(x) // _BLOCKS, _BLOCK_ROWS) * _BLOCKS).astype(int)
    points = np.asarray(x[rows, :_MOST_COORDINATES], float)
    points = (points - points.mean(axis=0)) / points.std(axis=0).clip(min=1e-300)
    points, values = points.reshape(_BLOCKS, -1, points.shape[1]), bias[rows].reshape(_BLOCKS, -1)
    changes = np.empty(_BLOCKS - 1)
    for k, (early, late) in enumerate(itertools.pairwise(points)):
        squares = (late**2).sum(axis=1)[:, None] + (early**2).sum(axis=1) - 2 * late @ early.T
        nearest, closest = squares.argmin(axis=1), np.argsort(squares.min(axis=1))[: len(late) // 2]
        changes[k] = np.median((values[k + 1] - values[k][nearest])[closest])
    return changes
