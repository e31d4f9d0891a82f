"""Checkpoints: a folder of named records from which a killed job resumes."""

import hashlib
import importlib.metadata
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._util.atomic import atomic_write, remove_partial_files
from .devices import Devices

_RECORDS = "record-*.npz"
_DAMAGE = (ValueError, KeyError, EOFError, TypeError, MemoryError, zipfile.BadZipFile)
_MEND = "Give `checkpoint` another folder, or delete this one to start afresh."


class CheckpointError(ValueError):
    """The job cannot resume from the folder. `cause` is the message without its advice."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} {_MEND}")
        self.cause = cause


class Checkpoint:
    """A folder of records. Each is an .npz of arrays, which the first process replaces atomically.

    To resume, `settings` and the library's version must match the folder's exactly, and the numbers
    in `probe` must match up to rounding.
    """

    def __init__(
        self, folder: str | os.PathLike[str], devices: Devices, settings: str, probe: np.ndarray
    ) -> None:
        self.folder, self.devices = Path(folder), devices
        job = f"{importlib.metadata.version('tgedmd-jax')} {settings}"
        digest = np.frombuffer(hashlib.sha256(job.encode()).digest(), np.uint8)
        found = None
        with devices.together():
            if devices.is_first:
                found = (self._path("job").exists(), self._claim(digest, probe))
        self.is_resumed, fault = devices.gather_json(found)[0]
        if fault:
            raise CheckpointError(fault)

    def _claim(self, digest: np.ndarray, probe: np.ndarray) -> str | None:
        """Claim the folder for this job. Return the reason if that is not possible."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            found = self._read("job")
        except CheckpointError as error:
            return error.cause
        if found is None:
            # Records without their job's description could be anyone's.
            if any(self.folder.glob(_RECORDS)):
                return f"The checkpoint in {self.folder} is incomplete."
            self.store("job", [digest, probe])
        elif len(found) != 2 or not np.array_equal(found[0], digest) or differ(found[1], probe):
            return (
                f"The checkpoint in {self.folder} comes from other data or settings, or from "
                "another release or number of processes."
            )
        remove_partial_files(self.folder)
        return None

    def _path(self, name: str) -> Path:
        return self.folder / _RECORDS.replace("*", re.sub("[^A-Za-z0-9]+", "-", name))

    def _read(self, name: str) -> list[np.ndarray] | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as record:
                return [record[f"arr_{k}"] for k in range(len(record.files))]
        except _DAMAGE as error:
            raise CheckpointError(f"The checkpoint file {path} is damaged.") from error

    def load(self, name: str) -> list[np.ndarray] | None:
        """The named record, or None unless every process finds it."""
        record = self._read(name)
        return record if self.devices.gather(record is not None).all() else None

    def store(self, name: str, arrays: Sequence[Any]) -> None:
        if self.devices.is_first:
            with atomic_write(self._path(name)) as file:
                np.savez(file, *arrays, allow_pickle=False)

    def discard(self, name: str) -> None:
        if self.devices.is_first:
            self._path(name).unlink(missing_ok=True)


def differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays of order 1 differ by more than rounding on another machine explains."""
    slack = 256 * float(np.finfo(second.dtype).eps)
    return first.shape != second.shape or not np.allclose(first, second, slack, slack, True)


def remove_checkpoints(folder: Path) -> None:
    """Delete the checkpoints in and below `folder`, and no other file. It can be interrupted."""
    if not folder.is_dir():
        return
    for inner in folder.iterdir():
        if not inner.is_symlink():
            remove_checkpoints(inner)
    remove_partial_files(folder)
    for record in sorted(folder.glob(_RECORDS), key=lambda path: path.name == "record-job.npz"):
        record.unlink()
    if not any(folder.iterdir()) and not folder.is_symlink():
        folder.rmdir()
