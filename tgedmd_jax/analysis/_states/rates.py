"""A Markov jump process between the states: its rates, its passage times and its pathways."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Rates = Float[np.ndarray, "n n"]
Populations = Float[np.ndarray, "n"]

_EIGENVALUE_WEIGHT = 10  # The timescales are better known than the states' share in them.
_NEGLIGIBLE = 1e-3  # A share of a flux that is not worth a rate or a pathway.


def nearest_rates(generator: Rates, populations: Populations, reversible: bool) -> Rates:
    """The rates of a jump process that is nearest to `generator`, and has these populations.

    A projected generator has negative entries between states that are not neighbours. Setting them
    to zero would add their size to the slowest rate, which can be far smaller. So the distance is
    that between the matrices' logarithms, in which every timescale counts by its relative error.
    """
    n = len(populations)
    if (generator[~np.eye(n, dtype=bool)] >= 0).all():
        return generator
    edges = np.triu_indices(n, 1) if reversible else np.nonzero(~np.eye(n, dtype=bool))
    shift = np.abs(generator.diagonal()).max()
    target = _logarithm(generator, populations, shift)

    def rates(fluxes: Float[np.ndarray, "edges"]) -> Rates:
        table = np.zeros((n, n))
        table[edges] = fluxes
        table += reversible * table.T
        table -= np.diag(table.sum(axis=1))
        balance = 1.0 if reversible else n * _stationary(table)[:, None]
        return balance * table / populations[:, None]

    def errors(logs: Float[np.ndarray, "edges"]) -> Float[np.ndarray, "q"]:
        return _logarithm(rates(np.exp(logs)), populations, shift) - target

    given = populations[:, None] * generator
    # No edge can carry more than the whole network does between its two ends.
    ceiling = _conductances(generator, populations)[edges]
    start = np.log(given[edges].clip(_NEGLIGIBLE * ceiling, ceiling))
    logs = scipy.optimize.least_squares(
        lambda steps: errors(start + steps - 1),
        np.ones(len(start)),
        bounds=(-20, 20),
        diff_step=1e-4,
        max_nfev=40,
    ).x
    fluxes = np.exp(start + logs - 1)
    ceiling = _conductances(rates(fluxes), populations)[edges]
    return rates(np.where(fluxes < _NEGLIGIBLE * ceiling, 0, fluxes))


def _logarithm(generator: Rates, populations: Populations, shift: float) -> Float[np.ndarray, "q"]:
    """The entries of log(−generator) in a basis of unit variance, and then its eigenvalues.

    `shift` takes the place of the generator's zero eigenvalue.
    """
    roots = np.sqrt(populations)
    matrix = shift * np.outer(roots, roots) - roots[:, None] * generator / roots
    values, vectors = np.linalg.eig(matrix)
    logs = np.log(np.abs(values).clip(1e-300)) + 1j * np.angle(values)
    entries = np.linalg.solve(vectors.T, (vectors * logs).T)
    return np.r_[np.real(entries).ravel(), _EIGENVALUE_WEIGHT * np.sort(np.real(logs))]


def _stationary(generator: Rates) -> Populations:
    """The stationary distribution, by the elimination of Grassmann, Taksar and Heyman (1985)."""
    table, weights = generator.copy(), np.ones(len(generator))
    for k in range(len(table) - 1, 0, -1):
        table[:k, k] /= max(table[k, :k].sum(), 1e-300)
        table[:k, :k] += np.outer(table[:k, k], table[k, :k])
    for k in range(1, len(table)):
        weights[k] = weights[:k] @ table[:k, k]
    return weights / weights.sum()


def _conductances(generator: Rates, populations: Populations) -> Rates:
    """The reactive flux between each two states, which is one over the time there and back."""
    times = passage_times(generator)
    return 1 / np.abs(times + times.T).clip(1e-300 / populations.min())


def passage_times(rates: Rates) -> Float[np.ndarray, "n n"]:
    """Entry (i, j) is the mean time from state i to the first arrival in state j."""
    times = np.zeros_like(rates)
    for j, others in enumerate(~np.eye(len(rates), dtype=bool)):
        times[others, j] = np.linalg.solve(-rates[np.ix_(others, others)], np.ones(others.sum()))
    return times


class Pathway(NamedTuple):
    """One route between two states. `States.pathways` makes it.

    Attributes:
        states: the states along the route, from the first to the last.
        share: the share of the net reactive flux that takes this route.

    Example:
        >>> print(tg.analysis.Pathway((0, 2, 1), 0.75))
        0 → 2 → 1 (75%)
    """

    states: tuple[int, ...]
    share: float

    def __repr__(self) -> str:
        percent = f"{100 * self.share:.{0 if self.share >= 0.01 else 1}f}"
        return f"{' → '.join(map(str, self.states))} ({percent}%)"


def pathways(rates: Rates, populations: Populations, source: int, target: int) -> list[Pathway]:
    """Split the net reactive flux into routes, the one with the widest bottleneck first.

    This is transition path theory (Metzner, Schütte and Vanden-Eijnden, 2009).
    """
    backward = rates.T * populations / populations[:, None]
    arriving, leaving = _committor(rates, source, target), _committor(backward, target, source)
    flux = (populations * leaving)[:, None] * rates * arriving
    flux = (flux - flux.T).clip(0)
    flux, found = flux / flux[source].sum(), []
    while (route := _widest_route(flux, source, target)) is not None:
        steps = route[:-1], route[1:]
        found.append(Pathway(route, float(flux[steps].min())))
        flux[steps] -= found[-1].share
    return found


def _committor(rates: Rates, source: int, target: int) -> Float[np.ndarray, "n"]:
    system, unit = rates.copy(), np.eye(len(rates))
    system[[source, target]] = unit[[source, target]]
    return np.linalg.solve(system, unit[target])


def _widest_route(flux: Rates, source: int, target: int) -> tuple[int, ...] | None:
    """The route whose smallest flux is greatest, by Dijkstra's method, if any is left."""
    waiting: dict[int, tuple[float, tuple[int, ...]]] = {source: (np.inf, (source,))}
    done = set()
    while waiting:
        state = max(waiting, key=lambda each: waiting[each][0])
        width, route = waiting.pop(state)
        if state == target:
            return route
        done.add(state)
        for other, through in enumerate(flux[state].clip(max=width).tolist()):
            if other not in done and through > waiting.get(other, (_NEGLIGIBLE,))[0]:
                waiting[other] = through, (*route, other)
    return None
