"""The files that `tgedmd export` reads besides the run: a list of atoms, and its own output."""

import re
from pathlib import Path

_EXPORTED = re.compile(rb'# \w+: [\w ]+ of a tgEDMD model|<\?xml.*\n<Force .* name="tgEDMD ')
_LONGEST_LINE = 2**28


def is_replaceable(path: Path) -> bool:
    """Whether the file is empty or holds an exported variable."""
    with path.open("rb") as file:
        start = file.readline(_LONGEST_LINE) + file.readline(_LONGEST_LINE)
    return not start or _EXPORTED.match(start) is not None


def read_atom_indices(path: Path) -> list[int]:
    lines = path.read_text(errors="replace").splitlines()
    words = [word for line in lines for word in line.partition("#")[0].replace(",", " ").split()]
    if not words or not all(map(str.isdecimal, words)):
        raise ValueError(
            f"`atoms` {path}: write whole numbers, one for each atom of the fitted topology. For a "
            "topology, use `onto`."
        )
    return list(map(int, words))
