"""Files of numbers behind one interface, whether arrays or text tables."""

import dataclasses
import functools
import os
import re
from collections.abc import Sequence

import numpy as np

from ..._util.checks import first_non_finite
from .._tables.read import read_table
from .._tables.table import Table
from .arrays import read_array


def is_array_file(word: str) -> bool:
    return re.search(r"\.(npy|npz|npz:.*)$", word, re.IGNORECASE) is not None


def names_a_file(word: str) -> bool:
    return is_array_file(word) or os.path.isfile(word) or os.path.isfile(word.rpartition(":")[0])


@dataclasses.dataclass(frozen=True)
class Source:
    """A file's array or table. `rows` are those that `skip` and `stride` keep."""

    name: str
    content: Table | np.ndarray
    rows: slice

    @staticmethod
    def read(name: str, rows: slice = slice(0, None, 1)) -> "Source":
        return Source(name, read_array(name) if is_array_file(name) else read_table(name), rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        if isinstance(self.content, Table):
            return self.content.names
        return tuple(map(str, range(self.shape[1] if len(self.shape) > 1 else 1)))

    @property
    def values(self) -> np.ndarray:
        """All rows of the file, which may include NaN."""
        return self.content.values if isinstance(self.content, Table) else self.content

    def indices(self, *words: str) -> list[int]:
        """The columns that these names or indices stand for. A vector's name stands for several."""
        if isinstance(self.content, Table):
            return [column for word in words for column in self.content.indices(word)]
        return list(map(self._array_column, words))

    def _array_column(self, column: str) -> int:
        width = len(self.names)
        if not (re.fullmatch(r"-?\d{1,18}", column) and -width <= int(column) < width):
            raise ValueError(
                f"{self.name} has no column {column!r}, and there is no file of that name. The "
                f"columns of an array have indices, here from 0 to {width - 1}."
            )
        return int(column) % width

    def name_rows(self, rows: Sequence[int]) -> str:
        """The numbers that these kept rows have in the file, as text for a message."""
        is_table = isinstance(self.content, Table)
        numbers = self.content.lines if isinstance(self.content, Table) else range(self.shape[0])
        listed = ", ".join(str(numbers[self.rows][row]) for row in rows)
        return f"{'line' if is_table else 'row'}{'s' * (len(rows) > 1)} {listed} of {self.name}"

    def select(self, columns: Sequence[int] | None = None) -> np.ndarray:
        """The kept rows, all finite. An array stays memory-mapped if the columns are adjacent."""
        skip, stride = self.rows.start, self.rows.step
        if skip >= len(self.values):
            raise ValueError(f"{self.name} has {len(self.values)} rows, so `skip` leaves none.")
        if isinstance(self.content, Table):
            return self.content.select(columns, skip=skip, stride=stride)
        values = self.content[self.rows]
        if columns is not None:
            values = values[:, None] if values.ndim == 1 else values
            are_adjacent = (np.diff(columns) == 1).all()
            values = values[:, slice(columns[0], columns[-1] + 1) if are_adjacent else columns]
        if (row := first_non_finite(values)) is not None:
            place = int(np.isfinite(values[row]).argmin())
            raise ValueError(
                f"{self.name}, row {skip + row * stride}, column "
                f"{columns[place] if columns else place}: NaN or infinity is not a finite number. "
                "Remove that row, or fix what produced it."
            )
        return values
