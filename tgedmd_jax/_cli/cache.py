"""JAX's persistent compilation cache, in the user's own cache folder."""

import argparse
import contextlib
import os
import warnings
from pathlib import Path

import jax
import platformdirs

OFF = "TGEDMD_NO_CACHE"
MOST_BYTES = 2**28


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = f"turn off the cache of compiled programs, as {OFF}=1 does"
    parser.add_argument("--no-cache", action="store_true", help=about)


def configure_cache(options: argparse.Namespace) -> None:
    """Turn on JAX's compilation cache. Call this before anything is compiled.

    If the user has given JAX a cache folder, it is used with JAX's own settings.
    """
    # After these, JAX compiles as if it had no cache. They say nothing about the results.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if options.no_cache or os.environ.get(OFF, "") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := private_folder()):
        prune(folder, MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # The time goes into many programs that each take less than JAX's threshold of a second.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def private_folder() -> Path | None:
    """A cache folder that only this user can write to, or None if there is no such folder.

    JAX runs the programs that it finds there, so nobody else may be able to change them.
    """
    try:
        folder = platformdirs.user_cache_path("tgedmd-jax", appauthor=False) / "compiled"
        if not folder.is_absolute():  # The user has no home.
            return None
        for each in (folder.parent, folder):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = each.stat()
            if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the entries that were used longest ago, and those that a full disk left empty.

    JAX's own limit takes a file lock for every program, on which jobs that share a home would wait.
    """
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another job may be pruning too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes or not size:
            with contextlib.suppress(OSError):
                path.unlink()
