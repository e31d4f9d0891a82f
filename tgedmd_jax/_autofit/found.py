"""What a search hands to the last Galerkin step, in a form that a checkpoint can hold."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._basis.basis import TensorBasis
from .._basis.families import Monomials, SoftBins
from .._basis.network import Network
from .._basis.network_parts import network_from, network_parts


class Found(NamedTuple):
    """The slow functions Ψ·cores, and what the search learnt of them, as JSON can hold it."""

    basis: TensorBasis
    cores: list[np.ndarray]
    notes: dict[str, Any]

    def to_arrays(self) -> list[np.ndarray]:
        assert isinstance(self.basis.descriptor, Network)
        settings, arrays = network_parts(self.basis.descriptor)
        binned = [isinstance(mode, SoftBins) for mode in self.basis.modes]
        text = json.dumps([settings, list(arrays), binned, self.basis.coords, self.notes])
        modes = map(np.asarray, jax.tree.leaves(self.basis.modes))
        return [np.frombuffer(text.encode(), np.uint8), *arrays.values(), *modes, *self.cores]

    @staticmethod
    def from_arrays(record: Sequence[np.ndarray]) -> "Found":
        arrays = iter(record)
        settings, names, binned, coords, notes = json.loads(next(arrays).tobytes())
        network = network_from(settings, dict(zip(names, arrays, strict=False)))

        def bins(edges: np.ndarray, log_widths: np.ndarray) -> SoftBins:
            blank = SoftBins(edges, 1.0)
            return eqx.tree_at(lambda mode: mode.log_widths, blank, jax.device_put(log_widths))

        modes = [bins(next(arrays), next(arrays)) if each else Monomials(1) for each in binned]
        return Found(TensorBasis(modes, coords, network), list(arrays), notes)
