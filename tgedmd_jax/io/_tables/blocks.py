"""Reading a table: its layout from the first lines, and then its blocks of rows."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from .cells import Block
from .dialect import MAX_COLUMNS, Dialect, detect_dialect, is_number
from .encoding import read_lines
from .header import Directives, comment_fields, find_header, is_remark
from .scanner import TRAILING_COMMENT, Scanner, check_width
from .vectors import collapse_vectors, flatten_vectors

_HEAD_ROWS = 200
_HEAD_CHARACTERS = 2**20
# So many like rows of numbers with decimal points leave no doubt, and end the head early.
_PLAIN_ROWS = 6
_PLAIN_ROW = re.compile(r"[-+\deE\s,;]*+\.[-+.\deE\s,;]*+")


def read_blocks(path: Path) -> tuple[list[Block], Directives]:
    """The blocks of a table in order, and what its comments declare."""
    lines = read_lines(path)
    head = _read_head(path, lines)
    content = [flatten_vectors(_bare(line)) for _, line in head if not is_remark(line)]
    dialect = detect_dialect(content)

    declared, start = Directives(path), 0
    for number, line in head:
        if not is_remark(line):
            if start or all(map(is_number, dialect.filled(flatten_vectors(line)))):
                break
        elif declared.read(number, line):
            start = start or number
    if declared.fields:
        names = declared.fields
    else:
        # Whatever stands above a legend is a title.
        rest = _first_section([item for item in head if item[0] >= start], dialect)
        bare = [(n, s if is_remark(s) else collapse_vectors(_bare(s))) for n, s in rest]
        names, start = find_header(path, bare, dialect)
        names = declared.names(len(names)) or names

    scanner = Scanner(path, dialect, names, declared)
    for number, line in itertools.chain(head, lines):
        if number >= start:
            scanner.take(number, line)
    scanner.close_section()
    if not scanner.blocks:
        raise ValueError(f"{path} has no complete row of numbers. Was the run cut short?")
    return scanner.blocks, declared


def _first_section(head: list[tuple[int, str]], dialect: Dialect) -> list[tuple[int, str]]:
    """The lines before a second header, under which rows may have another width."""
    words, has_rows = set(), False
    for position, (_, line) in enumerate(head):
        fields = comment_fields(flatten_vectors(line), dialect)
        is_row = not is_remark(line) and any(map(is_number, fields))
        # A restart may write its header straight onto a cut row.
        names = comment_fields(line.partition("#")[2], dialect) if is_row else fields
        if not has_rows:
            words.update(filter(None, () if is_row else names))
            has_rows = is_row and all(map(is_number, fields))
        elif not words.isdisjoint(names):
            return head[:position]
    return head


def _bare(line: str) -> str:
    return TRAILING_COMMENT.sub("", line) if "#" in line else line


def _read_head(path: Path, lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    """Enough of the start of a file to tell its layout."""
    head, rows, characters, widths = [], 0, 0, []
    for number, line in lines:
        if line.isspace():
            continue
        head.append((number, line))
        if is_remark(line):
            continue
        if len(line) > MAX_COLUMNS:
            check_width(path, number, max(len(line.split(s)) for s in (";", ",", "|", None)))
        rows, characters = rows + 1, characters + len(line)
        if rows >= _HEAD_ROWS or (rows >= 4 and characters > _HEAD_CHARACTERS):
            break
        is_plain = _PLAIN_ROW.fullmatch(line) is not None
        widths.append(len(line.replace(",", " ").replace(";", " ").split()) if is_plain else -rows)
        if rows >= _PLAIN_ROWS and len(set(widths[-_PLAIN_ROWS:])) == 1:
            break
    return head
