"""What a table says about itself: titles, column names, and the directives of PLUMED and Grace."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .dialect import Dialect, is_number

# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells and not comments. The possessive
# repeats keep a long run of spaces from taking quadratic time.
_REMARK = re.compile(r"""\s*+(?:"?\#(?!N/A|[A-Z/0]+[!?])|[@%&]|//|"?sep=.\W*$|[\s,;|"\x1a]*+$)""")
_FIELDS = re.compile(r"#!\s*FIELDS\s(.*)")
_BOUND = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
_LEGEND = re.compile(r'@\s*(?:s(\d{1,5})\s+legend|legend\s+string\s+(\d{1,5}))\s+"(.*)"')
_AXIS = re.compile(r'@\s*xaxis\s+label\s+"(.*)"')
_CAPTION = re.compile(r'@\s*(title|yaxis)(?:\s+label)?\s+"(.{0,200})"')
_MULTIPLE_OF_PI = re.compile(r"([-+]?)(?:([\d.]+)\*?)?pi(?:/([\d.]+))?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]|-?")


def is_remark(line: str) -> bool:
    """Whether a line is blank, a comment or a directive."""
    return _REMARK.match(line) is not None


@dataclass
class Directives:
    """What the comment lines have declared so far."""

    path: Path
    fields: list[str] = field(default_factory=list)
    labels: dict[int, str] = field(default_factory=dict)
    captions: dict[str, str] = field(default_factory=dict)
    bounds: dict[tuple[str, str], float] = field(default_factory=dict)

    def read(self, number: int, line: str) -> bool:
        """Take in one remark, and return whether it names columns."""
        line = line.strip()
        if match := _FIELDS.match(line):
            self.fields = match[1].split()
        elif match := _LEGEND.match(line):
            self.labels[int(match[1] or match[2]) + 1] = match[3]
        elif match := _AXIS.match(line):
            self.labels[0] = match[1]
        elif caption := _CAPTION.match(line):
            self.captions[caption[1]] = caption[2]
        elif bound := _BOUND.match(line):
            side, name, text = bound.groups()
            value = self._bound(number, text)
            if not math.isclose(self.bounds.setdefault((side, name), value), value, rel_tol=1e-4):
                raise ValueError(
                    f"{self.path}, line {number}: {side}_{name} differs from its earlier value. "
                    "Split the file where the settings changed."
                )
        return match is not None

    def names(self, width: int) -> list[str]:
        """The declared names, if any. A column without a legend is named by its index."""
        if self.fields or not self.labels:
            return self.fields
        return [self.labels.get(index, str(index)) for index in range(width)]

    def periods(self) -> dict[str, float]:
        """The period of every column that has both bounds."""
        periods = {
            name: upper - self.bounds["min", name]
            for (side, name), upper in self.bounds.items()
            if side == "max" and ("min", name) in self.bounds
        }
        for name, period in periods.items():
            if not 0 < period < math.inf:
                raise ValueError(
                    f"{self.path}: max_{name} must be finite and above min_{name}. "
                    "Correct the '#! SET' lines."
                )
        return periods

    def _bound(self, number: int, text: str) -> float:
        try:
            if match := _MULTIPLE_OF_PI.fullmatch(text):
                sign, factor, divisor = match.groups()
                return float(sign + (factor or "1")) * math.pi / float(divisor or 1)
            return float(text.replace(",", "."))
        except (ValueError, ZeroDivisionError):
            raise ValueError(
                f"{self.path}, line {number}: the bound {text[:40]!r} is not a number. "
                "Write a number or a multiple of pi."
            ) from None


def find_header(
    path: Path, head: Sequence[tuple[int, str]], dialect: Dialect
) -> tuple[list[str], int]:
    """The names in a plain table, and the line at which its rows start.

    `head` is the start of the file. Columns without a name are named by their index.
    """
    content = [(number, dialect.filled(line)) for number, line in head if not is_remark(line)]
    rows = [fields for _, fields in content if any(map(is_number, fields))]
    if not rows:
        raise ValueError(f"{path} has no rows of numbers. Give a table with one sample a line.")
    # A title above and a cut line below should not outvote the rows of a very short table.
    rows = [fields for fields in rows if is_number(fields[0])] or rows
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda length: (counts[length], length))

    rows = [fields for fields in rows if len(fields) == width]
    usual = sorted(sum(map(is_number, fields)) for fields in rows)[len(rows) // 2]
    # Titles and names stand above the first row with as many numbers as the others.
    first = next(
        position
        for position, (_, fields) in enumerate(content)
        if sum(map(is_number, fields)) >= usual and fields in rows
    )
    start, fields = content[first]
    if _is_index_row(fields, width, dialect):
        warnings.warn(
            f"{path}, line {start}: 0, 1, 2, … is taken for column names. "
            "If it is a sample, put a line of names above it.",
            stacklevel=2,
        )
        return _named(fields), start + 1

    # Rows are narrower than their header where their last cells are empty.
    text = dict(head)
    widest = max(width, len(dialect.split(text[start])))
    for number, fields in reversed(content[:first]):
        if all(map(_UNIT.fullmatch, fields)):
            continue
        fits = width <= len(fields) <= widest
        if fits and not any(map(is_number, fields)):
            return _named(fields), start
        # A faulty sample must be reported, not passed over as a title.
        numbers = sum(map(is_number, fields))
        aligned = width <= len(dialect.split(text[number])) <= widest
        if numbers == len(fields) or (aligned and (is_number(fields[0]) or 2 * numbers >= usual)):
            start = number
        elif fits:
            return _named(fields), start

    comments = [line for number, line in head if number < start and line.lstrip()[:1] == "#"]
    names = comment_fields(comments[-1], dialect) if comments else []
    if len(names) == width and not any(map(is_number, names)):
        return _named(names), start
    return _named([""] * width), start


def comment_fields(line: str, dialect: Dialect) -> list[str]:
    """The fields of a header behind a comment sign, as `numpy.savetxt` writes it."""
    return dialect.filled(line.lstrip("#% "))


def _named(fields: Sequence[str]) -> list[str]:
    return [name or str(index) for index, name in enumerate(fields)]


def _is_index_row(fields: Sequence[str], width: int, dialect: Dialect) -> bool:
    """Whether a line is the header that pandas writes for columns without names."""
    if dialect.separator is None or len(fields) != width or width < 3:
        return False
    labels = fields if fields[0] else fields[1:]
    return all(label == str(index) for index, label in enumerate(labels))
