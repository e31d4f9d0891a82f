"""The input options, each declared once for both `read_samples` and `tgedmd fit`."""

# `_option` returns a `dataclasses.field`, and no shared default.
# ruff: noqa: RUF009

import collections
import dataclasses
import glob
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, Literal

from ..._util.checks import whole_number

Kind = Literal[
    "columns", "periods", "rows", "positive", "path", "text", "texts", "noise", "source", "switch"
]
NOISE = ("sigma", "covariance")
WEIGHTS = ("weights", "log_weights", "bias")
EXCLUSIVE = (NOISE, (*WEIGHTS, "umbrellas", "reweight"))  # At most one of each may be given.


def _option(group: str, kind: Kind, metavar: str = "", default: Any = None, **more: Any) -> Any:
    """Declare an option.

    Args:
        group: the section of `--help` that lists the flag.
        kind: how the value is parsed and checked.
        metavar: what stands for the value in `--help`.
        default: the value if the option is not given.
        more: `needs` names an option that must be given too. `least` is the lowest number of
            rows, if that is not 1. `flags` are the flag's spellings, if they differ from the name.
    """
    metadata = {"group": group, "kind": kind, "metavar": metavar, **more}
    return dataclasses.field(default=default, kw_only=True, metadata=metadata)


@dataclasses.dataclass
class Options:
    """What to read, with the values checked. Names and indices are held as lists of strings.

    To add an option, add a field to this class and describe it below. It is then a keyword of
    `read_samples` and a flag of `tgedmd fit`. The description appears in the reference of that
    function and, up to the words "In Python", in `--help`.

    Args:
        paths: the trajectories, one in each file: .npy, .npz[:KEY], a text table such as a COLVAR,
            or any format that MDTraj reads. Patterns such as "run-*.npy" are expanded in sorted
            order. With `umbrellas`, the default is the files that its table lists.
        columns: the columns to use as coordinates, by name or by index from 0. The default is
            all but the time, an engine's bookkeeping, and the columns that other options name.
        periodic: the columns that are angles, each as a name, an index or NAME=PERIOD. The default
            period is the one that the file states, or else 2 pi. The flag alone makes all columns
            periodic. In Python, pass True for all columns, a list of columns, a dict from column
            to period, or any form that `Samples` takes.
        skip: the number of rows to drop at the start of each file, such as the equilibration.
        stride: keep one in this many of the remaining rows.
        dt: the time between two rows of a file, before `stride` is applied. The default is what
            the file records.
        joins: where runs were joined within a file, or replicas exchanged, so that no pair of
            frames spans a join. It is the number of rows N of each run; N+K if the first join is K
            rows in; or a source with the number of the run or replica at each row.
        topology: the topology of molecular trajectories, such as a .pdb file. In Python, it may be
            an MDTraj topology, and the keyword may also be spelled `top`.
        torsions: the torsion angles to use as coordinates: "backbone" for every phi and psi,
            "sidechain" for every chi, "all" for both, or a file with four atom indices (from 0) in
            each row. "nucleic" gives the backbone and glycosidic torsions of nucleic acids, as does
            "backbone" where there is no peptide; "backbone+nucleic" and "all+nucleic" give both.
            Without `distances` or `contacts`, the default is "backbone", or the distances of a
            model that has only alpha carbons. In Python, an array may hold the indices.
        distances: the distances to use as coordinates: "heavy" for all pairs of heavy atoms, "ca"
            for all pairs of alpha carbons, or a file with two atom indices (from 0) in each row.
            In Python, an array may hold the indices.
        contacts: one or two selections in MDTraj's language, such as "resname LIG" "protein". The
            coordinates are the least heavy-atom distances between each residue of one and each of
            the other, or between the residues of a single selection. Contacts that never form are
            dropped. In Python, pass one string or a pair of them.
        contact_cutoff: the distance in nm within which a contact counts as formed. The default is
            0.45, and 0.175 more for each coarse residue of the pair, such as a lone alpha carbon.
        select: a selection in MDTraj's language, such as "resid 10 to 40". Torsions, distances and
            contacts are restricted to its atoms.
        temperature: the temperature in K. With `friction`, it gives each atom the diffusion
            constant kT/(friction x mass).
        friction: the Langevin friction coefficient, in 1/ps.
        sigma: the noise amplitude sigma, as one number, a number for each coordinate, a file with
            a matrix, a source, or "file.py:function" for a function of one state (this runs the
            file). In Python, it may also be a matrix or the function itself.
        covariance: the matrix sigma sigma^T, which is twice the diffusion constant, in the same
            forms as `sigma`; or the word "estimate", to estimate it from the trajectories. Without
            either option, arrays and tables can only be used with the time-lagged estimator.
        drift: the drift b, as a source or as "file.py:function". It selects the general
            (non-reversible) estimator. In Python, it may also be a function of one state.
        weights: the statistical weight of each sample, as a source.
        log_weights: the logarithms of those weights, as a source.
        bias: the bias potential of each sample, as a source. Several columns are summed, and the
            weights are exp(bias/kT).
        umbrellas: the metadata table of umbrella sampling, as for WHAM: each line has a window's
            file, centre and force constant k. The bias is k (s - centre)^2 / 2, and MBAR gives the
            weights.
        restrained: the columns s that the umbrella windows restrain. The default is the first
            coordinates.
        kT: the thermal energy, in the unit of `bias` or of the force constants.
        reweight: estimate weights that bring short or non-stationary unbiased runs to equilibrium.
            It needs `lag` or `lagged`.
        lag: the lag time, in rows of a file. It must be a multiple of `stride`. With `lagged`, the
            command chooses it by default. Without, the command uses it to calibrate the timescales
            of unbiased runs to real time. In Python, it serves only `reweight`.
        lagged: use the time-lagged estimator, which needs unbiased runs and no noise. A table with
            neither `sigma` nor `covariance` implies it. In Python, the samples are read without
            noise, so that `autofit` chooses that estimator.
    """

    paths: Any = None
    columns: Any = _option("input", "columns", "COLUMN")
    periodic: Any = _option("input", "periods", "COLUMN[=PERIOD]")
    skip: int = _option("input", "rows", "N", 0, least=0)
    stride: int = _option("input", "rows", "N", 1)
    dt: float | None = _option("input", "positive", "TIME")
    joins: Any = _option("input", "noise", "ROWS|SOURCE")
    topology: Any = _option("molecules", "path", "FILE", flags=("--top", "--topology"))
    torsions: Any = _option("molecules", "path", "backbone|sidechain|all|nucleic|FILE")
    distances: Any = _option("molecules", "path", "heavy|ca|FILE")
    contacts: Any = _option("molecules", "texts", "SELECTION")
    contact_cutoff: float | None = _option("molecules", "positive", "NM", needs="contacts")
    select: str | None = _option("molecules", "text", "SELECTION")
    temperature: float | None = _option("molecules", "positive", "K", needs="friction")
    friction: float | None = _option("molecules", "positive", "PER_PS", needs="temperature")
    sigma: Any = _option("noise", "noise", "SOURCE")
    covariance: Any = _option("noise", "noise", "SOURCE")
    drift: Any = _option("noise", "source", "SOURCE")
    weights: Any = _option("weights", "source", "SOURCE")
    log_weights: Any = _option("weights", "source", "SOURCE")
    bias: Any = _option("weights", "source", "SOURCE", needs="kT")
    umbrellas: Any = _option("weights", "path", "METADATA", needs="kT")
    restrained: Any = _option("weights", "columns", "COLUMN", needs="umbrellas")
    kT: float | None = _option("weights", "positive", "ENERGY")
    reweight: bool | None = _option("weights", "switch", default=False, needs="lag")
    lag: int | None = _option("lag", "rows", "ROWS")
    lagged: bool = _option("lag", "switch", default=False)

    def __post_init__(self) -> None:
        if self.paths is not None:
            self.paths = expand_patterns(require_words("paths", self.paths, "paths of files"))
            require_distinct(self.paths)
        self.reweight = True if self.reweight else None
        if self.lagged and (biased := self.given("bias", "umbrellas")):
            raise ValueError(
                f"`lagged` needs unbiased runs. The weights from {biased[0]} restore the "
                "equilibrium, but not the kinetics. Drop `lagged` to estimate the generator."
            )
        if self.lagged and (unused := self.given(*NOISE, "drift", "temperature")):
            warnings.warn(
                f"`lagged` takes its times from the trajectories, so {unused[0]} has no effect.",
                stacklevel=2,
            )
        if self.lagged and self.reweight and self.lag is None:
            self.lag = self.stride
        for group in EXCLUSIVE:
            if len(given := self.given(*group)) > 1:
                raise ValueError(f"Both {given[0]} and {given[1]} were given. Pass only one.")
        for name, about in DECLARED.items():
            if (value := getattr(self, name)) is None and name not in ("skip", "stride"):
                continue
            if "needs" in about and not self.given(about["needs"]):
                raise ValueError(f"`{name}` needs `{about['needs']}`. Pass both, or neither.")
            setattr(self, name, _checked(name, value))
        if self.given("kT") and not self.given("bias", "umbrellas"):
            raise ValueError("`kT` needs `bias` or `umbrellas`. Pass one of them, or drop it.")
        if self.lag is not None and self.lag % self.stride:
            raise ValueError(
                f"`lag` counts rows of a file. Pass a multiple of `stride` {self.stride}."
            )
        if not isinstance(self.umbrellas, str | None):
            raise TypeError(
                "`umbrellas` must be the path of a table. For arrays of centres and force "
                "constants, use `tg.analysis.reweight_umbrellas`."
            )

    @property
    def rows(self) -> slice:
        return slice(self.skip, None, self.stride)

    @property
    def estimates_noise(self) -> bool:
        return self.words("covariance") == ["estimate"]

    def given(self, *names: str) -> list[str]:
        """Those of the named options that were passed, as messages spell them."""
        return [f"`{name}`" for name in names if getattr(self, name) is not None]

    def words(self, name: str) -> list[str]:
        """The argument's strings, or none if it is missing or holds numbers or a function."""
        return as_words(getattr(self, name), indices=False)


DECLARED = {field.name: field.metadata for field in dataclasses.fields(Options) if field.metadata}
REFERENCE = inspect.cleandoc(Options.__doc__ or "").partition("Args:\n")[2]


def description(name: str) -> str:
    """An option's entry in `REFERENCE`, on one line and without what holds only in Python."""
    entry = re.search(rf"^    {name}: (.*(\n {{8}}.*)*)", REFERENCE, re.MULTILINE)
    return " ".join(entry[1].split()).partition(" In Python")[0] if entry else ""


def _checked(name: str, value: Any) -> Any:
    """The value of an option in the form that the readers take."""
    kind = DECLARED[name]["kind"]
    if kind == "rows":
        return whole_number(name, value, DECLARED[name].get("least", 1))
    if kind == "positive":
        return positive_number(f"`{name}`", value)
    if kind == "columns":
        return require_words(name, value, "names or indices")
    # For the noise an integer is its value, and for a source the index of a column.
    if kind in ("noise", "source") and (words := as_words(value, indices=kind == "source")):
        return expand_patterns(words)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_words(value: Any, *, indices: bool = True) -> list[str]:
    """One or several strings, paths or indices as strings. Anything else gives an empty list."""
    if value is None:
        return []
    if indices and getattr(value, "ndim", None) == 0:
        value = value.item()
    items = value if isinstance(value, list | tuple | range) else [value]
    kinds = (str, os.PathLike, numbers.Integral) if indices else (str, os.PathLike)
    if not all(isinstance(item, kinds) and not isinstance(item, bool) for item in items):
        return []
    return [os.fspath(item) if isinstance(item, os.PathLike) else str(item) for item in items]


def require_words(name: str, value: Any, what: str) -> list[str]:
    is_several = hasattr(value, "__iter__") and not isinstance(value, str | bytes)
    items = list(value) if is_several else [value]
    if not items:
        raise ValueError(f"`{name}` is empty. Pass one or more {what}.")
    if not (words := as_words(items)):
        raise TypeError(f"`{name}` is {value!r:.80}. Pass one or more {what}.")
    return words


def expand_patterns(words: Sequence[str]) -> list[str]:
    """Expand the file patterns that no shell has expanded, as on Windows or in a script."""
    return [
        name
        for word in words
        for name in ([] if os.path.exists(word) else sorted(glob.glob(word))) or [word]
    ]


def require_distinct(files: Sequence[str], where: str = "") -> None:
    """Refuse a file that is named twice, since its samples would count twice."""
    for path, count in collections.Counter(map(os.path.realpath, files)).items():
        if count > 1:
            raise ValueError(f"{path} is named {count} times{where}. Name each trajectory once.")


def positive_number(what: str, value: Any) -> float:
    try:
        if not isinstance(value, bool) and 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} is {value!r:.80}. Pass a positive number.")
