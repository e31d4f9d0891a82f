"""Umbrella windows from WHAM's metadata table.

A line has a file, q centres and q force constants, and may go on with a correlation time and a
temperature (Grossfield, "WHAM: the weighted histogram analysis method").
"""

import dataclasses
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._samples.labels import wrap_differences
from ..._samples.samples import Samples
from .options import Options, require_distinct
from .sources import Source
from .window_table import read_window_table

_ENERGY = re.compile(r"\d+|([euv]|pe|[eu]_?pot|pot|ene|.*(energy|potential).*)\b.*", re.IGNORECASE)
_MATCHES: tuple[Callable[[str], str], ...] = (
    os.path.realpath,
    os.path.basename,
    lambda file: Path(file).stem,
)


@dataclasses.dataclass(frozen=True)
class Windows:
    """Each window's file, and the numbers that follow it in the table at `path`."""

    path: str
    files: list[str]
    numbers: Float[np.ndarray, "windows k"]
    variables: tuple[str, ...]  # As in `WindowTable`.

    def restraints(self, count: int) -> tuple[Float[np.ndarray, "windows count"], ...]:
        """The centres and the force constants, for `count` restrained variables."""
        extra = self.numbers.shape[1] - 2 * count
        if extra not in (0, 1, 2) or len(self.variables) not in (0, count):
            raise ValueError(
                f"{self.path} has {self.numbers.shape[1]} numbers for each window, which does not "
                f"fit {count} restrained variable(s). Write the file, the centres and the force "
                "constants, and name each variable in `restrained`."
            )
        if extra == 2 and np.ptp(self.numbers[:, -1]) > 0:
            raise ValueError(
                f"{self.path}: the last column, WHAM's temperature, varies. Pass windows of one "
                "temperature or, if it is a force constant, name each variable in `restrained`."
            )
        return self.numbers[:, :count], self.numbers[:, count : 2 * count]

    def spreads(
        self, x: Iterable[Float[np.ndarray, "_ d"]], share: slice = slice(None)
    ) -> Float[np.ndarray, " _"]:
        """For these windows, how far the second coordinate strays from the table's second number.

        The result is empty where `count_variables` does not need it.
        """
        if self.variables or self.numbers.shape[1] != 4:
            return np.zeros(0)
        pairs = zip(x, self.numbers[share, 1], strict=True)
        return np.array([_spread_around(own[:, 1], at) for own, at in pairs if own.shape[1] > 1])

    def count_variables(self, spreads: Float[np.ndarray, " _"], kT: float) -> int:
        """How many of the first coordinates are restrained, given the `spreads` of all windows."""
        if len(spreads) == 0:
            return len(self.variables) or (1 if self.numbers.shape[1] <= 4 else 2)
        # The second of four numbers is a force constant, unless a coordinate stays close to it.
        centers, last = self.numbers[:, 1], self.numbers[:, 3]
        if np.isfinite(spreads).mean() <= 0.5:
            return 1
        # An energy may come close by chance, but it is not held there and does not follow.
        spread = np.median(spreads)
        return 2 if np.median(last) * spread**2 < 25 * kT or np.ptp(centers) > 2 * spread else 1

    def without_energy(
        self,
        options: Options,
        sources: Sequence[Source],
        chosen: list[list[int]],
        spreads: Float[np.ndarray, " _"],
    ) -> list[list[int]]:
        """The chosen columns, less the energy that WHAM expects if the table has temperatures."""
        first, held = sources[0], sources[0].indices(*options.restrained or ())
        if options.columns or self.numbers.shape[1] < 4 or 0 in chosen[0]:
            return chosen
        count = len(held) or self.count_variables(spreads, options.kT or 1)
        column = count + 1
        if self.numbers.shape[1] != 2 * count + 2 or column in held or column not in chosen[0]:
            return chosen
        self.restraints(count)  # A faulty table is refused before anything is said of energies.
        if not _ENERGY.fullmatch(first.names[column]):
            return chosen
        warnings.warn(
            f"{self.path} has temperatures, so column {column} of each series is WHAM's potential "
            "energy, and is left out. If it is a coordinate, pass `columns`.",
            stacklevel=2,
        )
        place = chosen[0].index(column)
        return [own[:place] + own[place + 1 :] for own in chosen]

    def arguments(self, samples: Samples, options: Options, held: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `reweight_umbrellas`. `held` has those that `restrained` gave."""
        spreads = self.spreads(np.asarray(own[:, :2]) for own in samples.trajectories)
        count = len(held.get("periodic", ())) or self.count_variables(spreads, options.kT or 1)
        centers, constants = self.restraints(count)
        named = [variable.casefold() for variable in self.variables]
        known = [name.casefold() for name in options.restrained or samples.names]
        if len(set(named)) == count and all(n in known and not n.isdigit() for n in named):
            places = [known.index(name) for name in named]
            order = np.argsort(places)
            centers, constants = centers[:, order], constants[:, order]
            held = held or {"restrained": sorted(places)}
        found = {"centers": centers, "force_constants": constants, "names": self.files}
        return found | held | {"kT": options.kT}


def _spread_around(values: Float[np.ndarray, " m"], center: float) -> float:
    """The least deviation of values that lie around the centre, on a line or a circle, or inf."""
    least = math.inf
    for period in (None, math.tau, 360.0):
        offsets = wrap_differences(np.asarray(values, float)[:, None] - center, (period,))
        spread = float(offsets.std())
        fits = period is None or (np.abs(values).max() < 1.5 * period and spread < period / 8)
        if fits and abs(offsets.mean()) < 5 * spread:
            least = min(least, spread)
    return least


def read_windows(path: str, files: Sequence[str] | None) -> Windows:
    """The windows of these `files`, in their order, or else of those that the table names."""
    names, numbers, variables = read_window_table(path)
    # A table from Windows has backslashes in its paths.
    names = [name if _exists(name) else name.replace("\\", "/") for name in names]
    # WHAM finds the files from where it is run, which is mostly the table's own folder.
    folders = (os.path.dirname(path), "")
    listed = max(
        ([os.path.join(folder, name) for name in names] for folder in folders),
        key=lambda paths: sum(map(_exists, paths)),
    )
    require_distinct(listed, f" in {path}")
    if files is None:
        if lost := [file for file in listed if not _exists(file)]:
            raise ValueError(
                f"{path}: {len(lost)} window(s) have no file: {_some(lost)}. Fix the paths, which "
                "start from the table's folder or from the current one, or put # before the lines."
            )
        return Windows(path, listed, numbers, variables)

    spell = max(_MATCHES, key=lambda spell: len({*map(spell, files)} & {*map(spell, listed)}))
    row = {spell(file): k for k, file in enumerate(listed)}
    if unknown := [file for file in files if spell(file) not in row]:
        raise ValueError(f"{path} has no window for {_some(unknown)}. Add a line for each file.")
    order = [row[spell(file)] for file in files]
    if len(row) < len(listed) or len(set(order)) < len(order):
        raise ValueError(
            f"The files cannot be matched to the windows of {path}, since some share a name. "
            "Write their paths in the table."
        )
    if lost := [names[k] for k in sorted(set(range(len(names))) - set(order))]:
        raise ValueError(
            f"{path}: {len(lost)} window(s) have no file among those given: {_some(lost)}. Pass "
            "their files too, or put # before their lines."
        )
    return Windows(path, list(files), numbers[order], variables)


def _exists(file: str) -> bool:
    return os.path.exists(file) or os.path.isfile(file.rpartition(":")[0])


def _some(files: Sequence[str]) -> str:
    return ", ".join(files[:8]) + ", …" * (len(files) > 8)
