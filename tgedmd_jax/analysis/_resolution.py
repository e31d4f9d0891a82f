"""What follows for an analysis where the samples do not resolve a timescale."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._util.units import time_cell

_NEGLIGIBLE = 0.1


def unless_open(values: Any, resolved: Any, lower: Any = 0.0, unit: str | None = None) -> list[str]:
    """Cells of a table: each value if it is resolved, and else its lower bound if it has one."""
    return [
        time_cell(value, unit)
        if known
        else "not resolved" + f", > {time_cell(end, unit)}" * bool(end > 0)
        for value, known, end in np.broadcast(values, resolved, lower)
    ]


def resolve_rates(
    rates: Any, lower: Any, upper: Any
) -> tuple[Bool[np.ndarray, "n n"], Float[np.ndarray, "n"]]:
    """Whether each rate is resolved, and the lifetimes with every timescale at its lower end.

    The generator is Σ_k κ_k·r_k·l_kᵀ. A process with an open interval has any κ_k from −1/lower to
    0. A rate is resolved if that moves it by under a tenth, and if no such process separates its
    two states: what the other terms leave across a gap is only the blur of the memberships.
    """
    rates, right = np.asarray(rates, float), _eigenvectors(rates)
    terms = np.abs(np.einsum("ik,kj->kij", right, np.linalg.inv(right)))[1:]
    lower, upper = (np.asarray(end, float)[: len(terms)] for end in (lower, upper))
    is_open = ~np.isfinite(upper)
    fastest = terms / lower.clip(1e-150)[:, None, None]
    is_firm = fastest[is_open].sum(axis=0) <= _NEGLIGIBLE * np.abs(rates)
    shortest = 1 / fastest.sum(axis=0).diagonal()
    return is_firm & ~separated_states(rates, is_open), np.where(shortest > 1e-100, shortest, 0.0)


def separated_states(rates: Any, chosen: Bool[np.ndarray, "n-1"]) -> Bool[np.ndarray, "n n"]:
    """Whether one of the chosen processes, counted from the slowest, lies between two states."""
    functions = _eigenvectors(rates).T[1:][chosen]
    steps = np.abs(functions[:, :, None] - functions[:, None])
    return (steps > _NEGLIGIBLE * steps.max(axis=(1, 2), keepdims=True, initial=0)).any(axis=0)


def _eigenvectors(rates: Any) -> Inexact[np.ndarray, "n n"]:
    values, right = np.linalg.eig(np.asarray(rates, float))
    return right[:, np.argsort(-np.real(values), kind="stable")]
