"""The entry point: choose a command, and turn each mistake into one message."""

import argparse
import atexit
import contextlib
import gc
import importlib.metadata
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from .._execution.progress import Log, is_watched
from . import arguments, demo, export, fit
from .messages import explained, say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tgedmd: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    style = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(
        prog="tgedmd",
        description="Slow timescales and metastable states from simulation data.",
        epilog=f"{arguments.EXAMPLES}  tgedmd demo",
        **style,
    )
    version = importlib.metadata.version("tgedmd-jax")
    parser.add_argument("--version", action="version", version=f"tgedmd-jax {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in {"fit": arguments, "demo": demo, "export": export}.items():
        texts = {"help": module.ABOUT, "description": module.ABOUT, "epilog": module.EXAMPLES}
        module.add_arguments(commands.add_parser(name, **texts, **style))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # The process is ours. Its modules live to the end, and need no collecting.
        gc.freeze()
        gc.set_threshold(100_000)  # Tracing and drawing make many objects, and few cycles.
        atexit.register(gc.freeze)
    options = _parser().parse_args(argv)
    try:
        is_logged = options.command == "fit" and not is_watched()
        with Log(say) if is_logged else contextlib.nullcontext():
            {"demo": demo.run, "export": export.run, "fit": fit.run}[options.command](options)
    except KeyboardInterrupt:
        return _failed("interrupted.", 130)
    except Exception as error:
        message = explained(error)
        if message is None:  # A bug, so the traceback is wanted.
            sys.excepthook(type(error), error, error.__traceback__)
            message = "this was not expected. Please report it, with the lines above."
        return _failed(f"error: {message}", 1)
    return 0


def _failed(message: str, code: int) -> int:
    print(f"tgedmd: {message}", file=sys.stderr, flush=True)
    if jax.distributed.is_initialized():
        # An orderly exit would wait for the other processes, which may be waiting for this one.
        os._exit(code)
    return code
