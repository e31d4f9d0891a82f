"""A folder of named records from which a killed job goes on."""

import hashlib
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import atomic_write, remove_partial_files
from .devices import Devices

FORMAT_VERSION = 1
_MEND = "Give `checkpoint` another folder, or delete this one to start afresh."


class Checkpoint:
    """Each record is an .npz of plain arrays, replaced atomically by the first process.

    `settings` must match the folder's exactly, and `probe` up to rounding.
    """

    def __init__(
        self, folder: str | os.PathLike[str], devices: Devices, settings: str, probe: np.ndarray
    ) -> None:
        self.folder, self.devices = Path(folder), devices
        digest = np.frombuffer(hashlib.sha256(settings.encode()).digest(), np.uint8)
        if devices.is_first:
            self.folder.mkdir(parents=True, exist_ok=True)
        found = self._read("job")
        if found is not None and (len(found) != 3 or found[0] != FORMAT_VERSION):
            raise ValueError(
                f"The checkpoint in {self.folder} has a format that this release does not know. "
                f"Upgrade tgedmd-jax. {_MEND}"
            )
        same = found is None or (
            np.array_equal(found[1], digest)
            and found[2].shape == probe.shape
            and np.allclose(found[2], probe, rtol=0, atol=_slack(probe), equal_nan=True)
        )
        if not devices.gather(same).all():
            raise ValueError(
                f"The checkpoint in {self.folder} comes from other data or settings. {_MEND}"
            )
        if devices.is_first:
            # Records without their job's description could be anyone's.
            if found is None and any(self.folder.glob("record-*.npz")):
                raise ValueError(f"The checkpoint in {self.folder} is incomplete. {_MEND}")
            remove_partial_files(self.folder)
        if found is None:
            self.store("job", [np.array(FORMAT_VERSION), digest, probe])

    def _path(self, name: str) -> Path:
        return self.folder / f"record-{re.sub('[^A-Za-z0-9]+', '-', name)}.npz"

    def _read(self, name: str) -> list[np.ndarray] | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as record:
                return [record[f"arr_{k}"] for k in range(len(record.files))]
        except (
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            MemoryError,
            zipfile.BadZipFile,
        ) as error:
            raise ValueError(f"The checkpoint file {path} is damaged. {_MEND}") from error

    def load(self, name: str) -> list[np.ndarray] | None:
        """The record, if every process finds it."""
        record = self._read(name)
        return record if self.devices.gather(record is not None).all() else None

    def store(self, name: str, arrays: Sequence[Any]) -> None:
        if self.devices.is_first:
            with atomic_write(self._path(name)) as file:
                np.savez(file, *arrays, allow_pickle=False)

    def discard(self, name: str) -> None:
        if self.devices.is_first:
            self._path(name).unlink(missing_ok=True)


def _slack(probe: np.ndarray) -> Any:
    return 1e3 * np.finfo(probe.dtype).eps * (1 + np.abs(np.nan_to_num(probe)))
