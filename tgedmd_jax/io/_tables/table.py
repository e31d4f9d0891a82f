"""The rows of a text table, and the ways to name its columns."""

import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

_STEPS = re.compile(r"(n|md_?|time_?)?steps?\s*([(\[].*)?", re.IGNORECASE)
_TIME = re.compile(r"time\s*([(（\[].*)?|time[_/ ]\w?s", re.IGNORECASE)
_SHORT_TIME = re.compile(r"t(\s*[(\[]\w?s[)\]])?")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of one file.

    Attributes:
        values: NaN wherever the file has no number, so take columns through `select`.
        periods: the period of each periodic column, by name.
        lines: the line of the file that each row came from.
        texts: what stands in place of a number, by line and column.
        groups: names that stand for several columns, such as a vector's.
        headers: the first line of each block of rows, and the columns that it has.
        derived: columns that only sum up the others.
        turn: a full turn, in the unit that the file has for angles.
    """

    path: Path
    names: tuple[str, ...]
    values: Float[np.ndarray, "rows columns"]
    periods: dict[str, float]
    lines: Int[np.ndarray, " rows"]
    texts: dict[tuple[int, int], str] = field(repr=False)
    groups: dict[str, list[int]] = field(default_factory=dict)
    headers: Sequence[tuple[int, tuple[str, ...]]] = ()
    derived: tuple[int, ...] = ()
    turn: float = 2 * math.pi

    def indices(self, column: str | int) -> list[int]:
        """The columns that a name stands for, or an index from 0 (as a number or in digits)."""
        if isinstance(column, str):
            if found := self._named(column):
                return found
            if "0" in self.groups or not re.fullmatch(r"-?\d{1,18}", column):
                close = difflib.get_close_matches(column, self.names[:1000], n=1)
                hint = f"Did you mean {close[0]!r}? " if close else ""
                raise ValueError(f"{self.path} has no column {column!r}. {hint}{self._listing()}")
        if not -len(self.names) <= int(column) < len(self.names):
            raise ValueError(
                f"{self.path} has no column {column}: indices run from 0 to "
                f"{len(self.names) - 1}. {self._listing()}"
            )
        return [int(column) % len(self.names)]

    def _named(self, word: str) -> list[int]:
        """By the exact name, or else by the one name that differs only in letter case."""
        for spell in (str, str.casefold):
            wanted = spell(word)
            matches = [[k] for k, name in enumerate(self.names) if spell(name) == wanted]
            matches = matches or [g for name, g in self.groups.items() if spell(name) == wanted]
            if len(matches) > 1:
                firsts = [match[0] for match in matches[:20]]
                raise ValueError(
                    f"{self.path}: columns {firsts} are all named {word!r}, letter case aside. "
                    f"Give an index. {self._listing()}"
                )
            if matches:
                return matches[0]
        return []

    def select(
        self, columns: Sequence[str | int] | None = None, *, skip: int = 0, stride: int = 1
    ) -> Float[np.ndarray, "m k"]:
        """Some columns (all by default) of the rows `skip::stride`, which must be finite."""
        words = range(len(self.names)) if columns is None else columns
        indices = [k for word in words for k in self.indices(word)]
        values = self.values[skip::stride, indices]
        finite = np.isfinite(values)
        if not finite.all():
            row, position = np.unravel_index(finite.argmin(), finite.shape)
            line, column = int(self.lines[skip::stride][row]), indices[position]
            raise ValueError(
                f"{self.path}, line {line}, column {column} ({self.names[column]!r}): "
                + self._fault(line, column, values[row, position])
            )
        return np.ascontiguousarray(values)

    def _fault(self, line: int, column: int, value: float) -> str:
        above = [names for start, names in self.headers if start <= line]
        if above and self.names[column] not in above[-1]:
            return (
                "the header changes within the file, and the one above this line lacks that "
                "column. Pass `columns` that every header has, or split the file."
            )
        text = self.texts.get((line, column))
        found = "infinity" if np.isinf(value) else repr(text) if text else "a missing value or NaN"
        fault = f"{found} is not a finite number. Fix or remove the line, or leave the column out."
        if text and re.search(r"^[-+]?\d+[.,'\s]\d[\d.,]*$", text):
            return f"{fault} Use one decimal mark throughout, and no thousands separators."
        return fault

    def _listing(self) -> str:
        more = f" and {len(self.names) - 40} more" if len(self.names) > 40 else ""
        return f"Its columns are {', '.join(repr(name[:40]) for name in self.names[:40])}{more}."


def counts_steps(name: str) -> bool:
    return _STEPS.fullmatch(name) is not None


def clock_columns(names: Sequence[str]) -> list[int]:
    """The columns that count time or steps. A mere `t` must come first, or after the steps."""
    first = int(bool(names) and counts_steps(names[0]))
    return [
        k
        for k, name in enumerate(names)
        if counts_steps(name)
        or _TIME.fullmatch(name)
        or (k == first and _SHORT_TIME.fullmatch(name))
    ]
