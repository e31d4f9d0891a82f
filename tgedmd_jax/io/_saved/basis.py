"""A basis as a description and arrays, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._basis.basis import TensorBasis
from . import built_in, own
from .archive import Arrays
from .own import TemplateError

_OWN = "own"


def basis_parts(basis: TensorBasis, dim: int) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}

    def entry(function: Any, shape: tuple[int, ...], prefix: str) -> dict[str, Any]:
        kind = built_in.kind_of(function)
        if kind is None:
            settings, parts = own.taken_apart(function, shape, prefix)
        else:
            settings, parts = built_in.taken_apart(function, kind)
        arrays.update({f"{prefix}.{name}": array for name, array in parts.items()})
        return {"kind": kind or _OWN, **settings}

    reads = zip(basis.modes, _coords(basis), strict=True)
    modes = [entry(mode, np.shape(read), f"mode.{k}") for k, (mode, read) in enumerate(reads)]
    descriptor = None if basis.descriptor is None else entry(basis.descriptor, (dim,), "descriptor")
    return {"modes": modes, "coords": basis.coords, "descriptor": descriptor}, arrays


def _coords(basis: TensorBasis) -> tuple[Any, ...]:
    return basis.coords or tuple(range(len(basis.modes)))


def own_parts(description: dict[str, Any]) -> list[str]:
    """The names of the callables that need a template."""
    entries = {f"modes[{k}]": mode for k, mode in enumerate(description["modes"])}
    entries["descriptor"] = description["descriptor"]
    return [name for name, entry in entries.items() if entry and entry["kind"] == _OWN]


def basis_from(
    description: dict[str, Any], arrays: Arrays, sizes: Sequence[int], template: TensorBasis | None
) -> TensorBasis:
    """Rebuild a basis. Its arrays come from the file, and the user's own code from `template`."""
    entries, descriptor = description["modes"], description["descriptor"]
    if template is not None and len(template.modes) != len(entries):
        raise TemplateError(f"it has {len(template.modes)} modes, not {len(entries)}")
    if template is not None and (template.descriptor is None) != (descriptor is None):
        raise TemplateError(f"it has {'no' if descriptor else 'a'} descriptor")

    def made(entry: Any, prefix: str, name: str, offered: Any, size: float = np.inf) -> Any:
        start = f"{prefix}."
        parts = {key.removeprefix(start): a for key, a in arrays.items() if key.startswith(start)}
        if entry["kind"] == _OWN:
            return own.put_together(offered, entry, parts, name)
        function = built_in.put_together(entry["kind"], entry, parts, size)
        if template is not None and _outline(offered) != _outline(function):
            raise TemplateError(f"`{name}` is not {entry['kind']} with the saved settings")
        return function

    modes = [
        made(entry, f"mode.{k}", f"modes[{k}]", template and template.modes[k], size)
        for k, (entry, size) in enumerate(zip(entries, sizes, strict=True))
    ]
    if descriptor is not None:
        descriptor = made(descriptor, "descriptor", "descriptor", template and template.descriptor)
    basis = TensorBasis(modes, description["coords"], descriptor)
    if template is not None and _coords(template) != _coords(basis):
        raise TemplateError(f"its `coords` are {_coords(template)}, not {_coords(basis)}")
    return basis


def _outline(function: Any) -> Any:
    """The parts of a built-in function that training cannot change."""
    if (kind := built_in.kind_of(function)) is None:
        return None
    settings, arrays = built_in.taken_apart(function, kind)
    return kind, settings, [array.shape for array in arrays.values()]
