"""What a search hands to the last Galerkin step, in a form that a checkpoint can hold."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._basis.basis import TensorBasis
from .._basis.families import Monomials, PeriodicGaussians, SoftBins
from .._basis.network import Network
from .._basis.network_parts import network_from, network_parts
from .._basis.traced import trace_basis
from .._execution.stream import HostStream
from .._generator.problem import Problem
from .._solvers.base import Solver, Subspace
from .._tensor.arrays import Array


def problem_of(basis: TensorBasis, rows: HostStream) -> Problem:
    return Problem(trace_basis(basis, rows.samples.dim), rows)


class Fixed(Solver):
    """Cores that were chosen before."""

    cores: Sequence[Array]

    def _subspace(self, problem: Problem) -> Subspace:
        return Subspace(list(self.cores))


class Space(NamedTuple):
    """The functions Ψ·cores."""

    basis: TensorBasis
    cores: list[np.ndarray]

    @property
    def size(self) -> int:
        return self.cores[-1].shape[2]


class Found(NamedTuple):
    """The slow functions Ψ·cores, and what the search learnt of them, as JSON can hold it."""

    basis: TensorBasis
    cores: list[np.ndarray]
    notes: dict[str, Any]

    def to_arrays(self) -> list[np.ndarray]:
        assert isinstance(self.basis.descriptor, Network)
        settings, arrays = network_parts(self.basis.descriptor)
        kinds = [getattr(mode, "degree", type(mode).__name__) for mode in self.basis.modes]
        text = json.dumps([settings, list(arrays), kinds, self.basis.coords, self.notes])
        modes = map(np.asarray, jax.tree.leaves(self.basis.modes))
        return [np.frombuffer(text.encode(), np.uint8), *arrays.values(), *modes, *self.cores]

    @staticmethod
    def from_arrays(record: Sequence[np.ndarray]) -> "Found":
        arrays = iter(record)
        settings, names, kinds, coords, notes = json.loads(next(arrays).tobytes())
        network = network_from(settings, dict(zip(names, arrays, strict=False)))

        def mode(kind: str | int) -> Any:
            if isinstance(kind, int):
                return Monomials(kind)
            places, log_widths = next(arrays), jax.device_put(next(arrays))
            family: Any = SoftBins if kind == SoftBins.__name__ else PeriodicGaussians
            blank = family(places, 1.0)
            return eqx.tree_at(lambda each: each.log_widths, blank, log_widths)

        modes = list(map(mode, kinds))
        return Found(TensorBasis(modes, coords, network), list(arrays), notes)
