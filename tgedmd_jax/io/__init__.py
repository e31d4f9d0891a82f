"""Reading and writing files."""

from ._run.read import Run, read_run
from ._run.write import write_run
from ._samples.read import read_samples

__all__ = ["Run", "read_run", "read_samples", "write_run"]
