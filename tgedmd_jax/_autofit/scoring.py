"""Judging candidate functions on the held-out fold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .functions import Functions
from .working_set import N_BLOCKS, N_FOLDS, WorkingSet

_GAIN = 0.004  # In log t, for each timescale: the least that is worth a further layer.
OVERFITTED = 0.15  # Optimism, in log t, that the approximation's own shortfall no longer offsets.
_GROSS = 5.0
_FEWEST_ON_STEP = 4
_EVEN_COUNT = 100  # With so many on a step, overfitting and the held-out fold's luck are alike.
_PARAMETERS = 4.0  # Of a step: its place, its width and its direction.


def effective_count(shares: Float[np.ndarray, "m *k"]) -> Float[np.ndarray, "*k"]:
    """Kish's (Σs)²/Σs²."""
    shares = shares / np.abs(shares).max(axis=0).clip(1e-300)
    return shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0).clip(1e-300)


def jumps(
    values: Float[np.ndarray, "m"], weights: Float[np.ndarray, "m"]
) -> tuple[np.ndarray, np.ndarray]:
    """A function's sorted values, and each jump's share in its variance."""
    order = np.argsort(values)
    values, weights = values[order], weights[order] / weights.sum()
    return values, -np.diff(values) * np.cumsum(weights * (values - weights @ values))[:-1]


def step_levels(
    values: Float[np.ndarray, "m"], weights: Float[np.ndarray, "m"], shares: Float[np.ndarray, "k"]
) -> Float[np.ndarray, "k"]:
    """The values below which a function's jumps make up these shares of its variance."""
    levels, parts = jumps(values, weights)
    return np.interp(shares, np.r_[0, np.cumsum(parts)] / parts.sum(), levels)


def count_samples_on_steps(space: WorkingSet, slow: Functions, n: int) -> Float[np.ndarray, "n"]:
    """How many samples each rate rests on. It is the least of three counts.

    That of the samples with its energy is misled where a function is flat at all of them, or where
    they all belong to one slow crossing. That of the samples over which it rises is misled by those
    of no weight.
    """
    used, energies = space.weights > 0, space.weights[:, None] * slow.energies[:, :n]
    rises = [effective_count(jumps(f, space.weights[used])[1]) for f in slow.values[used, :n].T]
    blocks = [effective_count(np.bincount(space.blocks, each)) for each in energies.T]
    few = np.where(np.array(blocks) < _FEWEST_ON_STEP, blocks, np.inf)
    return np.minimum(np.minimum(effective_count(energies), few), 2 * np.array(rises) - 1)


def held_out_rates(
    energy: np.ndarray, variance: np.ndarray, training_energy: np.ndarray
) -> np.ndarray:
    """For functions of unit variance in training. Luck can lengthen a timescale only so far.

    A fold may have no sample on a barrier, or one on which a function is wild.
    """
    return np.maximum(energy, training_energy / 2) / variance.clip(1e-12, 2)


class Verdict(NamedTuple):
    """On the slowest n functions."""

    timescales: Float[np.ndarray, "n"]  # On the held-out fold alone.
    logs: Float[np.ndarray, "n"]  # The scores: log t, less the allowances.
    influence: Float[np.ndarray, "blocks n"]
    counts: Float[np.ndarray, "n"]  # Of the samples on each step.
    optimism: Float[np.ndarray, "n"]  # By how much they are longer in training.

    def gain_over(self, other: "Verdict") -> Float[np.ndarray, "n"]:
        """Where neither has samples on its step, only a gross difference means anything."""
        gains = self.logs - other.logs
        return gains * (
            (np.maximum(self.counts, other.counts) >= _FEWEST_ON_STEP) | (gains < -_GROSS)
        )

    def beats(self, other: "Verdict", errors: float) -> bool:
        """In all, and by so many standard errors: in all, or by twice as many in one timescale.

        The noise of one poorly sampled process must not hide a clear gain in another. With
        `errors`, each gain is also charged for the parameters of a step.
        """
        gains, margin = self.gain_over(other), _GAIN * len(self.logs)
        gains = gains - errors * _PARAMETERS / self.counts.clip(2 * _FEWEST_ON_STEP) * (gains > 0)
        influence = (self.influence - other.influence) * (gains != 0)
        in_all = gains.sum() - errors * np.linalg.norm(influence.sum(axis=1))
        in_one = gains - 2 * errors * np.linalg.norm(influence, axis=0)
        return bool(gains.sum() > margin and max(in_all, in_one.max()) > margin)


def judge(space: WorkingSet, slow: Functions, n: int) -> Verdict:
    """On the held-out fold, as far as that has samples on each function's step.

    Of twenty samples on a barrier it has five, whose luck would outweigh any overfitting. Then all
    samples count, less an allowance for the parameters of a step.
    """
    values, energies = slow.values[:, :n], slow.energies[:, :n]
    counts = count_samples_on_steps(space, slow, n).clip(1)
    held_out = space.weights * (space.training_weights == 0)
    held_out /= held_out.sum()
    trust = (counts + _EVEN_COUNT / N_FOLDS) / (counts + _EVEN_COUNT)
    weights = np.outer(held_out, trust) + np.outer(space.training_weights, 1 - trust)
    squares = weights * (values - (weights * values).sum(axis=0)) ** 2
    energy, variance = (weights * energies).sum(axis=0), squares.sum(axis=0)
    training = space.training_weights @ energies
    rates = held_out_rates(energy, variance, training)
    optimism = np.log(rates.clip(1e-300) / training.clip(1e-300))
    logs = -np.log(rates + space.slowest_visible_rate) - _PARAMETERS / counts
    # The result rests mostly on the training rows, so what they alone claim counts against it.
    logs -= (optimism - np.maximum(OVERFITTED, counts**-0.5)).clip(0, 2) / 2
    influence = squares / variance.clip(1e-300) - weights * energies / energy.clip(1e-300)
    sums = np.array([np.bincount(space.blocks, each, N_BLOCKS) for each in influence.T]).T
    unseen = (held_out @ (values - held_out @ values) ** 2) / (held_out @ energies).clip(1e-300)
    return Verdict(unseen, np.where(variance > 0, logs, -1e3), sums, counts, optimism)
