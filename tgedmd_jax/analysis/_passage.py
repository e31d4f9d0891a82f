"""Committors and mean first-passage times: the generator's boundary-value problems."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._data.pure import Pure
from .._data.samples import Samples
from .._fitting.doubts import raise_doubts
from .._fitting.galerkin import project
from .._fitting.model import Model, combined_cores, evaluate
from .._tensor.arrays import epsilon, small, threads_for
from ._arguments import checked_problem
from ._rows import each, pieces, values_on
from ._sets import layer_widths, level_function
from ._subspace import slow_subspace, splits_pair
from ._trial_space import CONSTANT, LIFT, N_WIDTHS, extended

_MOST_FEATURES = 200  # The slowest ones. The solutions are smooth, so faster ones add only noise.
_STRAY = 0.02  # The share of the weight on which a solution may leave its range by a tenth.

Level = Callable[[jax.Array], Any]


class Committor(eqx.Module):
    """q(x), the probability of reaching the target before the source. Call it on any points.

    Attributes:
        flux: transitions from source to target per unit time at equilibrium, ½ E[∇qᵀa∇q].
    """

    flux: float = eqx.field(static=True)
    _functions: Model
    _coefficients: Float[jax.Array, "k 1"]

    def __call__(self, x: Any) -> Any:
        rows = evaluate(self._functions, x, small(self._coefficients))
        return each(lambda q: jnp.clip(q[..., 0], 0, 1), rows)

    def __repr__(self) -> str:
        return f"Committor(flux={self.flux:.4g})"


class PassageTime(eqx.Module):
    """τ(x), the mean time until the target is first reached. Call it on any points.

    Attributes:
        mean: the mean of τ over the equilibrium in the source.
    """

    mean: float = eqx.field(static=True)
    _functions: Model
    _coefficients: Float[jax.Array, "k 1"]

    def __call__(self, x: Any) -> Any:
        rows = evaluate(self._functions, x, small(self._coefficients))
        return each(lambda tau: jnp.maximum(tau[..., 0], 0), rows)

    def __repr__(self) -> str:
        return f"PassageTime(mean={self.mean:.4g})"


def committor(model: Model, samples: Samples, source: Level, target: Level) -> Committor:
    """Solve Lq = 0 with q = 0 on `source` and q = 1 on `target`, by Galerkin's method.

    A set is a function of one state that is negative inside it and passes through zero at its
    edge, such as `lambda x: x[0] + 1` for x[0] < −1, or `States.core(i)`.

    Warns:
        FitWarning: if the solution strays far outside [0, 1].
    """
    forms = _weak_form(model, samples, {"source": source, "target": target})
    q = forms.solve(-forms.generator[:, LIFT])
    q[LIFT] = 1
    stray = sum(w @ (np.abs(u - 0.5) > 0.6) for _, w, u in _solution(forms.functions, q, samples))
    raise_doubts(_doubts(stray))
    return Committor(float(-q @ forms.generator @ q), forms.functions, jnp.asarray(q[:, None]))


def passage_time(
    model: Model, samples: Samples, target: Level, *, source: Level | None = None
) -> PassageTime:
    """Solve Lτ = −1 with τ = 0 on `target`, by Galerkin's method.

    Sets are given as for `committor`. The result's `mean` is taken over `source`, by default over
    everything outside the target.

    Warns:
        FitWarning: if the solution is clearly negative on many samples.
    """
    checked_problem(model, samples, symmetric=True)
    start = None if source is None else level_function("source", source, model.dim)
    forms = _weak_form(model, samples, {"target": target})
    tau = forms.solve(-forms.mass[:, CONSTANT])
    typical = tau @ forms.mass[:, CONSTANT]
    total = weight = stray = 0.0
    for piece, weights, u in _solution(forms.functions, tau, samples):
        if start is None:
            chosen = values_on("target", forms.levels[0], piece)[:, 0] > 0
        else:
            chosen = values_on("source", start, piece)[:, 0] <= 0
        total, weight = total + (weights * chosen) @ u.clip(0), weight + weights @ chosen
        stray += weights @ (u < -0.1 * typical)
    if weight == 0:
        raise ValueError("No sample lies in `source`, where it is negative. Enlarge the set.")
    raise_doubts(_doubts(stray))
    return PassageTime(float(total / weight), forms.functions, jnp.asarray(tau[:, None]))


class _WeakForm(NamedTuple):
    functions: Model  # Only its features mean anything.
    levels: list[Pure]
    trial: slice  # The functions that vanish on the sets.
    mass: Float[np.ndarray, "k k"]
    generator: Float[np.ndarray, "k k"]

    def solve(self, load: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
        """The u among the trial functions with ⟨v, Lu⟩ = load(v) for each of them."""
        mass, generator = (matrix[self.trial, self.trial] for matrix in self[3:])
        with threads_for(len(mass)):
            # Features that live inside a set are all but zero now, and ramps nearly coincide.
            norms, directions = np.linalg.eigh(mass)
            seen = norms > max(10 * epsilon(), 1e-11) * norms[-1]
            white = directions[:, seen] / np.sqrt(norms[seen])
            solved = np.linalg.solve(white.T @ generator @ white, white.T @ load[self.trial])
        coefficients = np.zeros(len(load))
        coefficients[self.trial] = white @ solved
        return coefficients


def _weak_form(model: Model, samples: Samples, sets: dict[str, Level]) -> _WeakForm:
    """⟨v, Lu⟩ as the Dirichlet form plus the antisymmetric part of the model's matrix.

    That takes no second derivative of a ramp, whose sample mean would be mostly noise.
    """
    problem = checked_problem(model, samples, symmetric=True)
    levels = {name: level_function(name, level, model.dim) for name, level in sets.items()}
    n = min(model.ranks[-1], _MOST_FEATURES)
    vectors, form = slow_subspace(model, n + splits_pair(model, n))
    widths = layer_widths(levels, samples, n, N_WIDTHS)
    functions, trial = extended(model, problem.basis, vectors[:, 1:], [*levels.values()], widths)
    problem = checked_problem(functions, samples, symmetric=True)
    moments = project(problem, combined_cores(functions, None))
    mass, generator = np.array(moments.mass, float), np.array(moments.stiffness, float)
    if not model.reversible:
        # Centred, because a current carries a constant nowhere.
        overlaps = mass[trial.stop :] - np.outer(mass[trial.stop :, CONSTANT], mass[CONSTANT])
        generator += overlaps.T @ (form - form.T)[1:, 1:] @ overlaps / 2
    return _WeakForm(functions, [*levels.values()], trial, mass, generator)


def _solution(functions: Model, coefficients: np.ndarray, samples: Samples) -> Iterator[Any]:
    for piece, weights in pieces(samples):
        yield piece, weights, np.asarray(evaluate(functions, piece, coefficients[:, None]))[:, 0]


def _doubts(stray: float) -> Iterator[str]:
    if stray > _STRAY:
        yield (
            f"The solution lies well outside its possible range on {stray:.0%} of the samples, so "
            "the features do not resolve it. Fit a richer basis on more samples, or pass sets that "
            "lie inside metastable states."
        )
