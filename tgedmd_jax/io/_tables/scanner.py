"""One pass over the lines of a table, which cuts it into blocks of rows at every header."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .cells import Block, parse_rows
from .dialect import MAX_COLUMNS, Dialect, is_number
from .header import Directives, comment_fields, is_remark
from .vectors import collapse_vectors, component_names, flatten_vectors, has_vectors

TRAILING_COMMENT = re.compile(r"\s#\s.*")
_BLOCK_CHARACTERS = 2**23
_REMARKS = 100  # So many comments above a row may be its header.
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?\.?\d")


def check_width(path: Path, number: int, width: int) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{path}, line {number}: {width:,} columns are beyond the limit of {MAX_COLUMNS:,}. "
            "A table has one sample a line; transpose it, or save it as .npy."
        )


class Scanner:
    """Gathers rows, and parses them whenever a header comes or a block is full.

    `header` has the names as the file spells them, and `names` one for each field of a row.
    """

    def __init__(
        self, path: Path, dialect: Dialect, names: Sequence[str], declared: Directives
    ) -> None:
        self.path, self.dialect, self.declared = path, dialect, declared
        self.header = self.names = tuple(names)
        self.known = frozenset(names)
        self.has_names = not all(map(str.isdigit, names))
        self.blocks: list[Block] = []
        self.rows: list[str] = []
        self.lines: list[int] = []
        self.characters = 0
        self.after_header, self.has_doubted = True, False
        self.end_of_set: int | None = None
        # Whether these are a header, and of how many columns, shows only in the next row.
        self.remarks: list[tuple[int, str]] = []
        self.earlier_labels: dict[int, str] | None = None

    def take(self, number: int, line: str) -> None:
        if not _STARTS_WITH_NUMBER.match(line):
            if is_remark(line):
                return self._take_remark(number, line)
            if self._take_header(self.dialect.filled(line)):
                return None
        if "#" in line or (self.has_names and self.header[-1] in line):
            if (seam := self._seam(line)) > 0:
                self._warn_cut(number)
                return self.take(number, line[seam:])
            line = TRAILING_COMMENT.sub("", line)
        if len(line) > MAX_COLUMNS:
            check_width(self.path, number, len(self.dialect.split(line)))
        if self.end_of_set is not None:
            raise ValueError(
                f"{self.path}, line {self.end_of_set}: '&' starts a second data set, which may be "
                "another quantity or another run. Put each set in a file of its own."
            )
        if self.remarks:
            self._take_remarks(line)
        if "(" in line and has_vectors(line):
            if self.after_header and not self.rows:
                self.names = component_names(self.header, line) or self.names
            line = flatten_vectors(line)
        # Parsing waits for the next row, so that a cut row is always still here to be dropped.
        if self.characters > _BLOCK_CHARACTERS:
            self._parse()
        self.rows.append(line)
        self.lines.append(number)
        self.characters += len(line)
        return None

    def close_section(self) -> None:
        """Parse the rows before a restart or the end of the file, where a kill may have cut one."""
        if self.rows and self._last_row_is_cut():
            self.rows.pop()
            self._warn_cut(self.lines.pop())
        self._parse()
        self.after_header = True

    def _take_remark(self, number: int, line: str) -> None:
        if not line.endswith("\n"):
            return  # The file ends here, perhaps halfway through a directive.
        if line.strip() == "&":
            self.end_of_set = number
            return
        if line.lstrip().startswith("@") and self.rows:
            self.close_section()
            self.earlier_labels, self.declared.labels = self.declared.labels, {}
        if self.declared.read(number, line) and self.declared.fields:
            check_width(self.path, number, len(self.declared.fields))
            self._start_section(self.declared.fields)
        self.remarks = [*self.remarks[-_REMARKS:], (number, line)]

    def _take_remarks(self, row: str) -> None:
        """Follow a header among the comments above this row."""
        remarks, self.remarks = self.remarks, []
        width = len(self.dialect.filled(collapse_vectors(row)))
        if self.earlier_labels is not None:
            self.declared.labels = self.declared.labels or self.earlier_labels
            if self.declared.labels != self.earlier_labels:
                width = max(width, len(self.declared.labels))
                self._start_section(self.declared.names(width))
            self.earlier_labels = None
            return
        if not (self.has_names and (self.rows or self.blocks)):
            return
        is_declared = bool(self.declared.fields or self.declared.labels)
        for number, line in reversed(remarks):
            fields = comment_fields(line, self.dialect)
            fits = len(fields) == width and not is_declared and not any(map(is_number, fields))
            if (fits or set(fields) == self.known) and self._take_header(fields):
                return
            if fits and not self.has_doubted:
                self.has_doubted = True
                warnings.warn(
                    f"{self.path}, line {number}: the comment has a word for each column, but none "
                    "of their names, so it is ignored. If it is a header for other columns, "
                    "split the file there.",
                    stacklevel=2,
                )

    def _take_header(self, fields: Sequence[str]) -> bool:
        """Start a new section if these fields are a header again, with at least one old name."""
        if not self.has_names or any(map(is_number, fields)) or self.known.isdisjoint(fields):
            return False
        self._start_section([name or str(index) for index, name in enumerate(fields)])
        return True

    def _start_section(self, header: Sequence[str]) -> None:
        self.close_section()
        if tuple(header) != self.header:
            self.header = self.names = tuple(header)
            self.known = frozenset(header)

    def _seam(self, line: str) -> int:
        """The position at which a restart wrote its header onto an incomplete row, or -1."""
        if match := re.search(r"#!\s*FIELDS\s|# This file was created", line):
            return match.start()
        if not (self.has_names and 1 < len(self.header) < len(line)):
            return -1
        start = line.find("#")
        fields = comment_fields(line[start:], self.dialect) if start > 0 else []
        if 2 * len(self.known.intersection(fields)) > len(self.known) and len(fields) > 1:
            return start
        header = (self.dialect.separator or " ").join(self.header) + "\n"
        return len(line) - len(header) if line.endswith(header) else -1

    def _last_row_is_cut(self) -> bool:
        row, width = self.rows[-1], len(self.names)
        last = self.dialect.split(row)
        if len(last) < width:
            # A whole line of text is a footer or a mistake, and is reported as such.
            return not row.endswith("\n") or bool(_STARTS_WITH_NUMBER.match(row))
        if row[-1].isspace() or len(last) > width:
            return False
        # The line end is missing. Whether digits are too shows only beside the rows above.
        above = [self.dialect.split(row)[-1] for row in self.rows[-100:-1]]
        if not above or not all(map(is_number, above)):
            return False
        if not is_number(last[-1]):
            return True
        length, usual = _length_of_fraction(last[-1]), set(map(_length_of_fraction, above))
        if self.declared.fields or self.declared.labels:
            # PLUMED and GROMACS end every line, so any message counts against the row.
            return length < max(usual)
        # Where lengths vary anyway, a slightly shorter number proves nothing.
        slack = 0 if len(usual) == 1 else 2
        return len(above) >= 3 and length < min(usual) - slack

    def _warn_cut(self, number: int) -> None:
        warnings.warn(
            f"{self.path}, line {number}: the row is cut off, as by a killed job, and is dropped.",
            stacklevel=2,
        )

    def _parse(self) -> None:
        if not self.rows:
            return
        values, texts, labels = parse_rows(
            self.path, self.rows, self.lines, len(self.names), self.dialect
        )
        lines = np.array(self.lines)
        self.blocks.append(Block(self.names, values, lines, texts, labels, self.after_header))
        self.rows, self.lines, self.characters, self.after_header = [], [], 0, False


def _length_of_fraction(number: str) -> int:
    """The number of characters after the leading digits, which a fixed format keeps constant."""
    return len(number.lstrip("+-").lstrip("0123456789"))
