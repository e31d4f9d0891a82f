"""Per-sample arrays kept in pieces, one for each trajectory, and never copied whole."""

import bisect
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._tensor.arrays import Array, namespace
from .._util.checks import first_non_finite, real_array

Column = tuple[Array, ...]


def is_trajectory_list(value: Any) -> bool:
    """A list of arrays is a list of trajectories. Nested lists of numbers are one array."""
    is_list = isinstance(value, list | tuple)
    return is_list and any(getattr(item, "ndim", 0) >= 1 for item in value)


def offsets(column: Column) -> list[int]:
    return [0, *itertools.accumulate(len(piece) for piece in column)]


def concatenate(column: Sequence[Array]) -> Array:
    return column[0] if len(column) == 1 else namespace(*column).concatenate(column)


def cut(column: Column, starts: list[int], rows: range) -> list[Array]:
    """Views of these rows, a view for each piece that they touch. `starts` is `offsets(column)`."""
    views = []
    k = bisect.bisect_right(starts, rows.start) - 1
    while rows:
        inside = rows[: len(range(rows.start, starts[k + 1], rows.step))]
        if inside:
            views.append(column[k][inside.start - starts[k] : inside.stop - starts[k] : rows.step])
        rows, k = rows[len(inside) :], k + 1
    return views


def gather_rows(column: Column, rows: Int[np.ndarray, "k"]) -> Float[np.ndarray, "k ..."]:
    """A copy of these rows in double precision. They ascend, and count through all trajectories."""
    starts = offsets(column)
    cuts = np.searchsorted(rows, starts)
    parts = [
        np.asarray(column[k])[rows[cuts[k] : cuts[k + 1]] - starts[k]]
        for k in np.flatnonzero(np.diff(cuts))
    ]
    return np.concatenate(parts or [np.asarray(column[0])[:0]], dtype=float)


def sample_name(row: int, lengths: Sequence[int]) -> str:
    if len(lengths) == 1:
        return f"sample {row}"
    starts = [0, *itertools.accumulate(lengths)]
    k = bisect.bisect_right(starts, row) - 1
    return f"sample {row - starts[k]} of trajectory {k}"


def require_finite(name: str, column: Column) -> None:
    for start, piece in zip(offsets(column), column, strict=False):
        if (row := first_non_finite(piece)) is not None:
            where = sample_name(start + row, [len(piece) for piece in column])
            raise ValueError(
                f"`{name}` has a NaN or an infinite value at {where}. Remove that sample, or "
                "fix what produced it."
            )


def state_column(x: Any, name: str = "x") -> Column:
    """Pieces of shape (m_i, d) from any accepted form of `x`."""
    pieces = [real_array(name, item) for item in (x if is_trajectory_list(x) else [x])]
    for piece in pieces:
        if piece.ndim not in (1, 2):
            raise ValueError(
                f"`{name}` has shape {piece.shape}, but must be (m, d) with a row for each sample. "
                f"Pass several trajectories as `list({name})`, and atoms' positions as "
                f"`{name}.reshape(len({name}), -1)`."
            )
    column = tuple(piece[:, None] if piece.ndim == 1 else piece for piece in pieces)
    if len({piece.shape[1] for piece in column}) > 1:
        raise ValueError(
            f"The trajectories in `{name}` differ in dimension: {_shapes(column)}. Give each the "
            "shape (length, d); transpose any that has a column for each sample."
        )
    return column


def _shapes(column: Iterable[Array]) -> str:
    shapes = [str(piece.shape) for piece in column]
    return ", ".join(shapes[:6]) + (", …" if len(shapes) > 6 else "")


def column_like(name: str, value: Any, x: Column, row: tuple[int | None, ...]) -> Column:
    """A per-sample argument cut like `x`, each row of shape `row` (None: any length)."""
    nested = isinstance(value, list | tuple) and len(value) == len(x) > 1
    several = is_trajectory_list(value) or (nested and isinstance(value[0], list | tuple))
    pieces = [real_array(name, item) for item in (value if several else [value])]
    if row == (1,):
        pieces = [piece[:, None] if piece.ndim == 1 else piece for piece in pieces]
    starts = offsets(x)
    if len(pieces) == 1 and pieces[0].shape[:1] == (starts[-1],):
        pieces = [pieces[0][start:stop] for start, stop in itertools.pairwise(starts)]

    found = pieces[0].shape[1:] if pieces[0].ndim == len(row) + 1 else (0,) * len(row)
    wanted = tuple(size or max(1, other) for size, other in zip(row, found, strict=True))
    if [piece.shape for piece in pieces] != [(len(piece), *wanted) for piece in x]:
        form = "(" + ", ".join(["m", *(str(size or "w") for size in row)]) + ("" if row else ",")
        raise ValueError(
            f"`{name}` has shape {_shapes(pieces)}, which does not match `x` with shape "
            f"{_shapes(x)}. Pass shape {form}) for each trajectory of m samples; transpose any "
            "array that has a column for each sample."
        )
    return tuple(pieces)


def first_where(column: Column, test: Any) -> str | None:
    """The name of the first sample whose entry passes `test`. Traced pieces cannot be looked at."""
    for start, piece in zip(offsets(column), column, strict=False):
        if isinstance(piece, np.ndarray) and (hits := test(piece)).any():
            return sample_name(start + int(np.argmax(hits)), [len(piece) for piece in column])
    return None
