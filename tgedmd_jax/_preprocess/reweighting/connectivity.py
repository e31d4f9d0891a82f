"""Whether short runs link the places that they visit, in both directions."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ..._samples.clock import Pairs

_LEVELS = 256
_FEW_ENDS, _FEW_FRAMES = 0.02, 0.1  # Smaller shares than these are tails, and not states.


def connectivity_diagnostics(
    slow: Float[np.ndarray, "m n"], pairs: Pairs, trajectory: Int[np.ndarray, "m"]
) -> Iterator[str]:
    """Look for a level of a slow variable that no pair crosses upward, or none downward.

    Raises:
        ValueError: if the runs end in two regions that none of them leaves.
    """
    is_first = np.zeros(len(slow), bool)
    is_first[pairs.first] = True
    ends, lost = pairs.second[~is_first[pairs.second]], 0.0
    for values in slow.T:
        bottom, top = np.quantile(values[pairs.second], [0.005, 0.995])
        cells = np.searchsorted(np.linspace(bottom, top, _LEVELS), values)
        first, second = cells[pairs.first], cells[pairs.second]
        neither = _at_or_below(np.maximum(first, second))
        none_up, none_down = _at_or_below(first) == neither, _at_or_below(second) == neither
        frames, last = _at_or_below(first) / len(first), _at_or_below(cells[ends]) / len(ends)
        low = np.flatnonzero(none_up & (last >= _FEW_ENDS))
        high = np.flatnonzero(none_down & (1 - last >= _FEW_ENDS))
        if low.size and high.size and low[0] <= high[-1]:
            groups = (ends[cells[ends] <= low[0]], ends[cells[ends] > high[-1]])
            one, other = sorted(np.unique(trajectory[group]).tolist() for group in groups)
            raise ValueError(
                f"The runs are disconnected: {len(one):,} end in one region (such as trajectory "
                f"{one[0]}) and {len(other):,} in another (such as trajectory {other[0]}), and "
                "none leaves either. So nothing tells how the two share the weight. Add longer "
                "runs, or runs that start between them, or pass a shorter `lag`."
            )
        for left, held, stuck in ((none_up, 1 - frames, 1 - last), (none_down, frames, last)):
            large = (held >= _FEW_FRAMES) | (stuck >= _FEW_ENDS)
            lost = max(lost, held[left & large & (held < 1 - _FEW_ENDS)].max(initial=0))
    if lost:
        yield (
            f"The runs leave a region that holds {lost:.0%} of the frames, and none enters it, so "
            "it gets almost no weight. If it is a state, its population and the timescales are "
            "wrong. Add longer runs, or runs that start on the way into it."
        )


def _at_or_below(cells: Int[np.ndarray, "n"]) -> Int[np.ndarray, "levels"]:
    return np.cumsum(np.bincount(cells, minlength=_LEVELS))[:_LEVELS]
