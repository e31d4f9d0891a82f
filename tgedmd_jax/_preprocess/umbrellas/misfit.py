"""Signs that the frames of umbrella windows did not come from the restraints that were stated."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._validation.blocks import independent_count
from .restraints import Restraints

CONVENTIONS = (
    "The bias must be ½·k·(s − centre)², with k and the centre in the unit of s, as for PLUMED. "
    "The force constants of AMBER and CHARMM must be doubled. GROMACS and AMBER have centres in "
    "degrees but k per rad², so multiply k by (π/180)² if s is in degrees. Colvars divides its "
    "forceConstant by the width squared."
)
_TYPICAL_MISFIT = 1.35  # Of the median window's variance.
_LEAST_MISFIT = 0.2  # Of one window's log variance, and of its mean in standard deviations.
_STANDARD_ERRORS = 4.5
_MOST_ROWS, _MOST_NAMED = 2048, 12


def period_warnings(restraints: Restraints) -> Iterator[str]:
    """Centres that go round a circle which the restrained variable does not have."""
    for centers, period in zip(restraints.centers.T, restraints.periods, strict=True):
        distinct = np.unique(centers)
        span = float(np.ptp(distinct))
        if period and span > 2 * period:
            yield (
                f"The centres span {span:.4g}, but their variable has the period {period:.4g}. If "
                "they are in degrees, give the variable the period 360 in `periodic`, or convert "
                "them to radians if the variable is in radians."
            )
        if period or len(distinct) < 6:
            continue
        for turn in (math.tau, 360.0):
            closed = np.array([span, span + np.median(np.diff(distinct))])
            starts = np.abs(distinct[0] + np.array([0, turn / 2])).min() < turn / 6
            if starts and np.abs(closed / turn - 1).min() < 1.5e-3:
                yield (
                    f"The centres fill a turn of {turn:.4g}, but their variable is not treated as "
                    f"periodic. If it is an angle, give it that period in `periodic`."
                )


def misfit_warnings(
    restraints: Restraints,
    moments: Float[np.ndarray, "2 2 K q"],
    rows: Sequence[Int[np.ndarray, "_"]],
) -> Iterator[str]:
    """Compare each window's own mean and variance with those that all windows predict for it.

    `moments` are the means of what `Restraints.moments` sums, and `rows` those of each window.
    """
    own, implied = moments[:, 1] - moments[:, 0] ** 2
    held = (restraints.stiffness > 0) & (implied > 0) & (own > 0)
    ratios = np.divide(own, implied, out=np.ones_like(own), where=held)
    typical = [
        np.median(each[mask]) for each, mask in zip(ratios.T, held.T, strict=True) if any(mask)
    ]
    ratio = max(typical, key=lambda each: abs(math.log(each)), default=1.0)
    if not 1 / _TYPICAL_MISFIT < ratio < _TYPICAL_MISFIT:
        yield (
            f"The windows' variances are {ratio:.2g} times what their restraints imply, so the "
            f"weights are wrong. Check `kT` and the units (degrees or radians). {CONVENTIONS}"
        )
        return

    shifts = held * (moments[0, 0] - moments[1, 0]) / np.sqrt(np.where(held, implied, 1))
    sizes = np.abs([shifts, np.log(ratios)])
    for k in np.flatnonzero((sizes > _LEAST_MISFIT).any(axis=(0, 2))).tolist():
        sizes[:, k] *= sizes[:, k] > _STANDARD_ERRORS * _errors(restraints, k, rows[k])
    # A wrong window spoils the prediction for its neighbours too, though by less.
    worst = sizes.max(axis=(0, 2))
    wrong = np.flatnonzero(worst > max(_LEAST_MISFIT, worst.max() / 2))
    if len(wrong):
        found = []
        for k in wrong[:_MOST_NAMED]:
            is_variance, j = np.unravel_index(sizes[:, k].argmax(), sizes[:, k].shape)
            found.append(
                f"{restraints.names[k]} has {ratios[k, j]:.2g} times the variance"
                if is_variance
                else f"{restraints.names[k]} is off by {shifts[k, j]:.2g} standard deviations"
            )
        yield (
            f"{len(wrong)} window(s) do not fit their restraints, so the weights are wrong: "
            f"{'; '.join(found)}{'; and more' * (len(wrong) > _MOST_NAMED)}. Check the centres and "
            "force constants of these windows and their neighbours, and that they are in "
            f"equilibrium. {CONVENTIONS}"
        )


def _errors(
    restraints: Restraints, window: int, rows: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "2 q"]:
    """The standard errors of a window's mean, in standard deviations, and of its log variance."""
    own = restraints._replace(centers=restraints.centers[window : window + 1])
    moves = own.displacements(rows[:: -(-len(rows) // _MOST_ROWS)])[:, 0]
    moves = (moves - moves.mean(axis=0)) / moves.std(axis=0).clip(min=1e-30)
    squares = moves**2 - (moves**2).mean(axis=0)
    count = independent_count(np.hstack([moves, squares]))
    # Few frames understate the fourth moment, so it is taken to be at least a Gaussian's.
    variances = [np.ones(moves.shape[1]), squares.var(axis=0).clip(min=2)]
    return np.sqrt(np.array(variances) / max(count - 1, 1e-6))
