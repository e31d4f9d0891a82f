"""The container: an .npz of plain arrays, with a version and a description in JSON."""

import json
import math
import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.atomic import atomic_write
from .._samples.arrays import npy_header
from .._tables.encoding import open_binary

FORMAT_VERSION = 3
_MARK = "tgedmd-jax model"
# `save` does not compress, and fitted numbers hardly shrink if someone else does.
_ALWAYS_READ, _MOST_COMPRESSION = 2**25, 20
_MOST_EMPTY = 2**20  # JAX walks through the other axes of an empty array.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)

Arrays = dict[str, np.ndarray]


def write_archive(
    path: str | os.PathLike[str], version: int, description: Any, arrays: Arrays
) -> None:
    text = json.dumps(description, allow_nan=False)
    members = {"format": _octets(_MARK), "description": _octets(text), **arrays}
    with atomic_write(path) as file:
        np.savez(file, format_version=np.array(version), allow_pickle=False, **members)


def _octets(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), np.uint8)


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(f"{path} is cut off or damaged ({cause}). Copy it again, or fit anew.")


class _RefusedError(Exception):
    """The file is whole, but not one that this release reads."""


def read_archive(path: Path) -> tuple[Any, Arrays]:
    foreign = "is not a model written by `tg.save`. Pass such a file, like a run's model.npz."
    with open_binary(path) as file:
        size = os.fstat(file.fileno()).st_size
        if not b"PK".startswith(file.read(2)):
            raise ValueError(f"{path} {foreign}")
        try:
            with zipfile.ZipFile(file) as archive:
                infos = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
                if not {"format", "format_version"} <= infos.keys():
                    raise _RefusedError(foreign)
                declared = sum(info.file_size for info in infos.values())
                if declared > max(_ALWAYS_READ, _MOST_COMPRESSION * size):
                    raise ValueError(f"it declares {declared:,} bytes, but has {size:,}")
                if _member(archive, infos["format"]).tobytes() != _MARK.encode():
                    raise _RefusedError(foreign)
                _require_known(_member(archive, infos["format_version"]).item())
                arrays = {name: _member(archive, info) for name, info in infos.items()}
            return json.loads(arrays["description"].tobytes()), arrays
        except _RefusedError as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except _DAMAGE as error:
            raise damaged(path, error) from None


def _require_known(version: Any) -> None:
    if version > FORMAT_VERSION:
        raise _RefusedError(
            f"has format version {version}, newer than this release reads (up to "
            f"{FORMAT_VERSION}). Upgrade tgedmd-jax."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version}")


def _member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    """One array, whose header is checked before anything is allocated."""
    with archive.open(info) as member:
        shape, _, dtype = npy_header(member)
        if dtype.kind not in "biufc":
            raise ValueError(f"{info.filename} holds {dtype} values; only numbers are ever loaded")
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise ValueError(f"{info.filename} declares the shape {shape}, which is not its size")
        if 0 in shape and math.prod(filter(None, shape)) > _MOST_EMPTY:
            raise ValueError(f"{info.filename} declares the shape {shape}, and holds nothing")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False).astype(dtype.newbyteorder("="))
