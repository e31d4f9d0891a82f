"""Metastable states as HTML: their table, their network, passage times and pathways."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .markup import Markup, colour, html_table, join, note, tag, words
from .network import network_svg
from .timescale_markup import (
    percent,
    rounded,
    time_cell,
    time_phrase,
    unit_name,
    with_range,
    with_unit,
)
from .units import EXPONENTS, readable_unit

_MOST_PATHWAYS = 5


@dataclasses.dataclass(frozen=True)
class StateFacts:
    """What is shown of the states. A first axis of three has values, lower ends and upper ends.

    Ends of NaN mean that there is no interval. A time with an infinite upper end is not resolved,
    and neither is a rate of NaN.
    """

    populations: Float[np.ndarray, "3 n"]
    free_energies: Float[np.ndarray, "3 n"]
    lifetimes: Float[np.ndarray, "3 n"]
    passage_times: Float[np.ndarray, "3 n n"]
    rates: Float[np.ndarray, "n n"]
    descriptions: Sequence[str]
    pathways: Sequence[tuple[Sequence[int], float]]
    unit: str | None


def states_markup(facts: StateFacts) -> Markup:
    """Between two states, the passage times are the lifetimes and there is only one pathway."""
    more = [_passage_times(facts), _pathways(facts)] if len(facts.rates) > 2 else []
    return join([_overview(facts), _network(facts), *more])


def state_name(state: int, prefix: str = "") -> Markup:
    return join([tag("span", class_="dot", style=f"background:{colour(state)}"), prefix, state])


def _overview(facts: StateFacts) -> Markup:
    rows = [
        [
            state_name(i),
            words(description or "–"),
            _cell(facts.populations[:, i], percent),
            _cell(facts.free_energies[:, i], lambda value: f"{value:.2f}") if i else "0",
            time_cell(*facts.lifetimes[:, i], unit=facts.unit),
        ]
        for i, description in enumerate(facts.descriptions)
    ]
    head = ["state", "description", "population", "free energy (kT)", "lifetime"]
    caption = f"{len(rows)} metastable states"
    if facts.unit not in EXPONENTS:
        caption += f", with lifetimes in {unit_name(facts.unit)}"
    notes = ["Free energies are counted from state 0."]
    if not np.isnan(facts.populations[1:]).all():
        notes.append("Below each value is its 95% interval.")
    if np.isnan(facts.rates).any():
        notes.append(
            "Where the rates between states are not resolved, their populations and free energies "
            "may only reflect where the runs began."
        )
    return join([html_table(caption, head, rows), note(" ".join(notes))])


def _cell(numbers: Float[np.ndarray, "3"], show: Callable[[float], str]) -> Markup:
    value, lower, upper = (show(each).replace("inf", "∞") for each in numbers)
    return with_range(value, None if np.isnan(numbers[1:]).any() else f"{lower} to {upper}")


def _network(facts: StateFacts) -> Markup:
    known = facts.lifetimes[0][np.isfinite(facts.lifetimes[0]) & ~np.isinf(facts.lifetimes[2])]
    # In the unit above that of a typical lifetime, the main rates are from 1 to 1,000.
    factor, unit = readable_unit(1e3 * np.median(known) if len(known) else 0.0, facts.unit)
    per = f"per {unit}" if unit in EXPONENTS else f"per unit of {unit_name(unit)}"
    per = {"rows": "per row", "file's unit": "per unit of the files' time"}.get(unit or "", per)
    per = per.replace("unit of the unit", "unit")
    rates = facts.rates / factor
    legend = (
        "A disc grows with its state's population, and an arrow with its rate. Minor rates are "
        "not drawn." + " A dashed line joins states whose rates are not resolved." * _open(facts)
    )

    def cell(i: int, j: int) -> object:
        is_open = np.isnan(rates[i, j])
        return tag("span", "not resolved", class_="open") if is_open else rounded(rates[i, j])

    return join(
        [
            tag("p", f"The network, with rates {per}", class_="caption"),
            network_svg(facts.populations[0], rates, facts.descriptions),
            note(legend),
            _matrix(f"Rates {per}", len(rates), cell) if len(rates) > 2 else None,
        ]
    )


def _open(facts: StateFacts) -> bool:
    return bool(np.isnan(facts.rates[~np.eye(len(facts.rates), dtype=bool)]).any())


def _passage_times(facts: StateFacts) -> Markup:
    return _matrix(
        with_unit("Mean first-passage times", facts.unit),
        len(facts.rates),
        lambda i, j: time_cell(*facts.passage_times[:, i, j], unit=facts.unit),
    )


def _matrix(caption: str, n: int, cell: Callable[[int, int], object]) -> Markup:
    rows = [
        [state_name(i, "from "), *("–" if i == j else cell(i, j) for j in range(n))]
        for i in range(n)
    ]
    return html_table(caption, ["", *(state_name(j, "to ") for j in range(n))], rows)


def _pathways(facts: StateFacts) -> Markup | None:
    if np.isinf(facts.passage_times[2][~np.eye(len(facts.rates), dtype=bool)]).any():
        return note("No pathways are shown, since a passage between the states is not resolved.")
    if not facts.pathways:
        return None
    source, *_, target = facts.pathways[0][0]
    time = facts.passage_times[0, source, target]
    rows = [
        (" → ".join(map(str, states)), percent(share))
        for states, share in facts.pathways[:_MOST_PATHWAYS]
    ]
    caption = f"Pathways of the slowest transition, from state {source} to state {target}"
    takes = time_phrase(time, unit=facts.unit, in_sentence=True)
    table = html_table(caption, ["pathway", "share of the flux"], rows)
    return join([table, note(f"On average this transition takes {takes}.")])
