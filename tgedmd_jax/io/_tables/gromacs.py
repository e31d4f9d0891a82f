"""The layouts of GROMACS's tools for angles, which its .xvg files do not spell out."""

import collections
import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np

from .header import Directives
from .table import Table

_DEGREES = re.compile(r"degrees|.*(angle|dihedral|torsion).*\bdeg.*", re.IGNORECASE)
_RESIDUE = re.compile(r"[A-Z][A-Z\d]{1,5}--?\d+")
_MOST_CHAINS = 100


def interpret_angles(table: Table, declared: Directives, labels: Sequence[str]) -> Table:
    """The table with one row for each frame, and with the periods of its dihedrals.

    `labels` is the table's last column, which names the residues in the output of `gmx rama`.
    """
    is_rama = table.names in (("Phi", "1", "2"), ("0", "1", "2"))
    if is_rama and len(labels) == len(table.values) and _RESIDUE.fullmatch(labels[0]):
        return _frames_of_residues(table, labels)
    if not _DEGREES.fullmatch(declared.captions.get("yaxis", "")):
        return table
    names, derived = table.names, ()
    # `gmx angle -all` writes the mean of the angles, and then each of them.
    if declared.captions.get("title", "").startswith("Average Angle:") and len(names) > 2:
        names, derived = (names[0], "average", *names[2:]), (1,)
    # Bond angles have the same caption, but stay between 0° and 180°, where nothing wraps.
    wraps = (np.abs(table.values[:, 1:] - 90) > 90).any()
    periods = dict.fromkeys(names[1:] if wraps else (), 360.0)
    return dataclasses.replace(table, names=names, periods=periods, derived=derived, turn=360.0)


def _frames_of_residues(table: Table, labels: Sequence[str]) -> Table:
    """`gmx rama` writes a line `φ ψ NAME-NUMBER` for each residue of each frame."""
    count = _residues_per_frame(table, labels)
    whole = len(labels) if labels[-1] == labels[(len(labels) - 1) % count] else len(labels) - 1
    n_frames = whole // count
    if n_frames * count < len(labels):
        warnings.warn(
            f"{table.path}, line {table.lines[n_frames * count]}: the last frame lacks residues, "
            "as after a killed job, and is dropped.",
            stacklevel=4,
        )
    names, seen, groups = [], collections.Counter(), collections.defaultdict(list)
    for label in labels[:count]:
        seen[label] += 1
        residue = label.replace("-", "", 1) + (f"_{seen[label]}" if seen[label] > 1 else "")
        # The file's own two columns stand for that angle of every residue.
        for index, angle in enumerate(("phi", "psi")):
            for group in (str(index), angle, label):
                groups[group].append(len(names))
            names.append(f"{angle}_{residue}")
    rows = slice(n_frames * count)
    angles = table.select([0, 1])[rows].reshape(n_frames, -1)
    periods = dict.fromkeys(names, 360.0)
    return Table(table.path, tuple(names), angles, periods, table.lines[rows][::count], {}, groups)


def _residues_per_frame(table: Table, labels: Sequence[str]) -> int:
    """The number of lines after which the residue labels repeat.

    Chains may share some labels, and the last frame may be incomplete.
    """
    numbers: dict[str, int] = {}
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels[:-1]])
    counts = np.flatnonzero(codes == 0)[1 : 1 + _MOST_CHAINS]
    if len(counts) == 0:
        raise ValueError(
            f"{table.path} has the angles of each residue in one frame only. Run `gmx rama` on a "
            "trajectory."
        )
    breaks = []
    for count in counts.tolist():
        if (differs := codes[count:] != codes[:-count]).any():
            breaks.append(count + int(differs.argmax()))
        elif 2 * count <= len(labels):
            return count
    row = breaks[0] if breaks else len(labels) - 1
    raise ValueError(
        f"{table.path}, line {table.lines[row]}: {labels[row][:40]!r} breaks the order in which "
        "the residues repeat. Give every frame the same residues, as `gmx rama` writes them."
    )
