"""How `States` show in a notebook."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..._util.markup import for_notebook
from ..._util.state_markup import StateFacts, states_markup
from .text import slowest_pathways

if TYPE_CHECKING:
    from .states import States


def states_html(states: "States") -> str:
    """The states' table, network, passage times and pathways, as the report shows them."""

    def with_ends(name: str) -> Float[np.ndarray, "3 ..."]:
        values = np.asarray(getattr(states, name), float)
        return np.stack([values, *map(np.asarray, states.intervals[name])])

    resolved = True if states.resolved is None else np.asarray(states.resolved)
    facts = StateFacts(
        populations=with_ends("populations"),
        free_energies=with_ends("free_energies"),
        lifetimes=with_ends("lifetimes"),
        passage_times=with_ends("passage_times"),
        rates=np.where(resolved, np.asarray(states.rates, float), np.nan),
        descriptions=states.descriptions,
        pathways=slowest_pathways(states),
        unit=states.unit,
    )
    return for_notebook(states_markup(facts))
