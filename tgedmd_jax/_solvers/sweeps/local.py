"""The eigenproblem at one core: how far to move, and which rank to keep, by cross-validation."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._tensor.whitening import EIGH_FLOOR, whitening
from ..._validation.forms import Forms, ritz
from ..._validation.score import Score, cross_validated

# Strengths of the penalty on a move, relative to the energy that it would have if the three
# factors were independent. Unlike the sampled energy, that cannot be dodged by going flat at the
# samples. A mode that is not yet in use gets the others only if it passes with the first.
RIDGES = (0.1, 1.0, 0.01)
NEGLIGIBLE = 1e-4  # A change of score that is not worth a rank, or an update.
ERRORS_TO_ENTER = 3.0  # Standard errors by which a new mode must help: many modes are tried.
ERRORS_TO_GROW = 2.0  # And those by which a higher rank must.
_DECISIVE = 0.1  # A change of score that counts however much the folds scatter.
_KRYLOV_DEPTH = 3


class LocalProblem:
    """The slowest functions among left ⊗ mode ⊗ right.

    Args:
        forms: of the local functions, on each training fold.
        rates: each local function's rate if its three factors were independent.
        current: the present functions, as columns.
        importance: of each function that is wanted. There may be more than are present.
    """

    def __init__(
        self,
        forms: Forms,
        rates: Float[np.ndarray, "r n s"],
        current: Float[np.ndarray, "q k"],
        importance: Float[np.ndarray, "wanted"],
        shift: float,
    ) -> None:
        self.forms, self.total, self.complements = forms, forms.total(), forms.complements()
        self.rates, self.current, self.importance, self.shift = rates, current, importance, shift
        prior = rates.ravel() + shift
        pulled = prior[:, None] * current
        along = pulled @ whitening(current.T @ pulled, rtol=EIGH_FLOOR)
        self.penalty = np.diag(prior) - along @ along.T
        # A slow process that is independent of the present ones leaves no residual to follow.
        fresh = np.argsort(prior, kind="stable")[: max(4, 2 * (len(importance) - current.shape[1]))]
        unit = current / np.linalg.norm(current, axis=0)
        self.start = np.hstack([unit, np.eye(len(prior))[:, fresh]])

    def _solve(self, forms: Forms, ridge: float) -> Float[np.ndarray, "q wanted"]:
        """Leading eigenvectors of mass against energy + shift·mass + ridge·penalty."""
        cost = forms.energy + self.shift * forms.mass + ridge * self.penalty
        cost[np.diag_indices_from(cost)] += 1e-9 * (self.rates.ravel() + self.shift)
        try:
            root = scipy.linalg.cholesky(cost, lower=True, check_finite=False)
        except np.linalg.LinAlgError:  # Rounding in float32 outweighs so weak a penalty.
            return self._solve(forms, 10 * ridge)

        def divide(block: np.ndarray, trans: int) -> np.ndarray:
            return scipy.linalg.solve_triangular(root, block, trans, True, check_finite=False)

        if len(cost) <= 2 * _KRYLOV_DEPTH * self.start.shape[1]:
            span = np.eye(len(cost))
        else:
            krylov = [root.T @ self.start]
            for _ in range(_KRYLOV_DEPTH):
                block = divide(forms.mass @ divide(krylov[-1], 1), 0)
                krylov.append(block / np.linalg.norm(block, axis=0).clip(1e-300))
            span = np.hstack([krylov[0] / np.linalg.norm(krylov[0], axis=0), *krylov[1:]])
            # Directions that rounding alone sets apart would make the result depend on it.
            span, singular, _ = np.linalg.svd(span, full_matrices=False)
            span = span[:, singular > 1e-5]
        span = divide(span, 1)
        vectors = np.linalg.eigh(span.T @ forms.mass @ span)[1]
        return span @ vectors[:, : -len(self.importance) - 1 : -1]

    def _by_fold(self, ridge: float) -> Float[np.ndarray, "folds q wanted"]:
        """The solution without each fold. `_score` tests them all at once."""
        others = map(self.complements.part, range(len(self.forms.mass)))
        return np.stack([self._solve(forms, ridge) for forms in others])

    def _score(self, functions: Float[np.ndarray, "*folds q k"]) -> Score:
        forms = (self.complements.of(functions), self.forms.of(functions))
        return cross_validated(*forms, self.shift, self.importance)

    def improve(self, in_use: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """Better functions, from all folds and without each, or None if the folds do not agree."""
        growing = self.current.shape[1] < min(len(self.importance), len(self.current))
        present, best = self._score(self.current), None
        for ridge in RIDGES:
            functions = self._by_fold(ridge)
            score = self._score(functions)
            if best is None or score.beats(best[0], 0):
                best = (score, ridge, functions)
            if not (in_use or growing or best[0].beats(present, NEGLIGIBLE, ERRORS_TO_ENTER)):
                return None
        assert best is not None
        if not (growing or best[0].beats(present, NEGLIGIBLE)):
            return None
        return self._solve(self.total, best[1]), best[2]

    def needs_mode(self, functions: np.ndarray, constant: Float[np.ndarray, "n"]) -> bool:
        """Whether the functions get clearly worse when they are averaged over this mode."""
        blocks = functions.reshape(*functions.shape[:-2], *self.rates.shape, -1)
        averaged = np.einsum("...aubi,u,v->...avbi", blocks, constant, constant)
        score, without = self._score(functions), self._score(averaged.reshape(functions.shape))
        return score.beats(without, NEGLIGIBLE, ERRORS_TO_ENTER) or score.beats(without, _DECISIVE)

    def split(
        self,
        functions: Float[np.ndarray, "q k"],
        by_fold: Float[np.ndarray, "*folds q k"],
        most: int,
    ) -> tuple[Float[np.ndarray, "r n rank"], Float[np.ndarray, "rank s k"]]:
        """A core and what is left over, at the lowest rank that scores as well as any."""
        r, n, s = self.rates.shape
        scale = np.sqrt(self.rates[:, :, :1] + self.shift).reshape(-1, 1)

        def factorise(functions: np.ndarray, forms: Forms) -> tuple[np.ndarray, np.ndarray]:
            importance = self.importance[: functions.shape[-1]]
            functions = functions @ ritz(forms.of(functions), self.shift)[1] * importance
            matrix = scale * functions.reshape(*functions.shape[:-2], r * n, -1)
            left, singular, right = np.linalg.svd(matrix, full_matrices=False)
            return left[..., :most] / scale, (singular[..., None] * right)[..., :most, :]

        left, right = factorise(by_fold, self.complements)
        scores = [
            self._score((left[..., :rank] @ right[:, :rank]).reshape(len(left), r * n * s, -1))
            for rank in range(1, left.shape[-1] + 1)
        ]
        best = max(scores, key=lambda score: score.value)
        rank = 1 + [best.beats(score, NEGLIGIBLE, ERRORS_TO_GROW) for score in scores].index(False)
        left, right = factorise(functions, self.total)
        return left[:, :rank].reshape(r, n, rank), right[:rank].reshape(rank, s, -1)
