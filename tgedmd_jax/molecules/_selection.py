"""The atoms that a text in MDTraj's selection language stands for."""

import copy
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ._bonds import Molecules
from ._mdtraj import import_mdtraj
from ._residues import is_water

# MDTraj compiles a selection to a Python function, and gives each quoted word to Python's parser.
# So only plain quoted words are let through: no quote within one is doubled or escaped. The rest of
# its grammar has no calls and no attributes.
_QUOTED = re.compile("|".join(rf"{q}(?:[^{q}\\\n\r]|\\[^{q}\n\r])*{q}(?!{q})" for q in "\"'"))
_FOREIGN = re.compile(r"[^\w\s.()<>=!&|~]", re.ASCII)
_EXAMPLES = (
    'Write it as in "protein and resid 10 to 40" or "resname LIG". Put a name in quotes of its own '
    "if it starts with a digit or holds a sign."
)
_LISTED = 30  # The most residue names in a message.


def selected_atoms(argument: str, text: Any, topology: Any, molecules: Molecules) -> set[int]:
    """The indices of the atoms that `text` selects. There is at least one."""
    if not isinstance(text, str):
        raise TypeError(f"`{argument}` is {text!r:.80}, and not a selection. {_EXAMPLES}")
    shown = f"`{argument}` {text!r:.200}"
    if not text.strip():
        raise ValueError(f"`{argument}` has an empty selection. {_EXAMPLES}")
    if foreign := _FOREIGN.search(_QUOTED.sub(" ", text)):
        raise ValueError(f"{shown} is not a selection: {foreign[0]!r} is out of place. {_EXAMPLES}")
    try:
        with warnings.catch_warnings(action="ignore"):  # Of backslashes in regular expressions.
            is_wanted = import_mdtraj().core.selection.parse_selection(text).expr
            found = {atom.index for atom in _atoms(topology, molecules) if is_wanted(atom)}
    # MDTraj fails with whatever exception its parser or a comparison happens to raise.
    except Exception as error:
        place = re.search(r"\(at char (\d+)\)", str(error))
        cause = f"it cannot be read from character {int(place[1]) + 1} on" if place else error
        raise ValueError(
            f"{shown} is not a selection ({str(cause).partition(chr(10))[0]:.100}). {_EXAMPLES}"
        ) from None
    if not found:
        raise ValueError(
            f"{shown} selects no atom. The topology has the residues {_residue_names(topology)}. "
            'Names are case-sensitive; "resid" counts from 0, and "resSeq" as the file does.'
        )
    return found


class _Recognised:
    """A residue whose kind MDTraj cannot tell from its name."""

    def __init__(self, residue: Any, kinds: dict[str, bool]) -> None:
        self.__dict__ |= kinds | {"_residue": residue}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._residue, name)


def _atoms(topology: Any, molecules: Molecules) -> Iterator[Any]:
    """All atoms, for which `water`, `protein` and `nucleic` go by what their residues are."""
    for residue in topology.residues:
        kinds = {
            "is_water": is_water(residue),
            "is_protein": residue.index in molecules.amino_acids,
            "is_nucleic": residue.index in molecules.nucleotides,
        }
        if all(getattr(residue, name) == value for name, value in kinds.items()):
            yield from residue.atoms
            continue
        for atom in map(copy.copy, residue.atoms):
            atom.residue = _Recognised(residue, kinds)
            yield atom


def _residue_names(topology: Any) -> str:
    """The distinct names, with the amino acids last, since a ligand's is the one that is sought."""
    names = sorted({(residue.is_protein, residue.name) for residue in topology.residues})
    return " ".join(name for _, name in names[:_LISTED]) + " …" * (len(names) > _LISTED)
