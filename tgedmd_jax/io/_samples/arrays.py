"""NumPy's .npy and .npz files, read without pickle and without trusting the sizes they declare."""

import contextlib
import math
import os
import sys
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO, Literal

import numpy as np
from jaxtyping import Real

from ..._util.checks import host_memory
from .._tables.encoding import open_binary

# The most that deflate can shrink anything.
_MAX_COMPRESSION = 1032
# Smaller files are read at once: a memory map takes longer, and keeps its file open.
_MAPPED_BYTES = 2**20
_SPARE_FILES = 64


def read_array(path: str | os.PathLike[str]) -> Real[np.ndarray, "..."]:
    """The array in `file.npy` (mapped if large), `file.npz:key`, or a `file.npz` with only one."""
    path, key = _split_key(os.fspath(path))
    with open_binary(path) as file:
        size = os.fstat(file.fileno()).st_size
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if is_archive:
            try:
                return _read_member(path, file, key, size)
            except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
                raise ValueError(
                    f"{path} is cut off or damaged ({error}). Copy or write it again."
                ) from None
        if key is not None:
            raise ValueError(f"{path} is not an .npz archive, so leave out ':{key}'.")
        shape, order, dtype = _read_header(str(path), file, size)
        if size <= _MAPPED_BYTES:
            return np.ndarray(shape, dtype, bytearray(file.read()), order=order)
        _allow_open_file(path, file.fileno())
        return np.memmap(file, dtype, "r", file.tell(), shape, order)


def _allow_open_file(path: Path, descriptor: int) -> None:
    """Raise the soft limit on open files, often a mere 1,024, before the maps use it up."""
    if sys.platform == "win32":
        return
    import resource

    os.close(number := os.dup(descriptor))  # The lowest that is free.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or number + _SPARE_FILES < soft:
        return
    wanted = 2 * soft if hard == resource.RLIM_INFINITY else min(2 * soft, hard)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    if resource.getrlimit(resource.RLIMIT_NOFILE)[0] == soft:
        raise ValueError(
            f"{path} cannot be memory-mapped: this process may have only {soft:,} files open. "
            "Raise the hard limit (ulimit -Hn), or share the files among more processes."
        )


def _split_key(text: str) -> tuple[Path, str | None]:
    end = text.lower().rfind(".npz:")
    if end < 0 or os.path.exists(text):
        return Path(text), None
    return Path(text[: end + 4]), text[end + 5 :]


def _read_member(path: Path, file: IO[bytes], key: str | None, size: int) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if key is None and len(members) == 1:
            (key,) = members
        if key is None or key not in members:
            problem = f"holds {len(members)} arrays" if key is None else f"has no array {key!r}"
            raise ValueError(
                f"{path} {problem}. Write {path}:KEY with one of {list(members)[:40]} as the key."
            )
        info, name = members[key], f"{path}:{key}"
        ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _MAX_COMPRESSION
        with archive.open(info) as member:
            shape, _, dtype = _read_header(name, member, min(info.file_size, ratio * size))
            needed = math.prod(shape) * dtype.itemsize
            too_large = ValueError(
                f"{name} needs {needed / 1e9:.3g} GB, more than this machine's memory. "
                "Save it as .npy, which is memory-mapped."
            )
            if needed > host_memory():
                raise too_large
            member.seek(0)
            try:
                return np.lib.format.read_array(member, allow_pickle=False)
            except MemoryError:
                raise too_large from None
            except ValueError as error:
                raise EOFError(error) from None


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape that a .npy file declares, whether its order is Fortran's, and its type."""
    first, later = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
    return {(1, 0): first, (2, 0): later, (3, 0): later}[np.lib.format.read_magic(file)](file)


def _read_header(
    name: str, file: IO[bytes], size: int
) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype]:
    """An array's shape, order and type, if it has real numbers and `size` bytes hold them."""
    try:
        shape, is_fortran, dtype = npy_header(file)
    except (ValueError, KeyError, TypeError, SyntaxError, tokenize.TokenError):
        raise ValueError(
            f"{name} is not a NumPy array, or its header is damaged. Write it with numpy.save."
        ) from None
    if dtype.kind not in "fiub":
        held = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise ValueError(f"{name} holds {held}. Save one rectangular array of real numbers.")
    if any(length <= 0 for length in shape):
        raise ValueError(f"{name} is empty: its shape is {shape}. Save at least one sample.")
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(
            f"{name} declares the shape {shape}, more than the file can hold, so it is cut off "
            "or damaged. Copy or write it again."
        )
    return shape, "F" if is_fortran else "C", dtype
