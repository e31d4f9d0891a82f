"""Candidates for the slow functions, from the simplest on, competing on the held-out fold."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._tensor.compilation import with_these_settings
from .additive import CoordinateFeatures
from .cells import slowest_on_cells
from .directions import CONTRASTS, active_variables, independent_directions
from .functions import Functions, diagonalise, from_jacobian, importance_of, only
from .marginals import slowest_of_each
from .perceptron import Perceptron
from .products import slowest_products
from .residuals import remaining_gains
from .scoring import OVERFITTED, Verdict, judge
from .tempering import tempered
from .working_set import WorkingSet

_GUARDS = 2  # Further functions, so that one about to join the slowest is already there.
_LEAST_WIDTH = 6  # Three angles take six variables.
_MOST_ROUNDS, _PATIENCE = 20, 4  # Of the network's training.
_MOST_CANDIDATES = 9
_FEW = 12  # Coordinates, for a second search.
_WORTH_REFINING = 0.02  # Of a rate.
_NARROW, _WIDE = 0.6, 1.0  # Cells' kernels, in distances to their neighbours.
_ENOUGH_SHARE = 0.6  # Of the slow functions' energy, for cells in a few variables to have a chance.


class Candidate(NamedTuple):
    functions: Functions
    verdict: Verdict


class Search:
    """For the slowest n functions after the constant."""

    best: Candidate  # So far, once `run` has begun.
    untempered: Functions | None = None  # The best before `temper`.

    def __init__(
        self,
        space: WorkingSet,
        n: int,
        rng: np.random.Generator,
        show: Callable[[str, int, int], None],
        names: Sequence[str],
    ) -> None:
        self.space, self.n, self.rng, self.show, self.names = space, n, rng, show, names
        self.tried: list[dict[str, Any]] = []
        show("searching", 0, _MOST_CANDIDATES)
        self.features = CoordinateFeatures(space, max(_LEAST_WIDTH, n + _GUARDS), n)

    def _judge(self, functions: Functions) -> Candidate:
        return Candidate(functions, judge(self.space, functions, self.n))

    def _record(self, name: str, candidate: Candidate, kept: bool) -> None:
        timescales = candidate.verdict.timescales.tolist()
        self.tried.append({"candidate": name, "held_out_timescales": timescales, "kept": kept})
        self.show("searching", min(len(self.tried), _MOST_CANDIDATES), _MOST_CANDIDATES)

    def _sharpen(self, functions: Functions) -> Candidate:
        """Correct each function's profile. Done twice, that would step between the samples."""
        profiles = slowest_of_each(self.space, functions)
        plain, sharp = map(self._judge, (functions, diagonalise(self.space, functions, profiles)))
        return plain if plain.verdict.beats(sharp.verdict, errors=1) else sharp

    def _offer(self, name: str, alone: Candidate) -> bool:
        """Let these functions replace the best or join them, and say whether they gained."""
        joint = self._judge(diagonalise(self.space, self.best.functions, alone.functions))
        winner = joint if joint.verdict.beats(alone.verdict, errors=0) else alone
        if kept := winner.verdict.beats(self.best.verdict, errors=1):
            self.best = winner
        self._record(name, winner if kept else alone, kept)
        return kept

    def _offer_directions(self, name: str, matrix: np.ndarray) -> None:
        variables = self.features.combine(matrix)
        self._offer(name, self._judge(slowest_of_each(self.space, variables, self.n)))

    def _offer_cells(self) -> None:
        """Narrow kernels, which suit high barriers, and then wide ones, which suit few samples."""
        if self._offer_cells_along(self.best.functions, self.n, _NARROW) or self.space.dim <= 2:
            self._offer_cells_along(self.best.functions, self.n, _WIDE)

    def _offer_cells_along(self, guide: Functions, n: int, widening: float) -> bool:
        """In the coordinates, or else the directions, along which n functions vary most."""
        features = self.features
        variables = active_variables(features, guide, n)
        if variables.share < _ENOUGH_SHARE or (k := variables.matrix.shape[1]) < 2:
            return False
        found = slowest_on_cells(self.space, features.combine(variables.matrix), k, n, widening)
        return found is not None and self._offer(f"cells in {variables.kind}", self._sharpen(found))

    def _train_network(self, perceptron: Future[Perceptron], guide: Functions) -> Candidate:
        """The best round on the held-out fold. A plateau gets patience, and overfitting none."""
        rounds = map(self._judge, perceptron.result().rounds(guide))
        best, stale = next(rounds), 0
        for candidate in itertools.islice(rounds, _MOST_ROUNDS - 1):
            stale = 0 if candidate.verdict.beats(best.verdict, errors=0) else stale + 1
            best = max(best, candidate, key=lambda each: each.verdict.logs.sum())
            if stale >= (1 if candidate.verdict.optimism.mean() > OVERFITTED else _PATIENCE):
                break
        return self._sharpen(best.functions)

    def _offer_products(self) -> None:
        self._offer("products", self._judge(slowest_products(self.space, self.best.functions)))

    def run(self) -> Functions:
        space, features, lines = self.space, self.features, (~self.space.is_periodic).sum()
        # The network keeps the device busy, while the other candidates mostly need the host.
        with ThreadPoolExecutor(1) as pool:
            build, train = with_these_settings(Perceptron), with_these_settings(self._train_network)
            perceptron = space.dim > 2 and pool.submit(build, features, self.rng.spawn(1)[0])
            self.best = self._judge(features.slowest_alone())
            self._record("single coordinates", self.best, True)
            sums = diagonalise(space, features.combine(features.slowest_sums[1]))
            network = perceptron and pool.submit(train, perceptron, sums)
            self._offer("sums over coordinates", self._sharpen(sums))
            if lines > 1:
                self._offer_directions("slow directions", features.eigenbasis(features.is_plain)[1])
            for kind, contrast in CONTRASTS.items() if lines > 2 else ():
                directions = independent_directions(features, contrast, self.rng)
                self._offer_directions(f"{kind} directions", directions)
            self._offer_cells()
            if network and self._offer("network", network.result()):
                self._offer_cells()
        self._offer_products()
        return self.best.functions

    def _search_again(self, space: WorkingSet) -> Functions:
        return Search(space, self.n, self.rng, lambda *_: None, self.names).run()

    def temper(self) -> Functions:
        """Search under weights that keep most of the bias, and sharpen each function found.

        Under the true weights a rare state has little variance, so no smooth function of it is
        slow, and nothing leads the search to it.
        """
        self.untempered = self.best.functions
        found = self._search_again(self.space.with_weights(tempered(self.space.weights)))
        for guide in (only(found, i) for i in range(self.n)):
            self._offer("tempered weights", self._judge(slowest_of_each(self.space, guide)))
            self._offer_cells_along(guide, 1, _NARROW)
        return self.best.functions

    def _search_in(self, columns: Int[np.ndarray, "q"]) -> Functions:
        """A search in these coordinates alone, and its result as functions of all."""
        space = self.space
        found = self._search_again(space.of_coordinates(columns))
        jacobian = np.zeros((len(space.x), found.width, space.dim), np.float32)
        jacobian[:, :, columns] = np.asarray(found.gradients)[:, 0].T
        return from_jacobian(space, found.values, jacobian, found.recipe)

    def gains(self, slow: Functions, i: int) -> Float[np.ndarray, "d"]:
        """What each coordinate could still take off rate i. Among few, little is left over."""
        if self.space.dim <= 2 * _FEW:
            return np.zeros(self.space.dim)
        return remaining_gains(self.features, slow, i, importance_of(self.space, slow, self.n)[i])

    def refine(self) -> Functions:
        """Search again in the few coordinates that a process lacks or has.

        Among hundreds of inputs the network cannot tell a weak coupling from noise.
        """
        for i in range(self.n):
            if (gains := self.gains(self.best.functions, i)).sum() < _WORTH_REFINING:
                continue
            parts = gains + importance_of(self.space, self.best.functions, self.n)[i]
            found = self._search_in(np.sort(np.argsort(-parts)[:_FEW]))
            if self._offer("a few coordinates", self._judge(found)):
                self._offer_products()
        return self.best.functions
