"""Results for each frame, streamed into .npy files by the first process."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._execution.devices import Devices
from ..._samples.samples import Samples
from ..._util.atomic import atomic_write

_ROWS = 2**18  # At a time, from all processes together.


def write_frames(
    paths: Sequence[Path],
    function: Callable[[Samples], Sequence[np.ndarray]],
    samples: Samples,
    devices: Devices,
) -> None:
    """Write one .npy file for each array that `function` returns, with a row for each sample.

    The rows follow the order of the input files.
    """
    counts = devices.gather(len(samples))
    starts, step = np.cumsum(counts) - counts, max(1, _ROWS // len(counts))
    first = function(samples[:step])
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(atomic_write(path)) for path in paths if devices.is_first]
        origins = [
            _write_header(file, rows, int(counts.sum()))
            for file, rows in zip(files, first, strict=False)
        ]
        for start in range(0, int(counts.max()), step):
            arrays = first if start == 0 else [rows[:0] for rows in first]
            if 0 < start < len(samples):
                arrays = function(samples[start : start + step])
            for k, rows in enumerate(arrays):
                for offset, part in zip(starts, devices.gather_rows(rows), strict=True):
                    if files and len(part):
                        files[k].seek(origins[k] + int(offset + start) * part[:1].nbytes)
                        files[k].write(part.tobytes())


def _write_header(file: Any, rows: np.ndarray, count: int) -> int:
    """Write the header for `count` rows like these, and return the offset of the data."""
    header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(rows))
    header["shape"] = (count, *rows.shape[1:])
    np.lib.format.write_array_header_1_0(file, header)
    return file.tell()
