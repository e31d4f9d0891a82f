"""From the bytes of a file to its lines: compression, encoding and line ends."""

import codecs
import gzip
import io
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

MAX_LINE_LENGTH = 2**22
# Numbers from a simulation shrink about threefold, so a small file need never fill the memory.
_ALWAYS_READ, _MOST_COMPRESSION = 2**23, 200

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (
    (b"\x93NUMPY", "a NumPy array; give it the ending .npy"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xfd7zXZ", "compressed with xz; unpack it, or use gzip"),
    (b"BZh91AY", "compressed with bzip2; unpack it, or use gzip"),
)


def open_binary(path: Path) -> BinaryIO:
    """Open a file to read, with a `ValueError` that names it if that fails."""
    try:
        return path.open("rb")
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number, counted from 1. Every line but a cut one ends in a newline."""
    number, budget = 0, math.inf
    with ExitStack() as stack:
        stream = stack.enter_context(open_binary(path))
        try:
            if _peek(stream).startswith(b"\x1f\x8b"):
                budget = _ALWAYS_READ + _MOST_COMPRESSION * (path.stat().st_size or math.inf)
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            # Numbers are ASCII in every code page, so a stray byte can spoil only a name.
            encoding = _encoding(path, _peek(stream))
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))
            while line := text.readline(MAX_LINE_LENGTH + 1):
                number += 1
                if len(line) > MAX_LINE_LENGTH or "\0" in line:
                    line = _without_padding(path, number, line)
                if (budget := budget - len(line)) < 0:
                    raise ValueError(
                        f"{path} unpacks to over {_MOST_COMPRESSION} times its size, which samples "
                        "never do. If it is a true table, unpack it first."
                    )
                # Files joined with `cat` have a byte-order mark at every seam.
                yield number, line.lstrip("\ufeff")
        except EOFError:
            warnings.warn(
                f"{path}: the gzip stream is cut off after line {number}; the rest is lost.",
                stacklevel=2,
            )
        except (OSError, zlib.error, UnicodeError) as error:
            raise ValueError(
                f"{path} is damaged after line {number} ({error}). Copy or write it again."
            ) from None


def _peek(stream: io.BufferedIOBase | BinaryIO) -> bytes:
    return stream.peek(256)[:256]  # pyright: ignore[reportAttributeAccessIssue]


def _encoding(path: Path, start: bytes) -> str:
    for mark, what in _NOT_TEXT:
        if start.startswith(mark):
            raise ValueError(f"{path} is not a text table. It is {what}.")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if min(even, odd) == 0 and 3 * max(even, odd) > len(start):
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def _without_padding(path: Path, number: int, line: str) -> str:
    """Drop the zero bytes that a crash leaves at the end of a file, and refuse any others."""
    if len(line) > MAX_LINE_LENGTH:
        raise ValueError(
            f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} characters. "
            "A table has one sample a line; save wider data as .npy."
        )
    line = line.rstrip("\0")
    if "\0" in line:
        raise ValueError(
            f"{path}, line {number}: holds zero bytes, so the file is binary or damaged. "
            "Give a text table, or remove the line."
        )
    return line
