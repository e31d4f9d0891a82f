"""`read_run`, which opens a run folder that this or any earlier release wrote."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int

from ..._basis.basis import TensorBasis
from ..._fit.estimate import Estimate
from ..._fit.model import Model
from ..._samples.labels import coordinate_names
from .._saved.estimate import estimate_from
from .._saved.model import load
from .folder import SUMMARY

Memberships = tuple[Float[np.ndarray, "r n"], Float[np.ndarray, "n"]]  # Coefficients and offsets.


@dataclasses.dataclass(frozen=True, repr=False)
class Run:
    """A finished run. `read_run` makes it.

    Attributes:
        folder: the path of the run's folder.
        model: the fitted model.
        estimate: the model with its intervals, if `autofit` made it; else None.
        summary: the content of `summary.json`.
        names, periods: the name of each coordinate, and its period or None.
        features: for a molecule, the atoms of each coordinate; else None.
        ranges: the least and the greatest sampled value of each coordinate, if they are recorded.
        memberships: the states' coefficients in the features and their offsets, if they are
            recorded.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> _ = tg.io.write_run("written", model, samples, overwrite=True)
        >>> run = tg.io.read_run("written")
        >>> run.eigenfunctions.shape, run.states.shape, run.summary["estimator"]
        ((500, 3), (500,), 'reversible')
    """

    folder: Path
    model: Model
    estimate: Estimate | None
    summary: dict[str, Any]
    names: tuple[str, ...]
    periods: list[float | None]
    features: list[dict[str, Any]] | None
    ranges: Float[np.ndarray, "d 2"] | None
    memberships: Memberships | None

    @property
    def eigenfunctions(self) -> Inexact[np.ndarray, "m n"]:
        """The eigenfunctions at each sample, the stationary one first, mapped from their file."""
        return _rows(self.folder / "eigenfunctions.npy")

    @property
    def states(self) -> Int[np.ndarray, "m"] | None:
        """The likeliest state of each sample, or None if the run found no states."""
        return _rows(self.folder / "states.npy") if self.summary["states"] else None

    def __repr__(self) -> str:
        return f"Run in {self.folder}\n{self.estimate or self.model!r}"


def read_run(folder: str | os.PathLike[str], basis: TensorBasis | None = None) -> Run:
    """Open what `tgedmd fit` or `write_run` wrote, in this or any earlier release.

    Args:
        folder: the folder of a finished run.
        basis: a template, as for `load`, if the basis has callables of your own.

    Returns:
        A `Run`: the model or the estimate, the summary, and the results for each sample.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> _ = tg.io.write_run("written", model, samples, overwrite=True)
        >>> tg.io.read_run("written").model.ranks
        (3,)
    """
    folder = Path(folder)
    if not (path := folder / SUMMARY).is_file():
        raise ValueError(
            f"{folder} holds no finished run: it has no {SUMMARY}. Name the folder that "
            "`tgedmd fit` wrote."
        )
    model = load(folder / "model.npz", basis)
    try:
        return _run(folder, json.loads(path.read_bytes()), model)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or does not belong to model.npz ({error!r}). Fit again."
        ) from None


def lacks_atoms_of_torsions(run: Run) -> bool:
    """Whether this is a molecule's run from a release that recorded only the torsions' names."""
    # Of the runs that record no features, only those of molecules were given no noise.
    settings = run.summary.get("settings", {})
    has_no_noise = all(settings.get(name, 0) is None for name in ("sigma", "covariance"))
    return "features" not in run.summary and has_no_noise


def count_states(run: Run) -> int:
    """The number of metastable states, or 0 if the run found none."""
    return int(run.summary["states"]["n_states"]) if run.summary["states"] else 0


def _run(folder: Path, summary: dict[str, Any], model: Model) -> Run:
    names = coordinate_names(summary["coordinates"], model.dim)
    periods = [float(period) if period else None for period in summary["periods"]]
    features, ranges, states = summary.get("features"), summary.get("ranges"), summary["states"]
    if len(periods) != model.dim or len(features or names) != model.dim:
        raise ValueError("they differ in the number of coordinates")
    for each in features or ():
        _ = each["name"], each["between_molecules"], each["indices"][len(each["atoms"]) - 1]
    if features and (tree := features[0].get("tree")):
        linked = {index for each in features for index in each["indices"]}.union(tree["parents"])
        sizes = {len(tree[name]) for name in ("indices", "parents", "atoms")}
        if len(sizes) > 1 or not linked.issubset(tree["indices"]):
            raise ValueError("the tree of bonds lacks atoms")
    ranges = None if ranges is None else np.array(ranges, float).reshape(model.dim, 2)
    memberships, n_states = None, states and int(states["n_states"])
    if states and "coefficients" in states:
        coefficients = np.array(states["coefficients"], float).reshape(model.ranks[-1], n_states)
        memberships = coefficients, np.array(states["offsets"], float).reshape(n_states)
    estimate = None if summary.get("resolved") is None else _estimate(summary, model)
    model = estimate.model if estimate else model
    return Run(folder, model, estimate, summary, names, periods, features, ranges, memberships)


def _estimate(summary: dict[str, Any], model: Model) -> Estimate:
    intervals = summary["intervals"]
    settings = intervals | {
        "names": summary["coordinates"],
        "advice": summary["advice"],
        "tried": summary["chosen"].get("tried") or (),
        "lag_time": summary.get("lag_time"),
    }
    arrays = {
        "lower": intervals["lower"],
        "upper": [np.inf if end is None else end for end in intervals["upper"]],
        "importance": summary["importance"],
        "crossings": summary.get("crossings"),
    }
    return estimate_from(model, settings, {f"estimate.{k}": each for k, each in arrays.items()})


def _rows(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (EOFError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}). Fit again.") from None
