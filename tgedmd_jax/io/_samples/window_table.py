"""The text of a table of umbrella windows: its dialect, the names of its columns, and its rows."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._tables.cells import convert_cells
from .._tables.dialect import SEPARATORS, Dialect, detect_dialect, dialect_with, is_number
from .._tables.encoding import read_lines
from .._tables.header import is_remark

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3}\b)")
_PHRASE = re.compile(
    r"\b(force|spring|corr\w*|file|time|window) (const\w*|time|name|series|cent\w+)\b", re.I
)
# The group, where there is one, is the name of the variable.
_ROLES = {
    "file": r".*(?:file|path|series).*|name|traj\w*|colvar|data",
    "temperature": r"t|temp|temperature",
    "other": r"(?:auto)?corr.*|tau|win(?:dow)?|index|id|i|n|no|nr|number|run|unnamed.*|#|",
    "constant": r"(?:(?:force|spring)_?(?:const(?:ant)?|k)|spring|kappa|stiffness|fc|r?k)"
    r"(?:_(.+)|(\d+|[xyz]))?|(.+)_(?:k|kappa|spring|force_?constant)",
    "centre": r"(?:(?:window_)?cent(?:re|er)s?|loc_win(?:_min)?|position|pos|target|ref|at|init|c)"
    r"(?:_(.+)|(\d+|[xyz]))?|(.+?)_?(?:0|cent(?:re|er)|cntr)",
}


class WindowTable(NamedTuple):
    """Each window's file, and its numbers in WHAM's order.

    `variables` has an entry for each restrained variable if the header tells how many there are:
    what the header calls it, or else an empty string.
    """

    files: list[str]
    numbers: Float[np.ndarray, "windows k"]
    variables: tuple[str, ...]


class _Layout(NamedTuple):
    """The columns of the file and of the numbers, among the `width` that the header names."""

    file: int
    numbers: list[int]
    variables: tuple[str, ...]
    width: int


def read_window_table(path: str) -> WindowTable:
    text = list(read_lines(Path(path)))
    lines = [
        (n, re.sub(r"\s#.*", "", line).strip("\r\n")) for n, line in text if not is_remark(line)
    ]
    dialect = _dialect([line for _, line in lines])
    rows = [(number, line, _fields(line, dialect)) for number, line in lines]
    rows = rows[_count_titles([fields for *_, fields in rows]) :]
    if not rows:
        raise ValueError(
            f"{path} lists no window. Write a line for each, with the file, its centre and its "
            "force constant."
        )
    above = [line for number, line in text if number < rows[0][0]]
    layouts = (_layout(path, line, dialect, rows[0][2]) for line in reversed(above))
    layout = next(filter(None, layouts), None)

    files, numbers = [], []
    for number, line, fields in rows:
        file, cells = _by_name(fields, layout, dialect) if layout else _by_position(fields, dialect)
        row = convert_cells(cells, dialect)
        is_whole = file and len(row) >= 2 and len(row) == len((numbers or [row])[0])
        if not (is_whole and all(map(math.isfinite, row))):
            raise ValueError(
                f"{path}, line {number}: {line.strip()[:60]!r} does not describe a window. Write "
                "the file, its centre and its force constant, as `run-1.dat 0.25 500`. Give each "
                "line as many numbers, with one decimal mark and no thousands separators."
            )
        files.append(file)
        numbers.append(row)
    has_split_numbers = dialect.separator == "," and len(numbers[0]) > 2 and not layout
    if has_split_numbers and not np.any(np.mod(numbers, 1)):
        warnings.warn(
            f"{path} has only whole numbers between its commas. If some of those are decimal "
            "commas, the windows are misread: write points. If not, name the columns in a header.",
            stacklevel=2,
        )
    return WindowTable(files, np.array(numbers), layout.variables if layout else ())


def _dialect(lines: Sequence[str]) -> Dialect:
    """The dialect in which most lines have a file and at least two numbers."""

    def count_rows(separator: str | None) -> int:
        rows = (_fields(line, Dialect(separator)) for line in lines)
        return sum(sum(map(is_number, fields)) >= 2 and len(fields) > 2 for fields in rows)

    counts = {separator: count_rows(separator) for separator in SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    return dialect_with(best, lines) if counts[best] else detect_dialect(lines)


def _fields(line: str, dialect: Dialect) -> list[str]:
    """Between white space, a comma that is not within a number separates too."""
    line = _THOUSANDS_SPACE.sub("", line)
    if dialect.separator is None and '"' not in line:
        line = re.sub(r"(?<!\d),|,(?!\d)", " ", line)
    return dialect.filled(line)


def _count_titles(rows: Sequence[list[str]]) -> int:
    """How many lines stand above the first window, even if that window's line is faulty."""
    is_window = [sum(map(is_number, fields)) >= 2 and len(fields) > 2 for fields in rows]
    shapes = [re.sub(r"[-+\d.]+", "0", fields[0] if fields else "") for fields in rows]
    known = {shape for shape, found in zip(shapes, is_window, strict=True) if found} - {""}
    for k, fields in enumerate(rows):
        is_lone = not any(is_window) and any(map(is_number, fields))
        if is_window[k] or shapes[k] in known or is_lone:
            return k
    return len(rows)


def _by_position(fields: Sequence[str], dialect: Dialect) -> tuple[str, Sequence[str]]:
    """The file, which may have spaces in it, and the numbers between it and any note."""
    marks = "".join("n" if is_number(field) else "t" for field in fields)
    if not (run := re.compile("nn+").search(marks, 1)):
        return "", ()
    before = [field for field in fields[: run.start()] if field]
    if dialect.separator not in (None, "\t"):
        before = [field for field in before if not is_number(field)][:1] or before
    return " ".join(before), fields[run.start() : run.end()]


def _by_name(fields: list[str], layout: _Layout, dialect: Dialect) -> tuple[str, Sequence[str]]:
    fields = _with_whole_path(fields, layout.file, layout.width, dialect)
    beyond = fields[layout.width : layout.width + 1]
    if len(fields) <= max(layout.file, *layout.numbers) or any(map(is_number, beyond)):
        return "", ()
    return fields[layout.file], [fields[k] for k in layout.numbers]


def _with_whole_path(fields: list[str], file: int, width: int, dialect: Dialect) -> list[str]:
    """The fields, with a path that was split at its spaces joined again."""
    while dialect.separator is None and len(fields) > width and not is_number(fields[file + 1]):
        fields = [*fields[:file], " ".join(fields[file : file + 2]), *fields[file + 2 :]]
    return fields


def _role(name: str) -> tuple[str, str]:
    """What a column holds, if its name tells, and for which variable."""
    name = re.sub(r"[\s-]+", "_", name.strip())
    for role, form in _ROLES.items():
        if match := re.fullmatch(form, name, re.IGNORECASE):
            return role, next(filter(None, match.groups()), "")
    return "", name


def _layout(path: str, line: str, dialect: Dialect, row: list[str]) -> _Layout | None:
    """The layout that this line gives to the first `row`, if the line names its columns."""
    bare = _PHRASE.sub(r"\1_\2", _UNIT.sub("", re.sub(r"^\s*(#!\s*FIELDS|[#%]+) *", "", line)))
    header = max(_fields(bare, dialect), _fields(bare, Dialect()), key=lambda own: len(own) > 2)
    if len(header) < 3 or any(map(is_number, header)):
        return None
    roles, labels = zip(*map(_role, header), strict=True)

    def having(role: str) -> list[int]:
        return [k for k, own in enumerate(roles) if own == role]

    centres, constants = having("centre"), having("constant")
    if not (centres or constants):
        return None
    texts = [k for k, field in enumerate(row[: len(header)]) if field and not is_number(field)]
    file = (having("file") or texts or [0])[0]
    row = _with_whole_path(row, file, len(header), dialect)
    numeric = [k for k, field in enumerate(row) if k != file and is_number(field)]
    if len(header) in numeric:
        if dialect.separator == "," and not any("." in row[k] for k in numeric):
            raise ValueError(
                f"{path} has more fields in a row than names in its header. If the commas are "
                "decimal marks too, write points, or separate the columns by semicolons."
            )
        return None  # WHAM's optional columns need no names.
    if is_remark(line) and not set(centres + constants) <= set(numeric):
        return None  # The comment is a sentence.
    unknown = [k for k in having("") if k in numeric]
    if not (centres and constants):
        centres, constants, unknown = centres or unknown, constants or unknown, []
    elif len(centres) + len(unknown) == len(constants):
        centres, unknown = sorted(centres + unknown), []
    is_shared = len(constants) == 1 and centres == having("centre")
    if not centres or not (is_shared or len(constants) == len(centres)):
        count = len(having("constant") or centres)
        if having("centre") in ([], numeric[:count]) and (
            having("constant") in ([], numeric[count : 2 * count])
        ):
            return None  # The names that are known stand where WHAM has them.
        raise ValueError(
            f"{path}: it is not clear which of the columns {', '.join(header[:20])} are centres "
            "and force constants. Name them centre and k, or centre_A, k_A, centre_B, k_B."
        )
    if unknown:
        warnings.warn(
            f"{path}: the column(s) {', '.join(header[k] for k in unknown[:20])} are ignored. The "
            "bias is ½·k·(s − centre)², so work any width or factor into k.",
            stacklevel=2,
        )
    variables = tuple(labels[k] for k in centres)
    of_variable = {labels[k]: k for k in constants}
    if sorted(of_variable) == sorted(variables):
        constants = [of_variable[variable] for variable in variables]
    numbers = centres + constants * (len(centres) // len(constants))
    # The correlation time is never used, so the temperature may stand in for it.
    temperature = [k for k in having("temperature") if k in numeric][:1]
    return _Layout(file, numbers + 2 * temperature, variables, len(header))
