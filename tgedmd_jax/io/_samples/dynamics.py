"""Noise, drift and weights from numbers, functions, columns and files."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._samples.columns import is_trajectory_list
from ..._util.checks import real_array
from ..._util.text import numbers
from .bias import check_bias_drift, check_bias_names
from .options import NOISE, WEIGHTS, Options, as_words
from .sources import Source, is_array_file, names_a_file
from .user_code import import_object, is_reference


@dataclasses.dataclass(frozen=True)
class Trajectories:
    """This process's input files. Molecular trajectories have no `sources`."""

    names: Sequence[str]
    x: Sequence[np.ndarray]
    sources: Sequence[Source] | None
    share: slice  # Their place among the files of all processes.
    n_files: int
    rows: slice


def _numbers(words: Sequence[str]) -> list[float] | None:
    try:
        return [float(word) for word in words]
    except ValueError:
        return None


def _is_column(word: str, source: Source) -> bool:
    return word in source.names or not names_a_file(word)


def columns_in_use(options: Options, source: Source) -> set[int]:
    """The columns of the input that other arguments name, and that are thus no coordinates."""
    noise = options.words("sigma") + options.words("covariance")
    words = [] if options.estimates_noise or _numbers(noise) else noise
    words += [word for name in ("drift", *WEIGHTS) for word in options.words(name)]
    words += [word for word in options.words("joins") if not word.replace("+", "").isdigit()]
    plain = (word for word in words if not is_reference(word))
    return set(source.indices(*(word for word in plain if _is_column(word, source))))


def _names_columns(value: Any, own: Trajectories) -> bool:
    words = as_words(value, indices=False)
    return bool(words and own.sources and all(_is_column(w, own.sources[0]) for w in words))


def per_sample(name: str, value: Any, own: Trajectories) -> list[np.ndarray]:
    """The values of an option at each sample, as an array for each trajectory."""
    if own.sources and _names_columns(value, own):
        chosen = [source.indices(*value) for source in own.sources]
        if name in WEIGHTS:
            check_bias_names(name, own.sources[0], chosen[0])
        return [source.select(k) for source, k in zip(own.sources, chosen, strict=True)]
    items = as_words(value, indices=False) or (value if is_trajectory_list(value) else [value])
    if len(items) != own.n_files:
        raise ValueError(
            f"`{name}` names {len(items)} file(s) or array(s) for {own.n_files} trajectories. Give "
            "one for each, in the same order."
        )
    arrays = []
    for k, item in enumerate(items[own.share]):
        source, columns = _open_source(name, item, own.rows)
        if name in WEIGHTS and columns and k == 0:
            check_bias_names(name, source, columns)
        length = source.shape[0] if source.shape else 0
        if own.sources:
            matches, expected = length == own.sources[k].shape[0], own.sources[k].shape[0]
        else:
            matches, expected = len(range(length)[own.rows]) == len(own.x[k]), "another number"
        if not matches:
            raise ValueError(
                f"`{name}`: {source.name} has {length} rows, but {own.names[k]} has "
                f"{expected}. Give a row for each of its rows, before `skip` and `stride`."
            )
        arrays.append(source.select(columns))
    return arrays


def _open_source(name: str, item: Any, rows: slice) -> tuple[Source, list[int] | None]:
    """Open an array, FILE or FILE:COLUMN, and find the column if one is named."""
    if not isinstance(item, str):
        return Source("the array", np.asarray(real_array(name, item)), rows), None
    file, _, column = item.rpartition(":")
    if is_array_file(item) or not names_a_file(file):
        return Source.read(item, rows), None
    source = Source.read(file, rows)
    return source, source.indices(column)


def _constant_noise(name: str, value: Any, dim: int) -> np.ndarray | None:
    """The noise if it is the same for all samples."""
    words = as_words(value, indices=False)
    if len(words) == 1 and (is_array_file(words[0]) or os.path.isfile(words[0])):
        source = Source.read(words[0])
        if np.prod(source.shape) == 1:
            return np.asarray(source.select() if source.shape else source.content).reshape(())
        if source.shape in ((dim, 1), (1, dim)) and not is_array_file(words[0]):
            return source.select().ravel()
        return source.select() if len(source.shape) < 3 and source.shape[:1] == (dim,) else None
    if is_trajectory_list(value) or (words and not _numbers(words)):
        return None
    array = np.asarray(real_array(name, _numbers(words) or value))
    if array.ndim > 2 or (array.ndim == 2 and len(array) != dim):
        return None
    if array.ndim == 1 and not words and len(array) > dim and not isinstance(value, list | tuple):
        return None
    if array.ndim < 2 and (not array.any() or array.size not in (1, dim)):
        raise ValueError(
            f"`{name}` is {numbers(array.ravel()[:20])}. Pass one positive number, or one for each "
            f"of the {dim} coordinates."
        )
    return array.reshape(()) if array.size == 1 else array


def _noise(name: str, value: Any, own: Trajectories) -> Any:
    dim = own.x[0].shape[1]
    if (constant := _constant_noise(name, value, dim)) is not None:
        return constant
    arrays = per_sample(name, value, own)
    if all(array.ndim == 3 for array in arrays):
        return arrays
    if any(array.shape[1:] not in ((), (1,), (dim,)) for array in arrays):
        raise ValueError(
            f"`{name}` has shape {arrays[0].shape[1:]} at each sample. Give one number, a "
            f"diagonal of {dim}, or a matrix with {dim} rows."
        )
    return [array.reshape(len(array), -1, 1) * np.eye(dim) for array in arrays]


def _function(name: str, word: str) -> Any:
    function = import_object(f"`{name}`", word)
    if not callable(function):
        raise TypeError(f"`{name}` {word} is not callable. Name a function of one state.")
    return function


def read_dynamics(options: Options, own: Trajectories) -> dict[str, Any]:
    """The drift and any noise that is known, as keyword arguments of `Samples`."""
    found: dict[str, Any] = {}
    for name in ("drift",) if options.estimates_noise else (*NOISE, "drift"):
        value, words = getattr(options, name), options.words(name)
        if value is None or callable(value):
            found[name] = value
        elif len(words) == 1 and is_reference(words[0]):
            found[name] = _function(name, words[0])
        else:
            found[name] = (per_sample if name == "drift" else _noise)(name, value, own)
    return found


def read_weights(options: Options, own: Trajectories) -> dict[str, Any]:
    """The weights or their logarithms, as a keyword argument of `Samples`."""
    for name in WEIGHTS:
        if (value := getattr(options, name)) is None:
            continue
        arrays = [array.reshape(len(array), -1) for array in per_sample(name, value, own)]
        # Several biases add up, but a whole table would bring its time column along.
        summed = name == "bias" and _names_columns(value, own)
        if not summed and any(array.shape[1] > 1 for array in arrays):
            raise ValueError(
                f"`{name}` gives {max(a.shape[1] for a in arrays)} numbers for each sample. Name "
                "one column, as COLUMN or FILE:COLUMN."
            )
        sums = [array.sum(axis=1, dtype=float) / (options.kT or 1) for array in arrays]
        if name == "bias":
            check_bias_drift(own.names, own.x, sums)
        return {"weights" if name == "weights" else "log_weights": sums}
    return {}
