"""From samples on one host to a descriptor, and to what the search learnt of its errors."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._basis.network import Network
from .._basis.network_parts import network_from, network_parts
from .._samples.batches import Columns, map_rows
from .._samples.ito import Batch
from .._samples.samples import Samples, without_drift
from .._tensor.compilation import compiled
from .energies import draw_by_energy
from .functions import Functions, diagonalise, importance_of
from .gaps import find_gap, headroom
from .general import general_functions
from .gradients import coordinate_shares
from .recipe import assemble
from .scoring import count_samples_on_steps, effective_count, judge
from .search import Search
from .tempering import are_uneven, are_unforeseen
from .working_set import WorkingSet, capacity

_FEWEST_RESOLVED = 8  # Samples on a step. With fewer, the error of log t is far from normal.
_FEWEST_PER_COORDINATE = 4  # That the step depends on. Fewer samples do not fix how it lies.
_MOST_HEADROOM = np.log(3)
_PLENTY = 2000  # With so many on every step, the samples beyond the working set can only confirm.


@dataclasses.dataclass(frozen=True)
class Descriptor:
    """A network whose outputs span the slow functions, and a number for each of the slowest n."""

    network: Network
    counts: Float[np.ndarray, "n"]  # The samples that each rate rests on.
    bias: Float[np.ndarray, "n"]  # How far log t may be off through the choice of functions.
    headroom: Float[np.ndarray, "n"]  # How far it may be too low through too blunt a step.
    unseen_rates: Float[np.ndarray, "n"]  # Of one sample in the gap, or 0 where there is no gap.
    importance: Float[np.ndarray, "n d"]
    places: list[str]  # Of those gaps.
    tried: list[dict[str, Any]]

    def to_arrays(self) -> list[np.ndarray]:
        settings, arrays = network_parts(self.network)
        text = json.dumps([settings, list(arrays), self.places, self.tried]).encode()
        numbers = (self.counts, self.bias, self.headroom, self.unseen_rates, self.importance)
        return [np.frombuffer(text, np.uint8), *numbers, *arrays.values()]

    @staticmethod
    def from_arrays(record: Sequence[np.ndarray]) -> "Descriptor":
        text, numbers, arrays = record[0], record[1:6], record[6:]
        settings, names, places, tried = json.loads(text.tobytes())
        network = network_from(settings, dict(zip(names, arrays, strict=True)))
        return Descriptor(network, *numbers, places, tried)  # pyright: ignore[reportCallIssue]


@compiled()
def _jacobians(network: Network, batch: Batch) -> jax.Array:
    return jax.vmap(jax.jacrev(network))(batch.x)


def _require_functions(count: int, n: int) -> None:
    if count < n:
        raise ValueError(
            f"`n_eigen` is {n + 1}, but these samples support only {count + 1} function(s) that "
            "decay. Lower it, or add samples; and check that the coordinates vary and have noise."
        )


def _reversible(search: Search, slow: Functions, n: int) -> Descriptor:
    space, names = search.space, search.names
    verdict = judge(space, slow, n)
    slow = diagonalise(space.without_held_out(), slow)
    live = np.flatnonzero(slow.values.any(axis=0))
    _require_functions(len(live), n)
    network = assemble(slow.recipe[live], space)
    counts = count_samples_on_steps(space, slow, n)
    importance = importance_of(space, slow, n)
    rates, places = np.zeros(n), [""] * n
    used = space.weights > 0
    columns = zip(slow.values[used, :n].T, slow.energies[used, :n].T, strict=True)
    room = np.array([headroom(*each, space.weights[used]) for each in columns])
    fewest = np.maximum(_FEWEST_RESOLVED, _FEWEST_PER_COORDINATE * effective_count(importance.T))
    is_open = (counts < fewest) | (room > _MOST_HEADROOM)
    if search.untempered is not None:  # A search that missed a process has not converged on it.
        is_open |= are_unforeseen(space, slow, search.untempered)[:n]
    for i in np.flatnonzero(is_open).tolist():
        gap = find_gap(space, network, slow.values[:, i], i)
        rates[i], places[i] = gap.rate, gap.describe(names, importance[i])
    room += np.log1p([search.gains(slow, i).sum() for i in range(n)])
    return Descriptor(
        network, counts, np.abs(verdict.optimism) / 2, room, rates, importance, places, []
    )


def _general(search: Search, slow: Functions, n: int) -> Descriptor:
    space, found = search.space, general_functions(search.features, slow, n)
    _require_functions(found.eigenfunctions.shape[1], n)
    network, rows = assemble(found.recipe, space), slice(None, None, -(-len(space.x) // 4096))
    jacobians = map_rows(_jacobians, network, Columns((space.x[rows],)), 4096)
    variances = space.weights[rows, None] * space.variances[rows]
    gradients = (found.eigenfunctions.T @ jacobians).T[:, None]
    importance = np.asarray(coordinate_shares(variances, gradients), float)
    gaps = _reversible(search, slow, n)
    return dataclasses.replace(
        gaps, network=network, bias=found.scatter / 2, headroom=np.zeros(n), importance=importance
    )


def learn_descriptor(
    samples: Samples,
    n: int,
    periods: Sequence[float | None],
    seed: list[int],
    show: Callable[[str, int, int], None],
) -> Descriptor:
    """For the slowest n functions after the constant. `show` gets the progress."""
    rng, weights, most = (
        np.random.default_rng(seed),
        np.asarray(samples.weights, float),
        capacity(samples),
    )
    every = np.flatnonzero(weights > 1e-30 * weights.max())
    rows = every[np.linspace(0, len(every) - 1, min(most, len(every))).round().astype(int)]
    search = Search(
        WorkingSet(samples, rows, weights[rows], periods, rng), n, rng, show, samples.names
    )
    is_tempered = samples.dim > 2 and are_uneven(weights[every])

    def run(search: Search) -> Functions:
        slow = search.run()
        return search.temper() if is_tempered else slow

    slow = run(search)
    # A rare state's rate is so low that one heavy sample, unseen and off its plateau, can spoil it.
    if len(rows) < len(every) and (
        is_tempered or count_samples_on_steps(search.space, slow, n).min() < _PLENTY
    ):
        network = assemble(slow.recipe[:n], search.space)
        del search, slow
        space = WorkingSet(
            samples, *draw_by_energy(network, without_drift(samples), most), periods, rng
        )
        search = Search(space, n, rng, show, samples.names)
        run(search)
    describe = _general if samples.has_drift else _reversible
    return dataclasses.replace(describe(search, search.refine(), n), tried=search.tried)
