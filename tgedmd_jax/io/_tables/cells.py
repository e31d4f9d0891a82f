"""From rows of text to numbers. NumPy's C parser does the bulk."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from .dialect import Dialect, is_number

# Next to decimal commas a point may separate thousands, so it is not guessed at.
_DECIMAL_COMMAS = str.maketrans(",.", ".?")
_OTHER_LETTERS = str.maketrans("dD−", "ee-")
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d{3}$)")


@dataclass(frozen=True)
class Block:
    """Rows under one header, with NaN for what is not a number.

    `texts` has, by column, the line and text of its first non-number. `labels` is the last column
    where that starts with text.
    """

    names: tuple[str, ...]
    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    texts: dict[int, tuple[int, str]]
    labels: Sequence[str]
    after_header: bool


def parse_rows(
    path: Path, rows: Sequence[str], lines: Sequence[int], width: int, dialect: Dialect
) -> tuple[Float[np.ndarray, "rows width"], dict[int, tuple[int, str]], Sequence[str]]:
    """The `values`, `texts` and `labels` of a block."""
    values = _parse_regular(rows, dialect)
    if values is not None and values.shape == (len(rows), width):
        return values, {}, ()
    columns = list(zip(*_split_rows(path, rows, lines, width, dialect), strict=True))
    values, texts = np.empty((len(rows), width)), {}
    for k, cells in enumerate(columns):
        values[:, k] = convert_cells(cells, dialect)
        if (unread := np.isnan(values[:, k])).any():
            row = int(unread.argmax())
            texts[k] = (lines[row], cells[row][:40])
    return values, texts, () if is_number(columns[-1][0]) else columns[-1]


def _parse_regular(rows: Sequence[str], dialect: Dialect) -> np.ndarray | None:
    """The rows if they make a rectangle of numbers."""
    if dialect.decimal == ",":
        if dialect.separator == ",":
            return None
        rows = [row.translate(_DECIMAL_COMMAS) for row in rows]
    if dialect.fortran:
        rows = [row.replace("D", "E").replace("d", "e") for row in rows]
    quote = '"' if '"' in rows[0] else None  # Looking out for quotes takes a sixth longer.
    try:
        return np.loadtxt(
            rows, delimiter=dialect.separator, comments=None, quotechar=quote, ndmin=2
        )
    except ValueError:
        return None


def _split_rows(
    path: Path, rows: Sequence[str], lines: Sequence[int], width: int, dialect: Dialect
) -> list[list[str]]:
    cells = []
    for line, row in zip(lines, rows, strict=True):
        fields = dialect.split(row)
        if len(fields) < width or any(fields[width:]):
            raise ValueError(
                f"{path}, line {line}, column {min(len(fields), width)}: the line has "
                f"{len(fields)} fields and the table has {width} columns. Fix the line, or put "
                f"# before it. It starts {row.strip()[:60]!r}."
            )
        cells.append(fields[:width])
    return cells


def convert_cells(cells: Sequence[str], dialect: Dialect) -> Sequence[float]:
    """The slow path, for a block with something in it that is not a plain number."""
    if dialect.decimal == ",":
        cells = [cell.translate(_DECIMAL_COMMAS) for cell in cells]
    if "_" not in "".join(cells):  # Python would read 1_000.
        with contextlib.suppress(ValueError):
            return list(map(float, cells))
    return list(map(_number, cells))


def _number(cell: str) -> float:
    if not is_number(cell) or "," in cell:
        return math.nan
    cell = cell.translate(_OTHER_LETTERS)
    try:
        return float(_BARE_EXPONENT.sub("e", cell) if "." in cell else cell)
    except ValueError:
        return math.nan
