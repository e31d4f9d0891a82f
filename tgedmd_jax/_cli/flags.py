"""The values that flags take, and their names in messages."""

import argparse
from collections.abc import Callable

from ..io._samples.options import positive_number


def integer(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) < 2**63):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return read


def positive(text: str) -> float:
    try:
        return positive_number("", text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number") from None


def tolerance(text: str) -> float:
    return 0.0 if text in ("0", "0.0") else positive(text)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def given(options: argparse.Namespace, *names: str) -> list[str]:
    """Those of the named flags that the user passed, as they are spelled on the command line."""
    return [flag(name) for name in names if getattr(options, name) is not None]
