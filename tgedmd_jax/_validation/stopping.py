"""Early stopping: when training ends, and which of its rounds is kept."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

Result = TypeVar("Result")


def has_stalled(losses: Sequence[float], recent: int, gain: float) -> bool:
    """Whether the last `recent` held-out losses have improved on the best by at most `gain`."""
    return len(losses) > recent and min(losses[: len(losses) - recent]) - min(losses) <= gain


def best_round(
    rounds: Iterable[tuple[float, Result]], patience: int, gain: float = 0, fewest: int = 0
) -> Result:
    """Train until the held-out loss stalls, and return the result of the round where it was least.

    `rounds` yields a loss and a result after each round. At least `fewest` of them are taken.
    """
    history = []
    for each in rounds:
        history.append(each)
        if len(history) >= fewest and has_stalled([loss for loss, _ in history], patience, gain):
            break
    return min(history, key=lambda each: each[0])[1]
