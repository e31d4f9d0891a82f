"""The arguments of `read_samples`, checked and brought to one form."""

import dataclasses
import glob
import math
import numbers
import os
import warnings
from collections.abc import Sequence
from typing import Any

from ..._util.checks import whole_number

NOISE = ("sigma", "covariance")
WEIGHTS = ("weights", "log_weights", "bias")
_NEEDS = (
    ("bias", "kT"),
    ("umbrellas", "kT"),
    ("restrained", "umbrellas"),
    ("reweight", "lag"),
    ("temperature", "friction"),
    ("friction", "temperature"),
)


@dataclasses.dataclass
class Options:
    """`read_samples` describes each. Names, indices and paths are held as lists of strings."""

    columns: Any = None
    periodic: Any = None
    skip: int = 0
    stride: int = 1
    dt: float | None = None
    top: Any = None
    torsions: Any = None
    distances: Any = None
    temperature: float | None = None
    friction: float | None = None
    sigma: Any = None
    covariance: Any = None
    drift: Any = None
    weights: Any = None
    log_weights: Any = None
    bias: Any = None
    umbrellas: Any = None
    restrained: Any = None
    kT: float | None = None
    reweight: bool | None = None
    lag: int | None = None
    lagged: bool = False

    def __post_init__(self) -> None:
        self.reweight = True if self.reweight else None
        if self.lagged and (biased := self.given("bias", "umbrellas")):
            raise ValueError(
                f"`lagged` needs unbiased runs. The weights from {biased[0]} restore the "
                "equilibrium, but not the clock. Drop `lagged`, so that the generator is estimated."
            )
        if self.lagged and (unused := self.given(*NOISE, "drift", "temperature")):
            warnings.warn(
                f"`lagged` takes its times from the trajectories, so {unused[0]} has no effect.",
                stacklevel=2,
            )
        if self.lagged and self.reweight and self.lag is None:
            self.lag = self.stride
        for group in (NOISE, (*WEIGHTS, "umbrellas", "reweight")):
            if len(given := self.given(*group)) > 1:
                raise ValueError(f"Both {given[0]} and {given[1]} were given. Pass only one.")
        for name, other in _NEEDS:
            if self.given(name) and not self.given(other):
                raise ValueError(f"`{name}` needs `{other}`. Pass both, or neither.")
        if self.given("kT") and not self.given("bias", "umbrellas"):
            raise ValueError("`kT` needs `bias` or `umbrellas`. Pass one of them, or drop it.")
        self.skip = whole_number("skip", self.skip, 0)
        self.stride = whole_number("stride", self.stride, 1)
        if self.lag is not None and whole_number("lag", self.lag, 1) % self.stride:
            raise ValueError(
                f"`lag` counts rows of a file. Pass a multiple of `stride` {self.stride}."
            )
        if self.umbrellas is not None and not isinstance(self.umbrellas, str | os.PathLike):
            raise TypeError(
                "`umbrellas` is the path of a table. For arrays of centres and force constants, "
                "use `tg.analysis.reweight_umbrellas`."
            )
        for name in ("dt", "temperature", "friction", "kT"):
            if self.given(name):
                setattr(self, name, positive_number(f"`{name}`", getattr(self, name)))
        for name in ("umbrellas", "top", "torsions", "distances"):
            if isinstance(value := getattr(self, name), os.PathLike):
                setattr(self, name, os.fspath(value))
        for name in ("columns", "restrained"):
            if self.given(name):
                setattr(self, name, require_words(name, getattr(self, name), "names or indices"))
        for name in (*NOISE, "drift", *WEIGHTS):
            # For the noise an integer is its value, and for the others the index of a column.
            if words := as_words(getattr(self, name), indices=name not in NOISE):
                setattr(self, name, expand_patterns(words))

    @property
    def rows(self) -> slice:
        return slice(self.skip, None, self.stride)

    @property
    def estimates_noise(self) -> bool:
        return self.words("covariance") == ["estimate"]

    def given(self, *names: str) -> list[str]:
        """Those of these arguments that were passed, as messages spell them."""
        return [f"`{name}`" for name in names if getattr(self, name) is not None]

    def words(self, name: str) -> list[str]:
        """The argument's strings, or none if it is missing or holds numbers or a function."""
        return as_words(getattr(self, name), indices=False)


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
    """With patterns expanded that no shell has, as on Windows or from a script."""
    return [
        name
        for word in words
        for name in ([] if os.path.exists(word) else sorted(glob.glob(word))) or [word]
    ]


def positive_number(what: str, value: Any) -> float:
    try:
        if not isinstance(value, bool) and 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} is {value!r:.80}. Pass a positive number.")
