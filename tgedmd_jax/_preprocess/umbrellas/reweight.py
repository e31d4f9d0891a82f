"""Weights that undo the harmonic restraints of umbrella windows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..._samples.columns import gather_rows
from ..._samples.fields import weight_column, with_weights
from ..._samples.samples import Samples
from ..._tensor.arrays import threads_for
from ..._util.checks import explain_linalg_errors
from ..._util.warning import emit_warnings
from ..._validation import blocks
from ..features import embed_periodic
from ..weights import require_unweighted
from .mbar import Solution, solve_mbar, window_shares
from .misfit import CONVENTIONS, misfit_warnings, period_warnings
from .restraints import Restraints, read_restraints

_CHUNK_ENTRIES = 2**19
_FIRST_ROWS = 100  # Of each window, for a first solution.
_NO_OVERLAP, _POOR_OVERLAP = 0.5, 5.0  # In frames that two windows share.


@explain_linalg_errors
def reweight_umbrellas(
    samples: Samples,
    centers: Any,
    force_constants: Any,
    *,
    kT: float,
    restrained: Any = None,
    periodic: Any = None,
    names: Sequence[str] | None = None,
) -> Samples:
    """Weight the frames of umbrella windows so that together they sample the unbiased equilibrium.

    Window k has the bias u_k = ½·Σ_j k_kj·(s_j − c_kj)² / kT, as in Grossfield's WHAM. A frame gets
    the MBAR weight 1 / Σ_k N_k·exp(f_k − u_k) (Shirts and Chodera, J. Chem. Phys. 129, 124105).

    Args:
        samples: a trajectory for each window, in equilibrium under its restraint. They have no
            weights, or only zeros that mask rows.
        centers: c, of shape (K,) for K windows, or (K, q) for q restrained variables.
        force_constants: k, a scalar or shaped like `centers`; (q,) gives all windows the same.
            Double those of programs that leave out the ½, such as AMBER. For s in degrees,
            multiply those of GROMACS and AMBER by (π/180)². Divide those of Colvars by the
            squared width.
        kT: in the energy unit of the force constants.
        restrained: the indices or names of the restrained coordinates; by default the first q. If
            the variables s are no coordinates, their values: an array (m_k, q) for each window.
        periodic: which restrained variables are periodic, as `Samples` takes it. By default
            coordinates keep the periods that they have in `samples`.
        names: a name for each window, for messages.

    Returns:
        The same samples with weights, whose uncertainty enters `timescale_intervals`.

    Raises:
        ValueError: if the windows fall into groups that do not overlap.

    Warns:
        FitWarning: if windows barely overlap, or their frames do not fit their restraints.

    Example:
        >>> centers = np.linspace(-4, 4, 9)  # On V = x²/2, where the variance is 1.
        >>> rng = np.random.default_rng(0)
        >>> windows = [rng.normal(0.8 * center, 0.2**0.5, 2000) for center in centers]
        >>> samples = tg.Samples(windows, covariance=2.0)
        >>> samples = tg.analysis.reweight_umbrellas(samples, centers, 4.0, kT=1.0)
        >>> round(float(np.mean(samples.weights * samples.x[:, 0] ** 2)), 1)
        1.0
    """
    require_unweighted(samples, "The windows' weights come from their restraints alone")
    restraints = read_restraints(samples, centers, force_constants, kT, restrained, periodic, names)
    emit_warnings(period_warnings(restraints))
    given = weight_column(samples)
    rows = np.arange(len(samples)) if given is None else np.flatnonzero(np.concatenate(given))
    window = np.repeat(np.arange(len(samples.lengths)), samples.lengths)[rows]
    counts = np.bincount(window, minlength=len(samples.lengths))
    if not counts.all():
        raise ValueError(
            f"There are no frames in {restraints.names[counts.argmin()]}. Leave it out."
        )
    size = max(64, _CHUNK_ENTRIES // restraints.centers.size)

    def energies(rows: np.ndarray = rows) -> Iterator[np.ndarray]:
        return (restraints.energies(rows[at : at + size]) for at in range(0, len(rows), size))

    with threads_for(len(counts)):
        since = np.arange(len(rows)) - np.searchsorted(window, window)
        few = since % -(-counts // _FIRST_ROWS)[window] == 0
        first = solve_mbar(lambda: energies(rows[few]), np.bincount(window[few]), 0.0 * counts)
        solution = solve_mbar(energies, counts, first.free_energies)
        if gap := _gap(solution, restraints, _NO_OVERLAP):
            raise ValueError(
                f"The windows do not overlap: {gap}. So nothing tells how they share the weight. "
                "Add windows between them, and check the centres, their unit and `periodic`. "
                + CONVENTIONS
            )

        def shares() -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
            for k, found in enumerate(window_shares(energies, counts, solution.free_energies)):
                yield slice(k * size, (k + 1) * size), *found

        block, multipliers = _block_multipliers(samples, rows, counts)
        excess, moments = np.zeros((len(counts), blocks.N_REPLICATES)), 0.0
        for at, _, chunk in shares():
            excess += chunk.T @ multipliers[block[at]]
            moments += restraints.moments(rows[at], window[at], chunk)
        shifts = solution.response(excess)
        log_weights = np.full(len(samples), -np.inf)
        errors = np.zeros((len(samples), blocks.N_REPLICATES), np.float32)
        for at, logs, chunk in shares():
            log_weights[rows[at]], errors[rows[at]] = logs, multipliers[block[at]] - chunk @ shifts
    emit_warnings(_overlap_warnings(solution, restraints))
    own_rows = np.split(rows, np.cumsum(counts)[:-1])
    emit_warnings(misfit_warnings(restraints, moments / counts[:, None], own_rows))
    return with_weights(samples, log_weights, errors)


def _block_multipliers(
    samples: Samples, rows: Int[np.ndarray, "n"], counts: Int[np.ndarray, "K"]
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "blocks replicates"]]:
    """Each row's block, and how much more often each replicate counts that block.

    A window's size is no matter of chance, so each window is resampled by itself.
    """
    rng, owners, multipliers = np.random.default_rng(0), [], []
    for own in np.split(rows, np.cumsum(counts)[:-1]):
        x = gather_rows(samples.trajectories, own[:: -(-len(own) // 2048)])
        x = embed_periodic(x, samples.periods)
        independent = blocks.independent_count(x - x.mean(axis=0)) if len(x) > 1 else 1
        count = min(blocks.block_count(independent), blocks.N_REPLICATES, len(own))
        block = blocks.even_blocks(len(own), count)
        owners.append(sum(map(len, multipliers)) + block)
        multipliers.append(blocks.block_multipliers(block, rng))
    return np.concatenate(owners), np.vstack(multipliers)


def _gap(solution: Solution, restraints: Restraints, least: float) -> str | None:
    """The groups of windows that share fewer frames than `least`, and where they come closest."""
    n_groups, group = scipy.sparse.csgraph.connected_components(solution.shared >= least)
    if n_groups == 1:
        return None
    names, distances, gaps = restraints.names, restraints.distances(), {}
    for label in range(n_groups):
        across = np.where((group == label)[:, None] & (group != label), distances, np.inf)
        i, j = sorted(np.unravel_index(across.argmin(), across.shape))
        gaps[f"between {names[i]} and {names[j]}"] = None
    listed = ", ".join(list(gaps)[:8]) + (", and more" if len(gaps) > 8 else "")
    return f"they fall into {n_groups} groups, with a gap {listed}"


def _overlap_warnings(solution: Solution, restraints: Restraints) -> Iterator[str]:
    if gap := _gap(solution, restraints, _POOR_OVERLAP):
        yield (
            f"Some windows share only a few frames: {gap}. The weights, and their intervals, are "
            "unreliable. Add windows there, or run those for longer."
        )
