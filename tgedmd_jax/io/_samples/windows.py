"""Umbrella windows from WHAM's metadata table.

A line has a file, q centres and q force constants, and may go on with a correlation time and a
temperature (Grossfield, "WHAM: the weighted histogram analysis method").
"""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..._preprocess.features import wrap_differences
from ..._samples.samples import Samples
from .._tables.dialect import is_number
from .._tables.encoding import read_lines
from .._tables.header import is_remark
from .options import require_distinct

_FIELD = re.compile(r'"[^"]*"|[^\s,;]+')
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

    def restraints(self, count: int) -> tuple[Float[np.ndarray, "windows count"], ...]:
        """The centres and the force constants, for `count` restrained variables."""
        extra = self.numbers.shape[1] - 2 * count
        if extra not in (0, 1, 2):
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

    def count_variables(self, samples: Samples) -> int:
        """How many of the first coordinates are restrained."""
        width = self.numbers.shape[1]
        if width != 4 or samples.dim == 1:
            return 1 if width <= 4 else 2
        # The second of four numbers is a force constant, unless a coordinate stays close to it.
        offsets = (
            wrap_differences(np.asarray(x[:, 1:2], float) - center, samples.periods[1:2])
            for x, center in zip(samples.trajectories, self.numbers[:, 1], strict=True)
        )
        return 2 if np.mean([abs(own.mean()) < 5 * own.std() for own in offsets]) > 0.5 else 1


def read_windows(path: str, files: Sequence[str] | None) -> Windows:
    """The windows of these `files`, in their order, or else of those that the table names."""
    names, numbers = _read_rows(path)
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
        return Windows(path, listed, numbers)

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
    return Windows(path, list(files), numbers[order])


def _read_rows(path: str) -> tuple[list[str], Float[np.ndarray, "windows k"]]:
    names, rows = [], []
    for number, line in read_lines(Path(path)):
        if is_remark(line):
            continue
        fields = [field.strip('"') for field in _FIELD.findall(re.sub(r"\s#.*", "", line))]
        start = len(fields)
        while start > 1 and is_number(fields[start - 1]):  # A path may have spaces in it.
            start -= 1
        if start == len(fields) and not rows:
            continue  # A title, or the names of the columns.
        try:
            row = [float(re.sub("[dD]", "e", field).replace("−", "-")) for field in fields[start:]]
        except ValueError:
            row = []
        if len(row) < 2 or not all(map(math.isfinite, row)) or len(row) != len((rows or [row])[0]):
            raise ValueError(
                f"{path}, line {number}: {line.strip()[:60]!r} does not describe a window. Write "
                "the file, its centre and its force constant, as `run-1.dat 0.25 500`."
            )
        names.append(" ".join(fields[:start]))
        rows.append(row)
    if not rows:
        raise ValueError(
            f"{path} lists no window. Write a line for each, with the file, its centre and its "
            "force constant."
        )
    return names, np.array(rows)


def _exists(file: str) -> bool:
    return os.path.exists(file) or os.path.isfile(file.rpartition(":")[0])


def _some(files: Sequence[str]) -> str:
    return ", ".join(files[:8]) + ", …" * (len(files) > 8)
