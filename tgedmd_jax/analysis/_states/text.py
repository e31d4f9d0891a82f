"""The states as printed tables."""

from typing import TYPE_CHECKING

import numpy as np

from ..._util.text import table
from ..._util.units import EXPONENTS, in_unit, readable_unit
from .._resolution import unless_open
from .rates import Pathway, pathways

if TYPE_CHECKING:
    from .states import States

_MOST_IN_MATRIX = 6  # The passage times between more states than this do not fit in a line.
_MOST_PATHWAYS = 4


def states_text(states: "States", factor: float = 1.0, unit: str | None = None) -> str:
    """The tables of the states, with all times multiplied by `factor` and then in `unit`."""
    unit, n = unit or states.unit, states.n_states

    def columns(name: str) -> np.ndarray:
        return np.array([getattr(states, name), *states.intervals[name]], float).reshape(3, -1).T

    def times(name: str) -> list[str]:
        is_judged = states.resolved is not None
        return [_time(each, unit, is_judged) for each in factor * columns(name)]

    energies = (_number(each, ".2f") for each in columns("free_energies")[1:])
    cells = {
        "state": range(n),
        "population": [_number(each, ".3g") for each in columns("populations")],
        "free energy in kT": ["0", *energies],
        f"lifetime{in_unit(unit)}": times("lifetimes"),
        "told apart by": states.descriptions,
    }
    title = f"{n} states, crispness {states.crispness:.2f}"
    title += f" (the spectral gap suggests {states.suggested}), with 95% intervals"
    parts = [table(title, [tuple(cells), *zip(*cells.values(), strict=True)])]
    if 2 < n <= _MOST_IN_MATRIX:  # Between two states, the passage times are the lifetimes.
        parts.append(
            matrix_text(f"Mean first-passage times{in_unit(unit)}", times("passage_times"))
        )
    if n > 2 and (routes := slowest_pathways(states)[:_MOST_PATHWAYS]):
        parts.append(f"Pathways of the slowest transition: {', '.join(map(str, routes))}")
    return "\n\n".join(parts)


def matrix_text(title: str, cells: list[str]) -> str:
    """A table with an entry from each state to each other, given row by row."""
    n = round(len(cells) ** 0.5)
    rows = [(i, *("-" if i == j else cells[n * i + j] for j in range(n))) for i in range(n)]
    return table(title, [("from", *(f"to {j}" for j in range(n))), *rows])


def slowest_pathways(states: "States") -> list[Pathway]:
    """The pathways between the two ends of the slowest process, or none if it is not resolved."""
    rates, populations = (np.asarray(each, float) for each in (states.rates, states.populations))
    values, vectors = np.linalg.eig(rates)
    slowest = np.real(vectors[:, np.argsort(-np.real(values), kind="stable")[1]])
    far = int(np.abs(slowest).argmax())
    # Of the states on the other side, the first is the most populated.
    source, target = sorted((far, int(np.argmax(slowest * slowest[far] < 0))))
    upper = np.asarray(states.intervals["passage_times"][1])
    if source == target or (states.resolved is not None and np.isinf(upper[source, target])):
        return []
    return pathways(rates, populations, source, target)


def _number(numbers: np.ndarray, layout: str) -> str:
    """A value, and then the ends of its interval in brackets."""
    value, lower, upper = (f"{each:{layout}}" for each in numbers)
    return f"{value} ({f'{lower} to {upper}' if np.isfinite(numbers[2]) else 'no interval'})"


def _time(numbers: np.ndarray, unit: str | None, is_judged: bool) -> str:
    """Such as "8.28 ns (3.21 to 26.1)". The ends are in the unit of the value."""
    if is_judged and not np.isfinite(numbers[2]):
        return unless_open(numbers[:1], False, float(f"{numbers[1]:.3g}"), unit)[0]
    factor, name = readable_unit(numbers[0], unit)
    rounded = np.array([float(f"{factor * each:.3g}") for each in numbers])
    return _number(rounded, "g").replace(" ", f" {name} " if unit in EXPONENTS else " ", 1)
