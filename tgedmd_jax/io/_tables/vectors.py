"""Columns that are the components of one vector: NAME.1, NAME.2, …

PLUMED names them so. Colvars has one name for the vector, and writes it as `( a , b , c )`.
"""

import re
from collections.abc import Sequence

# Only numbers, with no comma before the first bracket. The last bracket may be cut off.
_ROW = re.compile(r"\s*+[-+.\d][-+.\deEdDnaif\s]*+(?<=\s)\([-+.\deEdDnaif\s(),]*+")
_ITEM = re.compile(r"\([^()]*+\)?|[^\s()]++")
_COMPONENT = re.compile(r"(.+)\.\d+")
_MOST_AXES = 3
_BRACKETS = str.maketrans("(),", "   ")


def has_vectors(row: str) -> bool:
    return "(" in row and _ROW.fullmatch(row) is not None


def flatten_vectors(row: str) -> str:
    """The row with a field for each component."""
    return row.translate(_BRACKETS) if has_vectors(row) else row


def collapse_vectors(row: str) -> str:
    """The row with one field for each vector, as its header has."""
    return "0.0 " * len(_ITEM.findall(row)) + "\n" if has_vectors(row) else row


def component_names(header: Sequence[str], row: str) -> tuple[str, ...] | None:
    """The names of the flattened row's fields, or None if the row does not fill the header."""
    sizes = [item.count(",") + 1 for item in _ITEM.findall(row)]
    if len(sizes) != len(header) or row.count("(") != row.count(")"):
        return None
    if all(map(str.isdigit, header)):
        return tuple(map(str, range(sum(sizes))))
    return tuple(
        name if size == 1 else f"{name}.{k + 1}"
        for name, size in zip(header, sizes, strict=True)
        for k in range(size)
    )


def enclosing_names(name: str) -> list[str]:
    """The vectors or matrices that a column belongs to: `m.2.1` gives `m.2` and `m`."""
    found = []
    while len(found) < _MOST_AXES and (match := _COMPONENT.fullmatch(name)):
        found.append(name := match[1])
    return found
