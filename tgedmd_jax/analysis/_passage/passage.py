"""Committors and mean first-passage times: the generator's boundary-value problems."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._fit.estimate import Estimate
from ..._fit.model import Model, evaluate
from ..._samples.samples import Samples
from ..._tensor.arrays import to_host
from ..._util.checks import explain_linalg_errors
from ..._util.warning import emit_warnings
from .._arguments import checked_model, require_generator, validate_problem
from .._rows import map_trajectories, pieces, values_on
from .sets import level_function
from .weak_form import Solution, solve

_OVERFITTED = 1.5  # The Dirichlet energy on held-out samples, over that on the others.
_STRAY = 0.02  # The share of the weight on which a solution may leave its range by a tenth.
_MISSED = 0.25

Level = Callable[[jax.Array], Any]


class Committor(eqx.Module):
    """q(x), the probability of reaching the target before the source. Call it on any points.

    Attributes:
        flux: transitions from source to target per unit time at equilibrium, ½ E[∇qᵀa∇q].

    Example:
        >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
        >>> basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-4))
        >>> q = tg.analysis.committor(model, samples, lambda x: x[0] + 0.8, lambda x: 0.8 - x[0])
        >>> round(q.flux, 3)
        0.029
    """

    flux: float = eqx.field(static=True)
    _functions: Model
    _coefficients: Float[jax.Array, "k 1"]

    def __call__(self, x: Any) -> Any:
        """The committor at any points.

        Args:
            x: as for `Model.features`.

        Returns:
            Probabilities (m,); one for one state, and a list of arrays for a list.
        """
        rows = evaluate(self._functions, x, to_host(self._coefficients))
        return map_trajectories(lambda q: jnp.clip(q[..., 0], 0, 1), rows)

    def __repr__(self) -> str:
        return f"Committor(flux={self.flux:.4g})"


class PassageTime(eqx.Module):
    """τ(x), the mean time until the target is first reached. Call it on any points.

    Attributes:
        mean: the mean of τ over the equilibrium in the source.

    Example:
        >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
        >>> basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-4))
        >>> tau = tg.analysis.passage_time(model, samples, lambda x: 0.8 - x[0])
        >>> print(tau(np.array([-1.0, 1.0])).round())
        [17.  0.]
    """

    mean: float = eqx.field(static=True)
    _functions: Model
    _coefficients: Float[jax.Array, "k 1"]

    def __call__(self, x: Any) -> Any:
        """The mean first-passage time from any points.

        Args:
            x: as for `Model.features`.

        Returns:
            Times (m,) in the model's unit; one for one state, and a list of arrays for a list.
        """
        rows = evaluate(self._functions, x, to_host(self._coefficients))
        return map_trajectories(lambda tau: jnp.maximum(tau[..., 0], 0), rows)

    def __repr__(self) -> str:
        return f"PassageTime(mean={self.mean:.4g})"


@explain_linalg_errors
def committor(model: Model | Estimate, samples: Samples, source: Level, target: Level) -> Committor:
    """Solve Lq = 0 with q = 0 on `source` and q = 1 on `target`, by Galerkin's method.

    The trial functions are the 200 slowest features, times ramps that vanish on the sets. A set is
    a JAX function of one state that is negative inside it and passes through zero at its edge, such
    as `lambda x: x[0] + 1` for x[0] < −1, or `States.core(i)`. `jnp.maximum` of two gives their
    intersection, and `jnp.minimum` their union.

    Args:
        model: from any solver, or an `Estimate`. One from `Sweeps` serves only for sets inside
            metastable states.
        samples: those that the model was fitted on. Some must lie in each set, and many between.
        source: the set where q = 0.
        target: the set where q = 1.

    Returns:
        The `Committor`, a function of points, with the `flux` from source to target.

    Warns:
        FitWarning: if the solution is overfitted or unresolved, or strays far outside [0, 1].

    Example:
        >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
        >>> basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-4))
        >>> q = tg.analysis.committor(model, samples, lambda x: x[0] + 0.8, lambda x: 0.8 - x[0])
        >>> print(q(np.array([-1.0, 0.0, 1.0])).round(2))
        [0.  0.5 1. ]
    """
    model = checked_model(model, "The reactive flux across its barrier is not known.")
    require_generator(model, "`committor`")
    validate_problem(model, samples)
    sets = {"source": source, "target": target}
    q = solve(model, samples, {name: level_function(name, sets[name], model.dim) for name in sets})
    stray = sum(weights @ (np.abs(u - 0.5) > 0.6) for _, weights, u in _on_samples(q, samples))
    emit_warnings(_diagnostics(q, stray))
    return Committor(q.energy, q.functions, jnp.asarray(q.coefficients[:, None]))


@explain_linalg_errors
def passage_time(
    model: Model | Estimate, samples: Samples, target: Level, *, source: Level | None = None
) -> PassageTime:
    """Solve Lτ = −1 with τ = 0 on `target`, by Galerkin's method, as `committor` does.

    Args:
        model: from any solver, or an `Estimate`.
        samples: those that the model was fitted on.
        target: the set to be reached, given as for `committor`.
        source: the set over which the result's `mean` is taken. By default all but the target.

    Returns:
        The `PassageTime`, a function of points, with its equilibrium `mean` over the source.

    Warns:
        FitWarning: if the solution is overfitted or unresolved, or often clearly negative.

    Example:
        >>> x = np.linspace(-2, 2, 501)  # Weighted to be the equilibrium of a double well.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-4 * (x**2 - 1) ** 2)
        >>> basis = tg.TensorBasis([tg.Gaussians(np.linspace(-1.5, 1.5, 10), 0.35, constant=True)])
        >>> model = tg.fit(basis, samples, tg.GlobalSVD(tol=1e-4))
        >>> left, right = (lambda x: x[0] + 0.8), (lambda x: 0.8 - x[0])
        >>> round(tg.analysis.passage_time(model, samples, right, source=left).mean)
        17
    """
    model = checked_model(model, "A passage time across its barrier is not known.")
    require_generator(model, "`passage_time`")
    validate_problem(model, samples)
    start = None if source is None else level_function("source", source, model.dim)
    end = level_function("target", target, model.dim)
    tau = solve(model, samples, {"target": end})
    total = weight = stray = 0.0
    for piece, weights, u in _on_samples(tau, samples):
        if start is None:
            chosen = values_on("target", end, piece)[:, 0] > 0
        else:
            chosen = values_on("source", start, piece)[:, 0] <= 0
        total, weight = total + (weights * chosen) @ u.clip(0), weight + weights @ chosen
        stray += weights @ (u < -0.1 * tau.energy)  # The energy of τ is also its mean.
    if weight == 0:
        raise ValueError("No sample lies in `source`, where it is negative. Enlarge the set.")
    emit_warnings(_diagnostics(tau, stray))
    return PassageTime(float(total / weight), tau.functions, jnp.asarray(tau.coefficients[:, None]))


def _on_samples(solution: Solution, samples: Samples) -> Iterator[Any]:
    for piece, weights in pieces(samples):
        rows = evaluate(solution.functions, piece, solution.coefficients[:, None])
        yield piece, weights, np.asarray(rows)[:, 0]


def _diagnostics(solution: Solution, stray: float) -> Iterator[str]:
    if not solution.excess <= _OVERFITTED:
        yield (
            f"On held-out samples the solution is {solution.excess:.3g} times as steep, so it "
            "steps between samples and makes transitions too rare. Add samples between the sets, "
            "lower the model's rank, or put the sets' edges where there are more samples."
        )
    elif solution.missed > _MISSED:
        yield (
            f"The features miss {solution.missed:.0%} of the solution's steepness, and the drift "
            "acts only on what they hold. Fit a richer basis with `tg.GlobalSVD`, or pass "
            "`reversible=True` to `fit` if the system is reversible."
        )
    elif stray > _STRAY:
        yield (
            f"The solution lies well outside its possible range on {stray:.0%} of the samples, so "
            "the features do not resolve it. Fit a richer basis on more samples, or pass sets that "
            "lie inside metastable states."
        )
