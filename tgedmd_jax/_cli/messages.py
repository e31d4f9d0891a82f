"""What the command says: progress and results on stdout, warnings and errors on stderr."""

import argparse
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
from ..io._samples.options import DECLARED
from ..io._samples.user_code import place_of
from ..molecules._contacts import ContactCount
from .flags import flag, given

_OTHER_FLAGS = """
    tol rtol max_rank max_sweeps n_eigen batch_size overwrite reversible
    eigenfunction imaginary state margin label coordinates onto atoms table_unit length_unit
"""
_FLAGS = {name: flag(name) for name in (*DECLARED, *_OTHER_FLAGS.split())} | {
    "n": "--n-eigen",
    "n_states": "--states",
    "topology": "--top",
    "paths": "FILE",
    "folder": "--out",
    "force_constants": "--umbrellas",
    "centers": "--umbrellas",
}
_TERMS = {
    "calibrate_time": "--lag",
    'lag="auto"': "--lagged without --lag",
    "reversible=False": "`reversible=False` in Python",
    "constant=True": "a constant function",
    "samples.project": "--columns, or for a molecule with --select or --contacts",
    "periodic=False": "--no-periodic",
    "model": "the model",
    "rates": "the rates",
    "samples": "the data",
    "autofit": "the automatic choice of the basis",
    "export": "tgedmd export",
    "default_basis": "--basis-size",
    "learn": "--learn",
    "Sweeps": "--solver sweeps",
    "GlobalSVD": "--solver svd",
    "DenseSVD": "--solver dense",
    "jax_enable_x64": "--precision float64",
}


def in_flags(message: object) -> str:
    """The library's message, with each Python spelling replaced by its flag if there is one."""

    def translated(match: re.Match[str]) -> str:
        if term := _TERMS.get(re.sub(r"^tg\.(analysis\.)?|\(.*\)$", "", match[1])):
            return term
        name, _, value = match[1].partition("=")
        if name not in _FLAGS:
            return match[0]
        return _FLAGS[name] if value in ("", "True") else f"{_FLAGS[name]} " + value.strip("\"'")

    return re.sub("`([^`]+)`", translated, str(message))


def for_this_job(text: str, options: argparse.Namespace | None) -> str:
    """The message without the library's advice that these flags of `tgedmd fit` rule out."""
    if options and given(options, "bias", "umbrellas", "weights", "log_weights"):
        text = re.sub(r"calibrate[\w ]* with --lag", "calibrate on a separate, unbiased run", text)
    return re.sub(r",? or lower --states", "", text) if options and not options.states else text


def say(text: str) -> None:
    """Print from the first process only. A closed pipe or a full disk does not end the job."""
    if jax.process_index() != 0:
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def recorded_warnings(*, shown: bool, job: argparse.Namespace | None = None) -> Iterator[list[str]]:
    """Collect the distinct warnings about data and results, and print them if `shown`."""
    found: list[str] = []

    def record(message: Any, category: type[Warning], *_: Any) -> None:
        text = for_this_job(in_flags(message), job)
        if issubclass(category, ContactCount):
            say(text)
            return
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
    """A one-line message for a user's mistake or a system failure, or None for a bug."""
    if place := place_of(error):
        return f"{place}: {type(error).__name__}: {error}"
    if isinstance(error, CheckpointError):
        return f"{error.cause} Choose another --out, or pass --overwrite to start afresh."
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        mend = "Free disk space, and repeat the command to resume." if full else "Check the path."
        return f"{where}{error.strerror}. {mend}"
    if isinstance(error, np.linalg.LinAlgError):
        return (
            "The basis functions are nearly linearly dependent on these samples. Use a smaller "
            "basis, pass a low --max-rank, or add samples."
        )
    first_line = str(error).partition("\n")[0]
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in first_line:
        return "Out of memory. Pass a small --batch-size or --max-rank, or a larger --stride."
    lost = isinstance(error, jax.errors.JaxRuntimeError) or "Gloo" in first_line
    if lost and jax.distributed.is_initialized():
        return f"Another process may have died. Repeat the commands to resume. ({first_line})"
    if isinstance(error, ImportError | OSError | OtherProcessError | TypeError | ValueError):
        return in_flags(error)
    return None
