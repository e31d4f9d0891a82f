"""The noise a(x) of the SDE, from the increments of its trajectories."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float

from ..._samples.clock import read_clock
from ..._samples.jumps import check_jumps
from ..._samples.samples import Samples
from ..._tensor.arrays import is_traced, threads_for
from ..._util.checks import explain_linalg_errors, require_memory
from ..._util.warning import emit_warnings
from .field import fit_covariance_field
from .increments import FEWEST_INCREMENTS, read_increments, spacing_diagnostics

_ENOUGH = 0.1  # The finest spacing that has this share of the steps is used.
_UNRESOLVED_RATE = 3.0  # Per frame. A faster relaxation looks no different.
_UNEVEN = 0.3  # The spread, over the states, of the logarithm of the correction for the spacing.
_REDUNDANT = 1e-8  # The share of a coordinate's noise that the others do not explain.


@explain_linalg_errors
def estimate_covariance(
    x: Any,
    dt: float | None = None,
    *,
    periodic: Any = None,
    times: Any = None,
    names: Sequence[str] | None = None,
    key: jax.Array | None = None,
) -> Float[np.ndarray, "d d"] | Callable[[jax.Array], Float[jax.Array, "d d"]]:
    """Learn the covariance a = σσᵀ of dX = b dt + σ dW from trajectories.

    a(x) is the limit of Cov[X_h − X_0 | X_0 = x] / h as h → 0. The increments over one, two and
    three frames are extrapolated to that limit. A small network learns how a depends on the state,
    and is kept only if it beats a constant on blocks of the frames that it has not seen. Neither a
    bias nor a start far from equilibrium changes a, so such runs serve as they are.

    Args:
        x: a trajectory (m, d), a list of them, or `Samples`, of which the states, periods, times,
            names and rows of zero weight count.
        dt: the time between frames, in the unit wanted. By default it comes from `times`; where
            spacings differ, the finest common one is used.
        periodic, times, names: as `Samples` takes them.
        key: for the network's start and batches. By default a fixed one.

    Returns:
        What `Samples` takes as `covariance`: a matrix (d, d) if a is constant, or else a JAX
        function of one state. It is positive semi-definite, and gives timescales in the unit of dt.

    Warns:
        FitWarning: if the frames are too far apart to tell a, or so close that the motion is
            ballistic. The message suggests a spacing.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = np.cumsum(rng.normal(0, (3 * 0.01) ** 0.5, 900))  # a = 3, and dt = 0.01
        >>> covariance = tg.analysis.estimate_covariance(x, 0.01)
        >>> covariance.round()
        array([[3.]])
        >>> samples = tg.Samples(x, covariance=covariance)
    """
    samples = _as_samples(x, periodic, times, names)
    if dt is None and samples.times is None:
        raise ValueError("The time between frames is unknown. Pass `dt`, or `times`.")
    require_memory(8 * samples.dim**2, "The covariance", "Pass fewer coordinates.")
    clock = read_clock(samples.trajectories, samples.times)
    check_jumps(samples)
    common = np.array(clock.shares) >= min(_ENOUGH, max(clock.shares))
    spacing, unit = clock.spacings[int(common.argmax())], clock.unit(dt)
    increments = read_increments(samples, clock, spacing)
    if len(increments.x) < FEWEST_INCREMENTS:
        raise ValueError(
            f"Only {len(increments.x)} frames are followed by three more, too few to estimate the "
            f"noise. Pass trajectories with at least {FEWEST_INCREMENTS} such frames in all."
        )

    with threads_for(samples.dim):
        columns, loadings = _independent_columns(increments.moves[0])
        root, moves = loadings[columns], increments.moves
        solved = (scipy.linalg.solve_triangular(root, z[:, columns].T, lower=True) for z in moves)
        white = np.stack([each.T / np.sqrt(k) for k, each in enumerate(solved, 1)])
        loadings = loadings / np.sqrt(spacing * unit)
        field, spread = fit_covariance_field(increments, white, loadings, samples.periods, key)
        factor = loadings @ _limit_of_no_spacing(white[1].T @ white[1] / white.shape[1])
    too_far = np.isin(np.arange(samples.dim), columns[spread > _UNEVEN])
    emit_warnings(spacing_diagnostics(samples, clock, spacing, unit, increments, too_far))
    return factor @ factor.T if field is None else field


def _as_samples(x: Any, periodic: Any, times: Any, names: Sequence[str] | None) -> Samples:
    if is_traced(x):
        raise TypeError("The noise is estimated from the values in `x`. Do it outside `jit`.")
    if not isinstance(x, Samples):
        return Samples(x, sigma=1.0, periodic=periodic, times=times, names=names)
    if not (periodic is None and times is None and names is None):
        raise ValueError(
            "`x` is a `Samples`. Give `periodic`, `times` and `names` to that instead."
        )
    return x


def _independent_columns(
    moves: Float[np.ndarray, "b d"],
) -> tuple[np.ndarray, Float[np.ndarray, "d r"]]:
    """Coordinates whose moves fix all others, and a Cholesky factor that is triangular in those."""
    moments = moves.T @ moves / len(moves)
    scale = np.sqrt(moments.diagonal())
    if not scale.any():
        raise ValueError("`x` never changes, so it has no noise. Pass trajectories.")
    divisor = np.where(scale > 0, scale, 1)
    correlation = moments / np.outer(divisor, divisor)
    pivoted = scipy.linalg.get_lapack_funcs("pstrf", (correlation,))
    factor, order, rank, _ = pivoted(correlation, tol=_REDUNDANT, lower=True)  # pyright: ignore[reportCallIssue]
    return order[:rank] - 1, scale[:, None] * np.tril(factor)[np.argsort(order), :rank]


def _limit_of_no_spacing(ratio: Float[np.ndarray, "r r"]) -> Float[np.ndarray, "r r"]:
    """A root of a, given the moves' second moments per frame: I over one frame, `ratio` over two.

    A direction that relaxes at the rate λ per frame shows (1 − e^(−λ))/λ of its a over one frame,
    and (1 + e^(−λ))/2 times that over two.
    """
    values, directions = np.linalg.eigh(ratio)
    rates = -np.log((2 * values - 1).clip(np.exp(-_UNRESOLVED_RATE)))
    return directions / np.sqrt(scipy.special.exprel(-rates))
