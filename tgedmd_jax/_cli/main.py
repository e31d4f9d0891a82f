"""The entry point."""

import argparse
import sys
from collections.abc import Sequence

from . import demo


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="tgedmd")
    commands = parser.add_subparsers(dest="command", required=True)
    demo.add_arguments(commands.add_parser("demo", help="fit the Lemon Slice"))
    try:
        demo.run(parser.parse_args(argv))
    except (ValueError, OSError) as error:
        print(f"tgedmd: error: {error}", file=sys.stderr)
        return 1
    return 0
