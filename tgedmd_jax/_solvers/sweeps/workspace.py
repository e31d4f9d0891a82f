"""The samples of a sweep, held on the devices, and the sums over them that it asks for."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._basis.traced import Points, TracedMode, mode_jet
from ..._execution.stream import cache_bytes, merge_totals, weight_scale
from ..._generator.problem import Problem
from ..._samples.batches import host_batches
from ..._samples.fields import lag_in_rows, sample_columns, shared_dynamics, subset
from ..._samples.ito import Batch
from ..._tensor.arrays import on_cpu, pad_to, working_dtype
from ..._tensor.compilation import compiled
from ..._tensor.symmetric import pair_positions
from ..._validation.forms import Forms
from . import kernels
from .kernels import N_FOLDS, TRAINING, Environment, ModeRows

Environments = list[Environment]  # One for each batch.
_MANY = 2**14  # With so many samples, the sums cost more than compiling them.
_SLOW = 10**10  # Samples times local functions squared, at which one visit takes a CPU seconds.


def memory_budget() -> int:
    """Bytes on each device for the samples and the contractions of a sweep."""
    return (4 if on_cpu() else 2) * cache_bytes()


@compiled()
def _mode_rows(mode: TracedMode, transform: jax.Array, points: Points) -> ModeRows:
    return ModeRows(mode_jet(mode, points) @ transform, jax.numpy.asarray(mode.columns))


def _points_kernel(shared: Any, _: None, batch: Batch) -> Any:
    return None, shared[0].points(shared[1], batch)


def _local_kernel(shared: Any, _: None, rows: tuple[Points, Environment, Environment]) -> Any:
    points, left, right = rows
    sums = kernels.local_sums if points.later is None else kernels.lagged_local_sums
    return sums(left, _mode_rows(*shared, points), right, points), None


def _mode_kernel(shared: Any, _: None, rows: tuple[Points]) -> Any:
    return kernels.mode_sums(_mode_rows(*shared, rows[0]), rows[0]), None


def _extend_kernel(shared: Any, _: None, rows: tuple[Points, Environment]) -> Any:
    return kernels.extend(shared[0], rows[1], _mode_rows(*shared[1:], rows[0]), rows[0])


class Workspace:
    """It holds every `stride`-th sample of each block, as `_stride` decides."""

    def __init__(self, problem: Problem, folds: list[list[range]], max_rank: int) -> None:
        self.problem, self.devices = problem, problem.stream.devices
        self._has_many, self._has_announced = problem.stream.n_samples >= _MANY, False
        basis, rank = problem.basis, self._padded_rank(max_rank)
        variables, self.lagged = len(basis.used), problem.lag_time is not None
        self.coupled = not problem.diagonal or sum(map(len, basis.reads)) > variables
        width = variables ** (1 if problem.diagonal else 2) + variables
        width += (len(basis.modes) + 2) * rank * (1 + self._channels(rank))
        room = memory_budget() * self.devices.count // (width * working_dtype().itemsize)
        self.stride = self._stride(room)
        shared = self.devices.replicate((basis, shared_dynamics(problem.samples)))
        self.points = [
            self.devices.run(_points_kernel, shared, None, self.devices.split(batch))[1]
            for batch in self._batches(folds)
        ]
        # Column j of `transforms[k]` is the j-th function of mode k that the sweep works with.
        self.transforms = [np.eye(n) for n in basis.sizes]
        self.constant = [self._constant_env(self.points[0])] * len(self.points)

    def _stride(self, room: int) -> int:
        """The least that fits into `room` rows, or more where pairs of frames overlap.

        At a stride that divides the lag, the pairs still form chains that hold every transition.
        """
        m, lag = self.problem.stream.n_samples, lag_in_rows(self.problem.samples) or 1
        least = int(self.devices.gather(-(-len(self.problem.samples) // max(1, room))).max())
        return max([least, *(k for k in range(1, min(lag, m // _MANY) + 1) if lag % k == 0)])

    def _padded_rank(self, rank: int) -> int:
        """Nearby ranks share programs, but the train's ends are visited often enough for theirs."""
        return 1 if rank == 1 and self._has_many else -(-rank // 4) * 4

    def _channels(self, rank: int) -> int:
        """How many numbers an environment holds for each function, beside its value."""
        return 1 if self.lagged else len(self.problem.basis.used) if self.coupled else rank

    def _batches(self, folds: list[list[range]]) -> Any:
        """Batches whose rows on each device are equally many from each fold in turn.

        The weights of the training folds sum to one.
        """
        stream, count = self.problem.host_stream("`Sweeps`"), self.devices.count
        samples = stream.samples
        wanted = -(-stream.batch_size // (N_FOLDS * count)) if stream.batch_size else None
        size = count * min(wanted or (128 if on_cpu() else 1024), len(samples))
        thinned = [[rows[:: self.stride] for rows in fold] for fold in folds]
        scale = weight_scale(subset(samples, itertools.chain(*thinned[TRAINING])), self.devices)[0]
        sources = [
            host_batches(sample_columns(subset(samples, fold)), size, scale) for fold in thinned
        ]
        blank = next(host_batches(sample_columns(samples[:1]), size, 0.0))

        def interleave(*arrays: np.ndarray) -> np.ndarray:
            shape = arrays[0].shape[1:]
            return np.stack([a.reshape(count, -1, *shape) for a in arrays], 1).reshape(-1, *shape)

        for parts in itertools.zip_longest(*sources, fillvalue=blank):
            yield jax.tree.map(interleave, *parts)

    def _constant_env(self, points: Points) -> Environment:
        b, rank, dtype = len(points.y), self._padded_rank(1), working_dtype()
        value = pad_to(np.ones((b, 1), dtype), (b, rank))
        zeros = np.zeros((b, self._channels(rank), rank), dtype)
        energy, gradient = (None, zeros) if self.coupled or self.lagged else (zeros, None)
        return self.devices.split(Environment(value, energy, gradient))

    def _mode(self, k: int) -> tuple[TracedMode, Any]:
        mode, n = self.problem.basis.modes[k], self.problem.basis.sizes[k]
        return mode, pad_to(self.transforms[k].astype(working_dtype()), (n, n))

    def _padded_shape(self, r: int, k: int, s: int) -> tuple[int, int, int]:
        return self._padded_rank(r), self.problem.basis.sizes[k], self._padded_rank(s)

    def dispatch(self, kernel: Any, shared: Any, *envs: Environments) -> tuple[Any, Environments]:
        """Each device's sum of a kernel over its batches, and what that gives for each batch."""
        shared, total, outputs = self.devices.replicate(shared), None, []
        for part, output in self.devices.map(kernel, shared, zip(self.points, *envs, strict=True)):
            total = merge_totals(self.devices, operator.add, total, part)
            outputs.append(output)
        return total, outputs

    def fetch(self, total: Any) -> Any:
        """The sum over all devices, on the host. This is the only step that waits for them."""
        total = self.devices.combine(total, operator.add)
        self.problem.require_finite(total)
        return jax.tree.map(lambda array: np.asarray(array, float), total)

    def total(self, kernel: Any, shared: Any, *envs: Environments) -> Any:
        """The sum of a kernel over all batches and devices."""
        return self.fetch(self.dispatch(kernel, shared, *envs)[0])

    def mode_forms(self) -> list[tuple[Forms, Float[np.ndarray, "n"]]]:
        """The forms and the means of each mode's own functions, over all training folds."""
        sums = [self.dispatch(_mode_kernel, self._mode(k))[0] for k in range(len(self.transforms))]
        sums = jax.tree.map(lambda folds: folds[TRAINING].sum(axis=0), self.fetch(sums))
        return [(Forms(mass, energy), means[0]) for mass, energy, means in sums]

    def extend(
        self, k: int, core: Float[np.ndarray, "r n s"], envs: Environments
    ) -> tuple[Environments, Callable[[], Forms]]:
        """The environments one core longer, and a way to fetch the forms of their s functions."""
        r, _, s = core.shape
        shared = (pad_to(core.astype(working_dtype()), self._padded_shape(r, k, s)), *self._mode(k))
        sums, envs = self.dispatch(_extend_kernel, shared, envs)
        return envs, lambda: Forms(*(each[:, :s, :s] for each in self.fetch(sums)))

    def _announce(self, size: int) -> None:
        """Say once what to lower, as soon as the local functions are many enough to be slow."""
        stream = self.problem.host_stream("`Sweeps`")
        m = stream.n_samples // self.stride
        if on_cpu() and m * size**2 > _SLOW and not self._has_announced:
            self._has_announced = True
            stream.progress.stage(
                f"sweeps, which take minutes with {size} local functions on {m:,} samples; "
                "a lower rank, a smaller basis or fewer samples make them quicker"
            )

    def local_forms(
        self, k: int, left: Environments, right: Environments, shape: Sequence[int]
    ) -> Forms:
        """Each training fold's forms of the local functions at mode k, of this `shape`."""
        r, n, s = shape
        self._announce(r * n * s)
        # The kernel treats both sides alike, so one order of two ranks is enough to compile.
        swapped = self._padded_rank(r) > self._padded_rank(s)
        envs, (r, s) = ((right, left), (s, r)) if swapped else ((left, right), (r, s))
        sums = self.total(_local_kernel, self._mode(k), *envs)
        unpack = _trim_forms if self.lagged else _unpack_forms
        forms = unpack(sums, self._padded_shape(r, k, s), (r, n, s))
        order = (0, 3, 2, 1, 6, 5, 4) if swapped else tuple(range(7))
        return Forms(*(each.transpose(order).reshape(len(each), r * n * s, -1) for each in forms))


def _trim_forms(sums: Sequence[np.ndarray], padded: Sequence[int], shape: Sequence[int]) -> Forms:
    """Both forms with axes (fold, a, u, b, a', u', b'), from `kernels.lagged_local_sums`."""
    kept = (slice(None), *map(slice, shape), *map(slice, shape))
    return Forms(*(each.reshape(-1, *padded, *padded)[kept] for each in sums))


def _unpack_forms(
    sums: dict[str, np.ndarray], padded: Sequence[int], shape: Sequence[int]
) -> Forms:
    """Both forms with axes (fold, a, u, b, a', u', b'), from `kernels.local_sums`."""
    a, u, b, A, U, B = np.ix_(*(np.arange(size) for size in (*shape, *shape)))
    r, n, s = padded
    first, middle, last = (pair_positions(size) for size in padded)
    pairs = [size * (size + 1) // 2 for size in padded]

    def pick(name: str, sizes: Sequence[int], *index: np.ndarray) -> np.ndarray:
        return sums[name].reshape(TRAINING.stop, -1).take(np.ravel_multi_index(index, sizes), 1)

    mass, energy = (
        pick(name, pairs, first[a, A], middle[u, U], last[b, B]) for name in ("mass", "energy")
    )
    if "across" in sums:
        crossed = pick("left", (r, n, r, n, pairs[2]), a, U, A, u, last[b, B])
        crossed += pick("right", (s, n, s, n, pairs[0]), b, U, B, u, first[a, A])
        crossed += pick("across", (r, s, pairs[1], r, s), a, B, middle[u, U], A, b)
        energy += crossed + crossed.transpose(0, 4, 5, 6, 1, 2, 3)
    return Forms(mass, energy)
