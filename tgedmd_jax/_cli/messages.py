"""What the command says: progress and results on stdout, warnings and errors on stderr."""

import contextlib
import errno
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._execution.checkpoint import CheckpointError
from .._execution.devices import OtherProcessError
from ..io._samples.user_code import place_of

_FLAGS = """
    columns periodic skip stride dt top torsions distances temperature friction sigma covariance
    drift weights log_weights bias umbrellas restrained kT reweight lag lagged
    tol rtol max_rank max_sweeps n_eigen
    eigenfunction imaginary state margin label coordinates onto atoms
"""
_TERMS = {name: f"--{name.replace('_', '-')}" for name in _FLAGS.split()} | {
    "calibrate_time": "--lag",
    'lag="auto"': "--lagged",
    "reversible=False": "`reversible=False` in Python",
    "topology": "--top",
    "folder": "--out",
    "overwrite=True": "--overwrite",
    "force_constants": "--umbrellas",
    "centers": "--umbrellas",
    "tg.export": "tgedmd export",
    "n_states": "--states",
    "reversible=True": "--reversible",
    "tg.Sweeps": "--solver sweeps",
    "tg.GlobalSVD": "--solver svd",
    "jax_enable_x64": "--precision float64",
}


def in_flags(message: object) -> str:
    """The library's message, with the command's names for its arguments."""
    return re.sub("`([^`]+)`", lambda match: _TERMS.get(match[1], match[0]), str(message))


def say(text: str) -> None:
    """Only the first process reports. A closed pipe or a full log must not end the job."""
    if jax.process_index() != 0:
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def recorded_warnings(*, shown: bool) -> Iterator[list[str]]:
    """The distinct warnings about data and results, which are `shown` as they come."""
    found: list[str] = []

    def record(message: Any, category: type[Warning], *_: Any) -> None:
        text = in_flags(message)
        # Some libraries' deprecations are also UserWarnings.
        is_ours = issubclass(category, UserWarning) and not issubclass(category, DeprecationWarning)
        if is_ours and text not in found:
            found.append(text)
            if shown and jax.process_index() == 0:
                print(f"tgedmd: warning: {text}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = record  # pyright: ignore[reportAttributeAccessIssue]
        yield found


def warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def explained(error: Exception) -> str | None:
    """One line for a mistake or a mishap, and None for a bug."""
    if place := place_of(error):
        return f"{place}: {type(error).__name__}: {error}"
    if isinstance(error, CheckpointError):
        return f"{error.cause} Choose another --out, or pass --overwrite to start afresh."
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        mend = "Make room, and run the same command to go on." if full else "Check the path."
        return f"{where}{error.strerror}. {mend}"
    if isinstance(error, np.linalg.LinAlgError):
        return (
            "The basis functions are too nearly dependent on these samples. Ask for fewer "
            "eigenvalues or states, truncate more, or add samples."
        )
    first_line = str(error).partition("\n")[0]
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in first_line:
        return "Out of memory. Lower --batch-size or --max-rank, or raise --stride."
    lost = isinstance(error, jax.errors.JaxRuntimeError) or "Gloo" in first_line
    if lost and jax.distributed.is_initialized():
        return f"Another process may have died. Run the same commands to go on. ({first_line})"
    if isinstance(error, ImportError | OSError | OtherProcessError | TypeError | ValueError):
        return in_flags(error)
    return None
