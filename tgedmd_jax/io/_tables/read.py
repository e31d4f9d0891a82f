"""Text tables: PLUMED COLVAR, Colvars, GROMACS .xvg, CSV, TSV and columns between white space."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .blocks import read_blocks
from .cells import Block
from .gromacs import interpret_angles
from .restarts import distinct_rows
from .table import Table, clock_columns
from .vectors import enclosing_names

# Columns that only some headers have are padded with NaN, which a small file must not blow up.
_MOST_PADDING = 2**24


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read a text table, gzipped or not. The format is told from the content, not the name."""
    path = Path(path)
    blocks, declared = read_blocks(path)
    table, restarts = _join(path, blocks)
    if clocks := clock_columns(table.names):
        kept = distinct_rows(path, table.values, clocks[0], table.lines, restarts)
        table = dataclasses.replace(table, values=table.values[kept], lines=table.lines[kept])
    stated = declared.periods()
    for column, name in enumerate(table.names):
        # PLUMED states the bounds of a vector once, for all its components.
        vectors = enclosing_names(name)
        for vector in vectors:
            table.groups.setdefault(vector, []).append(column)
        if periods := [stated[known] for known in (name, *vectors) if known in stated]:
            table.periods[name] = periods[0]
    return interpret_angles(table, declared, [text for block in blocks for text in block.labels])


def _join(path: Path, blocks: Sequence[Block]) -> tuple[Table, list[int]]:
    """The blocks' rows with their columns matched by name, and the rows that follow a header."""
    names, known = list(blocks[0].names), set(blocks[0].names)
    for block in blocks[1:]:
        names += [name for name in block.names if name not in known]
        known.update(block.names)
    lines = np.concatenate([block.lines for block in blocks])
    filled = sum(block.values.size for block in blocks)
    if len(lines) * len(names) > 10 * filled + _MOST_PADDING:
        raise ValueError(
            f"{path} has {len(names):,} columns under its headers, and most rows lack most of "
            "them. Split the file where the header changes."
        )
    values = np.full((len(lines), len(names)), np.nan)
    position = {name: index for index, name in enumerate(names)}
    texts, restarts, start = {}, [], 0
    for block in blocks:
        columns = _positions(path, block, names, position)
        values[start : start + len(block.lines), columns] = block.values
        texts |= {(line, columns[column]): text for column, (line, text) in block.texts.items()}
        if block.after_header and start:
            restarts.append(start)
        start += len(block.lines)
    headers = [(int(block.lines[0]), block.names) for block in blocks]
    return Table(path, tuple(names), values, {}, lines, texts, headers=headers), restarts


def _positions(
    path: Path, block: Block, names: Sequence[str], position: dict[str, int]
) -> list[int]:
    """Where the columns of a block belong, since a restart may have reordered them."""
    if block.names == tuple(names[: len(block.names)]):
        return list(range(len(block.names)))
    if len(position) < len(names) or len(set(block.names)) < len(block.names):
        raise ValueError(
            f"{path}, line {block.lines[0]}: the columns change here, and two share a name, so "
            "they cannot be matched. Give each a name of its own."
        )
    return [position[name] for name in block.names]
