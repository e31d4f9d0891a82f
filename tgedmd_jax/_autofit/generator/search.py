"""The search with the Dirichlet form: which proposals it tries, and in what order."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._basis.network import Network
from ..._fit.model import slowest
from ..._samples.samples import Samples, without_drift
from ..._validation.errors import effective_count
from ..._validation.folds import deal_blocks
from ...analysis._rows import values_and_densities
from .. import settings
from ..fits import Fits
from ..found import Found, Space
from ..loop import Search, require_functions
from ..proposals.directions import directions, tempered
from ..proposals.grid import Active, active_variables, grid, slowest_on_grid
from ..proposals.perceptron import perceptron
from ..proposals.polynomials import linear, polynomials
from ..proposals.steps import with_readout
from ..proposals.sums import Sums, fine_terms, mean_covariance
from ..splits import ALL, Splits
from ..trial import Trial
from .drift import least_residual
from .gradients import Gradients, gradients_of


def generator_search(
    samples: Samples, n: int, rng: np.random.Generator, show: Callable[[str], None]
) -> Found:
    """The slowest n functions of the Dirichlet form, and after them some that are faster."""
    splits = Splits.of(samples, deal_blocks(settings.N_SHORT_BLOCKS, settings.N_FOLDS, rng))
    search = Search(dataclasses.replace(splits, samples=without_drift(splits.samples)), n, show)
    sums = _sums(search, rng)
    best, few = _functions(search, sums, rng)
    is_new = np.zeros(n, bool)
    if samples.dim > 2 and (hot := tempered(search.splits)):
        rare = _rare_states(Search(hot, n, show), rng)
        trial = _on_grid(search, rare)
        # A rough step across a barrier is too fast on held-out samples, and too slow in training.
        rates = np.sqrt(_first(trial.held_out[0], n) * _first(trial.training, n))
        gains = np.log(best.held_out[0].clip(1e-150) / rates[:, None])
        # A process that is far slower counts even if a few samples make its rate uncertain.
        errors = -np.inf if gains.diagonal().max() > settings.UNCONFIRMED / 2 else 1
        if search.best([best, trial], errors) is trial:
            best, few, is_new = trial, rare, np.abs(gains).min(axis=1) > settings.GROWING
    require_functions(len(best.training), n)

    show("lower bounds")
    variables = search.splits.projected(few.network).samples
    bins, rules = settings.GRID_BINS[few.size][0], (settings.FITTING, settings.BOUNDING)
    smoothed, bounds = (slowest_on_grid(variables, n, few, bins, rule).rates for rule in rules)
    fits = best.fitted
    fits = dataclasses.replace(fits, proposal=polynomials) if fits.proposal is linear else fits
    space = fits.space(settings.MOST_FEATURES, n, without_drift(samples))
    optimism = np.log(best.excess[:n])
    if samples.has_drift:
        show("residuals")
        spaces = [space, *_smooth(search, sums)]
        space, optimism = least_residual(spaces, splits.samples, best.held_out[0, :n])
    notes = {
        "tried": search.tried,
        "optimism": optimism.tolist(),
        "smoothed": _first(smoothed[1:], n).tolist(),
        "bounds": _first(bounds[1:], n).tolist(),
        "covered": _first(few.shares, n).tolist(),
        "tempered": is_new.tolist(),
    }
    return Found(*space, notes)


def _first(rates: Float[np.ndarray, "k"], n: int) -> Float[np.ndarray, "n"]:
    """A function that is missing counts as very fast."""
    return np.pad(rates.clip(1e-150), (0, n), constant_values=1e150)[:n]


def _sums(search: Search, rng: np.random.Generator) -> Sums:
    search.show("directions")
    splits, d = search.splits, search.splits.samples.dim
    # Few coordinates must each bring more functions, for the sums to have enough.
    each = max(2, min(search.width, 3 * search.width // d))
    return Sums(splits, fine_terms(splits.samples, directions(splits, search.n + 1, rng), each))


def _functions(search: Search, sums: Sums, rng: np.random.Generator) -> tuple[Trial[Fits], Active]:
    """The best trial, and the few variables that hold most of its functions.

    Sums and a network serve as they are, and as guides to the variables for a grid or a train.
    """
    samples = search.splits.samples
    noise = mean_covariance(samples)

    @functools.cache
    def gradients(trial: Trial[Fits]) -> Gradients:
        model = trial.fitted(ALL)
        functions = np.asarray(slowest(model, min(1 + search.n, model.ranks[-1])))[:, 1:]
        variables = trial.fitted.variables(ALL)[1].samples
        rows = values_and_densities(trial.fitted.on_variables(ALL), variables, functions)
        return gradients_of(model, samples, functions, *rows)

    def active(trial: Trial[Fits]) -> Active:
        found = gradients(trial)
        return active_variables(found.products, found.gains, noise, samples.periods)

    ridges = (each * search.crossing(sums) for each in settings.PENALTIES[2:])
    trials = (sums.trial("sums", sums.terms.size, search.width, ridge) for ridge in ridges)
    variables = search.variables(search.climb(trials).fitted)
    guides = [search.cross_validate("sums over coordinates", variables, linear)]
    if samples.dim > 2:
        found = gradients(guides[0])
        read, near = _few_coordinates(found), _coupled_coordinates(found, noise)
        network, excess = _network(search, sums, read, rng, near)
        trial = search.cross_validate("network", search.variables(lambda _: network), linear)
        guides.append(trial.handicapped(excess))
    best, grids = search.best(guides), {}
    # The last guide is the winner, which may need fewer variables than its own guide had.
    for guide in (*sorted(guides, key=lambda trial: trial is not best), None):
        few = active(guide or best) if guide or samples.dim > 2 else None
        if not few or few.shares.max() < settings.COVERED or any(map(few.equals, grids.values())):
            continue
        trial = _on_grid(search, few)
        if few.name == "directions":  # They have seen all folds, as their guide has.
            seen = guide or best
            best = search.best([best, trial := trial.handicapped(seen.excess)])
        elif best in guides and few.shares.min() >= settings.COVERED:
            # Smoothing guards against gaps, and held-out samples do not. So the grid is preferred.
            margin = settings.GRID_MARGIN * (few.size == samples.dim < 3)
            best = search.best([trial, best], 2, margin)
        else:
            best = search.best([best, trial])
        grids[trial] = few
    if best in guides:
        penalties = [each * search.crossing(sums) for each in settings.PENALTIES[1:3]]
        trial = search.train(best.fitted.variables, min(search.n + 1, 4), search.n, penalties)
        best = search.best([best, trial], 1)
    return best, grids.get(best) or active(best)


def _network(
    search: Search,
    sums: Sums,
    read: Bool[np.ndarray, "d"],
    rng: np.random.Generator,
    near: Bool[np.ndarray, "d"] | None = None,
) -> tuple[Network, Float[np.ndarray, "k"]]:
    search.show("network")
    ridge = settings.PENALTIES[-2] * search.crossing(sums)
    return perceptron(search.splits, sums, read, search.width, search.n, ridge, rng, near)


def _rare_states(hot: Search, rng: np.random.Generator) -> Active:
    """The first variables under tempered weights.

    A rare state adds little variance, so only a function that already steps on its barrier is slow.
    Nothing smoother leads the search there, but a biased run has many samples of that state.
    """
    network = _network(hot, _sums(hot, rng), np.ones(hot.splits.samples.dim, bool), rng)[0]
    outputs = hot.splits.projected(network).samples
    variances = np.asarray(outputs.weights[:, None] * outputs.x**2, float)
    # A network can be flat on a few outliers. They are no state, so such outputs come last.
    order = np.argsort(effective_count(variances) < settings.FEWEST_IN_STATE, kind="stable")
    readout = np.asarray(network.readout)[:, order[: min(hot.n, len(settings.GRID_BINS))]]
    network, periodic = with_readout(network, readout), (False,) * readout.shape[1]
    return Active("variables of tempered weights", network, periodic, np.zeros(hot.n))


def _few_coordinates(found: Gradients) -> Bool[np.ndarray, "d"]:
    """Those that the network reads: the few that hold what the sums lack, or else all.

    To leave out a coordinate that it needs costs far more than to read a few that it does not.
    """
    if found.shares.shape[1] <= 2 * settings.FEW_COORDINATES:
        return np.ones(found.shares.shape[1], bool)
    lacking = found.gains.sum(axis=1) > settings.LEAST_SHARE
    parts = (found.shares + found.gains)[lacking]
    chosen = np.zeros(parts.shape[1], bool)
    chosen[np.argsort(-parts.sum(axis=0))[: settings.FEW_COORDINATES]] = True
    chosen &= parts.max(axis=0, initial=0) > settings.LEAST_SHARE / 4
    return chosen | (not lacking.any() or parts[:, chosen].sum() <= 0.9 * parts.sum())


def _coupled_coordinates(
    found: Gradients, noise: Float[np.ndarray, "d d"]
) -> Bool[np.ndarray, "d"]:
    """The few that carry a slow function, or whose noise is correlated with one that does.

    Such neighbours, like those of a torsion in a chain, give way as a barrier is crossed.
    """
    norms = np.sqrt(noise.diagonal().clip(1e-300))
    reach = (found.shares @ np.abs(noise / np.outer(norms, norms))).max(axis=0)
    return np.isin(np.arange(len(noise)), np.argsort(-reach)[: settings.FEW_COORDINATES])


def _on_grid(search: Search, few: Active) -> Trial[Fits]:
    """The finest grid, unless samples are so few that a coarser one is clearly better."""
    variables, name = search.variables(lambda _: few.network), f"local functions of {few.name}"
    shapes = settings.GRID_BINS[few.size]
    proposals = (functools.partial(grid, few=few, bins=bins) for bins in shapes)
    trials = (search.cross_validate(name, variables, proposal) for proposal in proposals)
    return search.climb((dataclasses.replace(trial, trusted=True) for trial in trials), 0.01)


def _smooth(search: Search, sums: Sums) -> list[Space]:
    """Polynomials of the slowest linear functions. Fewer of them allow a higher degree."""
    plain = sums.trial("linear", sums.terms.n_linear, search.width, 0.0).fitted(ALL)
    counts = {min(k, plain.readout.shape[1]) for k in (search.n, search.width)}
    networks = (with_readout(plain, np.asarray(plain.readout)[:, :k]) for k in sorted(counts))
    variables = (search.variables(lambda _, each=each: each) for each in networks)
    dim, size = search.splits.samples.dim, 2 * settings.MOST_FEATURES
    return [Fits(each, polynomials, size, dim).space(size, size) for each in variables]
