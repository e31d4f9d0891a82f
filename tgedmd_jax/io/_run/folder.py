"""The folder of a run. It is finished once it has a summary, which is put in place last."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..._execution.checkpoint import remove_checkpoints
from ..._util.atomic import remove_partial_files

SUMMARY, REPORT = "summary.json", "report.html"
_RESULTS = (
    "model.npz",
    "eigenfunctions.npy",
    "states.npy",
    "timescales.png",
    "eigenfunctions.png",
    "importance.png",
    "free_energy.png",
    "states.png",
    "implied_timescales.png",
    "chapman_kolmogorov.png",
    "learning.png",
)


def _results_in(folder: Path) -> list[str]:
    """The names of the result files in a folder, with the summary last."""
    names = (path.name for path in folder.glob("state-*.pdb"))
    structures = sorted(name for name in names if re.fullmatch(r"state-\d+\.pdb", name))
    known = (*_RESULTS, *structures, REPORT, SUMMARY)
    return [name for name in known if os.path.lexists(folder / name)]


class RunFolder:
    """The output folder of a run.

    New results are kept beside the checkpoints until all are written, so a job that is killed never
    damages an earlier run.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.checkpoint = path, path / "checkpoint"
        self.staging = self.checkpoint / "results"

    @contextlib.contextmanager
    def claimed(self, overwrite: bool) -> Iterator[None]:
        """Check that the folder may be written, and keep a second job out of it."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"`folder` {self.path} is a file. Name a folder.")
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        with _locked(self.path):
            # A job that was killed while it moved its results in has the rest of them waiting.
            moving = (self.staging / SUMMARY).exists()
            found = _results_in(self.path)
            if not overwrite and found and (SUMMARY in found or not moving):
                what = "a finished run" if SUMMARY in found else found[0]
                raise ValueError(
                    f"{self.path} already holds {what}. Choose another `folder`, or pass "
                    "`overwrite=True`."
                )
            if not os.access(self.path, os.W_OK):
                raise ValueError(f"`folder` {self.path} cannot be written. Choose another folder.")
            try:
                yield
            finally:
                if is_new and not any(self.path.iterdir()):
                    self.path.rmdir()

    def stage(self) -> None:
        self.staging.mkdir(parents=True, exist_ok=True)
        if (self.staging / SUMMARY).exists() and not (self.path / SUMMARY).exists():
            self._clear(self.path)  # The part that had been moved in.
        self._clear(self.staging)

    def publish(self) -> list[str]:
        names = _results_in(self.staging)
        self._clear(self.path)
        for name in names:
            os.replace(self.staging / name, self.path / name)
        self.discard_checkpoint()
        return names

    def discard_checkpoint(self) -> None:
        self._clear(self.staging)
        remove_checkpoints(self.checkpoint)

    @staticmethod
    def _clear(folder: Path) -> None:
        for name in reversed(_results_in(folder)):
            (folder / name).unlink(missing_ok=True)
        remove_partial_files(folder)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other jobs out of the folder, if its file system has locks.

    The lock is released when the process ends, even if it is killed.
    """
    if os.name != "posix":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"Another job is writing to {folder}. Wait for it, or choose another `folder`. For "
                "one job on many hosts, pass --distributed."
            ) from None
        except OSError:
            pass
        yield
    finally:
        os.close(handle)
