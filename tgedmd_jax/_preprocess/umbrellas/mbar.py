"""The MBAR equations (Shirts and Chodera, J. Chem. Phys. 129, 124105), over chunks of rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Energies = Callable[[], Iterable[Float[np.ndarray, "b K"]]]  # Each window's bias, over kT.
Windows = Float[np.ndarray, "K"]

_MOST_STEPS = 300


class Solution(NamedTuple):
    """Free energies f, and at those the sums over all rows that Newton's method needs.

    Attributes:
        objective: the convex function that f minimises.
        totals, shared: Σ p and Σ ppᵀ, where p_k is the chance that window k drew a row.
    """

    free_energies: Windows
    objective: float
    totals: Windows
    shared: Float[np.ndarray, "K K"]

    def response(self, excess: Float[np.ndarray, "K ..."]) -> Float[np.ndarray, "K ..."]:
        """The change in f that takes `excess` off the totals, to first order."""
        hessian = np.diag(self.totals * (1 + 1e-10) + 1e-10) - self.shared
        # The constant added to all entries fixes the mean of f, which the equations leave free.
        factors = scipy.linalg.lu_factor(hessian + self.totals.mean() / len(hessian))
        return -scipy.linalg.lu_solve(factors, excess)


def window_shares(
    energies: Energies, counts: Windows, free_energies: Windows
) -> Iterator[tuple[Float[np.ndarray, "b"], Float[np.ndarray, "b K"]]]:
    """For each chunk, the log-weights −log Σ_k N_k·exp(f_k − u_k), and each window's share p."""
    for chunk in energies():
        logs = np.log(counts) + free_energies - chunk
        top = logs.max(axis=1, keepdims=True)
        terms = np.exp((logs - top).clip(-300))  # Products of smaller ones are slow.
        total = terms.sum(axis=1, keepdims=True)
        yield -(top + np.log(total))[:, 0], terms / total


def solve_mbar(energies: Energies, counts: Windows, start: Windows) -> Solution:
    """Newton's method, with self-consistent iteration wherever its step does not descend."""

    def evaluate(f: Windows) -> Solution:
        objective, totals, shared = -float(counts @ f), np.zeros(len(f)), np.zeros((len(f),) * 2)
        for log_weights, shares in window_shares(energies, counts, f):
            objective -= float(log_weights.sum())
            totals += shares.sum(axis=0)
            shared += shares.T @ shares
        return Solution(f, objective, totals, shared)

    now, reach = evaluate(start), 10.0
    for _ in range(_MOST_STEPS):
        step = now.response(now.totals - counts)
        if abs(step @ (now.totals - counts)) < 1e-8:
            return now
        trial = evaluate(now.free_energies + step * min(1, reach / np.abs(step).max()))
        if trial.objective <= now.objective + 1e-13 * abs(now.objective):
            now, reach = trial, 2 * reach
        else:
            now = evaluate(now.free_energies - np.log(now.totals / counts))
            reach = min(reach, np.abs(step).max()) / 4
    raise ValueError(
        "The windows' free energies do not converge. Check that `centers`, `force_constants` and "
        "`kT` are in the units of the restrained coordinates."
    )
