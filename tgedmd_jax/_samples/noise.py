"""Reading `sigma` or `covariance` in each of their forms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._tensor.arrays import Array, working_dtype
from .._util.checks import CHUNK_ENTRIES, first_non_finite, real_array
from .closures import ConvertedFunction, closure_convert
from .columns import Column, column_like, offsets, require_finite, sample_name
from .descriptors import USE_JAX

_MEND = "Pass a = σσᵀ, or pass σ itself as `sigma`."


def _require_shape(name: str, shape: tuple[int, ...], dim: int, verb: str) -> None:
    square = name == "covariance"
    matrix = len(shape) == 2 and shape[0] == dim and (shape[1] == dim if square else shape[1] > 0)
    if not (matrix or shape in ((), (dim,))):
        columns = dim if square else "w"
        raise ValueError(
            f"`{name}` {verb} shape {shape}, which does not match `x` with {dim} coordinates. Use "
            f"a scalar, a diagonal ({dim},), a matrix ({dim}, {columns}), or an array "
            f"(m, {dim}, {columns}) for m samples. If `x` has a column for each sample, "
            "transpose it."
        )


def _first_indefinite(stack: np.ndarray) -> int | None:
    """The index of the first entry that is not positive semi-definite to rounding, or None."""
    if stack.ndim < 3:
        bad = (stack < 0).reshape(len(stack), -1).any(axis=1)
        return int(np.argmax(bad)) if bad.any() else None
    # Judge the correlation matrix, so that coordinates in small units are not let off.
    variances = np.abs(np.einsum("bii->bi", stack).astype(float))
    floor = np.finfo(float).tiny + 1e-12 * variances.max(axis=1, keepdims=True)
    scale = np.sqrt(np.maximum(variances, floor))
    scaled = stack / scale[:, :, None] / scale[:, None, :]
    # Wide enough for a matrix that was computed in float32, whatever its type is now.
    slack = 1e-5 * np.sqrt(stack.shape[1])
    bad = np.abs(scaled - scaled.transpose(0, 2, 1)).max(axis=(1, 2)) > slack
    try:
        np.linalg.cholesky(scaled + slack * np.eye(stack.shape[1]))
    except np.linalg.LinAlgError:
        bad |= np.linalg.eigvalsh(scaled)[:, 0] < -slack / 2
    return int(np.argmax(bad)) if bad.any() else None


def require_covariance(
    column: Column, entries: int, evaluate: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> None:
    """Check that `evaluate(rows)`, of about `entries` numbers a row, gives covariances."""
    step = max(1, CHUNK_ENTRIES // entries)
    for offset, piece in zip(offsets(column), column, strict=False):
        for start in range(0, len(piece) if isinstance(piece, np.ndarray) else 0, step):
            stack = evaluate(np.asarray(piece[start : start + step]))
            broken = first_non_finite(stack)
            row = _first_indefinite(stack) if broken is None else broken
            if row is not None:
                where = sample_name(offset + start + row, [len(piece) for piece in column])
                fault = (
                    "not symmetric positive semi-definite" if broken is None else "NaN or infinite"
                )
                raise ValueError(f"`covariance` is {fault} at {where}. {_MEND}")


def _constant(name: str, array: Array, dim: int) -> Array:
    _require_shape(name, array.shape, dim, "has")
    if isinstance(array, np.ndarray):
        if first_non_finite(array.reshape(-1)) is not None:
            raise ValueError(f"`{name}` has a NaN or an infinite value. Pass finite numbers.")
        if name == "covariance" and _first_indefinite(array[None]) is not None:
            raise ValueError(f"`covariance` is not symmetric positive semi-definite. {_MEND}")
        if array.shape == (dim, dim) and np.array_equal(array, np.diag(array.diagonal())):
            array = array.diagonal()  # A diagonal costs far less.
    return array.astype(working_dtype())


def read_noise(
    name: str, value: Any, x: Column
) -> tuple[Array | ConvertedFunction | None, Column | None]:
    """The noise as a pair: a constant or function if there is one, else a value for each sample."""
    dim = x[0].shape[1]
    if callable(value):
        function = closure_convert(value, (dim,), name, f"{USE_JAX}.")
        _require_shape(name, function.shape, dim, "returns")
        return function, None
    first = value[:1] if isinstance(value, list | tuple) else ()
    if not any(real_array(name, item).ndim == 3 for item in first):
        value = real_array(name, value)
        if value.ndim != 3:
            return _constant(name, value, dim), None
    else:
        value = [real_array(name, item) for item in value]
    column = column_like(name, value, x, (dim, dim if name == "covariance" else None))
    require_finite(name, column)
    if name == "covariance":
        require_covariance(column, dim * dim)
    return None, column
