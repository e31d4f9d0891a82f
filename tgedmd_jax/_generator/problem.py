"""`Problem`, the input of a solver: a traced basis, and a stream of samples."""

import dataclasses
from typing import Any, NoReturn

import jax
import numpy as np

from .._basis.traced import TracedBasis
from .._execution.stream import HostStream, Pass, Stream
from .._samples.batches import map_rows
from .._samples.columns import sample_name
from .._samples.fields import (
    noise_shape,
    noise_width,
    sample_columns,
    shared_dynamics,
    without_drift,
)
from .._samples.ito import Batch, Dynamics
from .._samples.samples import Samples
from .._tensor.compilation import compiled
from .._util.checks import DegenerateError, first_non_finite
from .contraction import jets_of


@dataclasses.dataclass(frozen=True)
class Problem:
    """A basis with the samples to fit it on.

    The samples select the estimator: time-lagged if they carry pairs of frames, otherwise general
    if they have a drift, and otherwise reversible.
    """

    basis: TracedBasis
    stream: Stream

    @property
    def samples(self) -> Samples:
        return self.stream.samples

    @property
    def reversible(self) -> bool:
        lag = shared_dynamics(self.samples).lag
        return not self.samples.has_drift if lag is None else lag.reversible

    @property
    def lag_time(self) -> Any:
        """The time τ between the frames of a pair, or None for the generator's estimators."""
        lag = shared_dynamics(self.samples).lag
        return None if lag is None else lag.time

    @property
    def diagonal(self) -> bool:
        """Whether the covariance of the variables that the modes read is diagonal."""
        return self.basis.descriptor is None and len(noise_shape(self.samples)) < 2

    @property
    def points_width(self) -> int:
        """Roughly how many numbers each sample occupies while `Points` and jets are computed."""
        basis = self.basis
        if self.lag_time is not None:
            inner = 0 if basis.descriptor is None else basis.descriptor.width
            return noise_width(self.samples) + inner + 2 * len(basis.used) + 3 * sum(basis.sizes)
        covariance = len(basis.used) ** (1 if self.diagonal else 2)
        jets = sum(n * (len(read) + 2) for n, read in zip(basis.sizes, basis.reads, strict=True))
        return noise_width(self.samples) + basis.descriptor_width + covariance + jets

    def host_stream(self, user: str) -> HostStream:
        """The stream, or an error under `jit`, where `user` has no values to choose ranks by."""
        if not isinstance(self.stream, HostStream):
            raise TypeError(
                f"{user} chooses ranks from the data, which cannot be done under `jit`, `grad` or "
                "`vmap`. Pass `solver=tg.GlobalSVD(ranks=model.ranks)`, with `model` from an "
                "ordinary fit."
            )
        return self.stream

    def over(self, samples: Samples) -> "Problem":
        """The same basis and settings on other samples."""
        return Problem(self.basis, self.host_stream("This solver").over(samples))

    def symmetric(self) -> "Problem":
        """The problem of the Dirichlet form, which ignores the drift."""
        return self if self.reversible else self.over(without_drift(self.samples))

    def reduce(self, job: Pass, caches: Any = None) -> tuple[Any, Any]:
        """Run `stream.reduce`. Outside `jit`, raise an error if the total is not finite."""
        total, caches = self.stream.reduce(job, caches)
        if isinstance(self.stream, HostStream):
            self.require_finite(total)
        return total, caches

    def require_finite(self, total: Any) -> None:
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(total)):
            self._blame()

    def _blame(self) -> NoReturn:
        """Raise an error that names the first callable and sample with a non-finite value."""
        names = ["`descriptor`", "The noise (`sigma`, `covariance` or ∇`descriptor`)", "`drift`"]
        names += [f"`modes[{k}]`, or its derivative," for k in range(len(self.basis.modes))]
        samples, shared = self.samples, (self.basis, shared_dynamics(self.samples))
        size = 2**16
        for start in range(0, len(samples), size):
            columns = sample_columns(samples[start : start + size])
            sums = map_rows(_sums, shared, columns, self.points_width)
            for name, column in zip(names, sums, strict=True):
                if column is not None and (row := first_non_finite(column)) is not None:
                    where = sample_name(start + row, samples.lengths)
                    raise DegenerateError(
                        f"{name} gives NaN or infinity at {where}. Make it finite and smooth "
                        "there, or remove that sample."
                    )
        raise DegenerateError(
            "The products of `modes` overflow, or are NaN on another process's samples. Scale the "
            "modes to values near 1, or switch on `jax_enable_x64`."
        )


@compiled()
def _sums(shared: tuple[TracedBasis, Dynamics], batch: Batch) -> list[jax.Array | None]:
    points = shared[0].points(shared[1], batch)
    stages = [points.y, points.covariance, points.drift, *jets_of(shared[0], points)]
    return [None if s is None else (0 * s).reshape(len(s), -1).sum(axis=1) for s in stages]
