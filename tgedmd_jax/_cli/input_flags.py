"""The flags that say what to read, made from the declarations in `Options`."""

import argparse
from typing import Any

from ..io._samples.options import DECLARED, EXCLUSIVE, Options, description
from .flags import flag, integer, positive
from .messages import in_flags

_SOURCES = (
    "A SOURCE gives a value for each sample: columns of the input, or one more file\n"
    "for each input file, as FILE or FILE:COLUMN."
)
_GROUPS = {
    "input": ("input", None),
    "molecules": ("molecular trajectories", None),
    "lag": ("the lag time", None),
    "noise": ("noise and drift of dX = b dt + sigma dW, for arrays and tables", _SOURCES),
    "weights": ("weights, for biased runs and runs out of equilibrium", None),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    groups = {key: parser.add_argument_group(*texts) for key, texts in _GROUPS.items()}
    groups["input"].add_argument("files", nargs="*", metavar="FILE", help=_help("paths"))
    exclusive = {}
    for names in EXCLUSIVE:
        group = groups[DECLARED[names[0]]["group"]].add_mutually_exclusive_group()
        exclusive |= dict.fromkeys(names, group)
    for name, about in DECLARED.items():
        parsing: dict[str, Any] = {
            "switch": {"action": "store_true"},
            "rows": {"type": integer(about.get("least", 1)), "default": getattr(Options, name)},
            "positive": {"type": positive},
            "path": {},
            "text": {},
            "periods": {"nargs": "*"},
        }.get(about["kind"], {"nargs": "+"})
        parsing |= {"metavar": about["metavar"]} if about["metavar"] else {}
        group = exclusive.get(name, groups[about["group"]])
        group.add_argument(*_spellings(name), help=_help(name), **parsing)


def input_options(parsed: argparse.Namespace) -> Options:
    """The parsed flags as the reader takes them."""
    keywords = {name: vars(parsed)[_spellings(name)[0][2:].replace("-", "_")] for name in DECLARED}
    if parsed.periodic == []:
        keywords["periodic"] = True
    return Options(parsed.files or None, **keywords)


def _spellings(name: str) -> tuple[str, ...]:
    return DECLARED[name].get("flags", (flag(name),))


def _help(name: str) -> str:
    return in_flags(description(name)).replace("a source", "a SOURCE").removesuffix(".")
