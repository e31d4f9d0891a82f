"""The search with the Dirichlet form: which proposals it tries, and in what order."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..._basis.network import Network
from ..._execution.devices import Devices
from ..._fit.model import slowest
from ..._samples.fields import without_drift
from ..._samples.samples import Samples
from ..._validation.errors import effective_count
from ..._validation.folds import deal_blocks
from .. import settings
from ..fits import Fits
from ..found import Found, Space
from ..loop import Search, require_functions
from ..proposals.directions import directions, tempered
from ..proposals.grid import Active, Binned, active_variables, grid
from ..proposals.perceptron import perceptron
from ..proposals.polynomials import linear, polynomials
from ..proposals.steps import with_readout
from ..proposals.sums import Sums, fine_terms, mean_covariance
from ..splits import ALL, Splits
from ..trial import Trial
from .drift import least_residual
from .gradients import Gradients, gradients_of


def generator_search(
    samples: Samples,
    n: int,
    rng: np.random.Generator,
    devices: Devices,
    show: Callable[[str], None],
) -> Found:
    """The slowest n functions of the Dirichlet form, and after them some that are faster."""
    folds = deal_blocks(settings.N_SHORT_BLOCKS, settings.N_FOLDS, rng)
    splits = Splits.of(samples, folds, devices)
    rows = splits.rows.over(without_drift(splits.samples))
    search = Search(Splits(rows, without_drift(splits.few), splits.span), n, show)
    sums = _sums(search, rng)
    best, few = _functions(search, sums, rng)
    is_new = np.zeros(n, bool)
    if samples.dim > 2 and (hot := tempered(search.splits)):
        rare = _rare_states(Search(hot, n, show), rng)
        trial = _finest_grid(search, rare, _grids(search, rare))
        # A rough step across a barrier is too fast on held-out samples, and too slow in training.
        rates = np.sqrt(_first(trial.held_out[0], n) * _first(trial.training, n))
        gains = np.log(best.held_out[0].clip(1e-150) / rates[:, None])
        # A process that is far slower counts even if a few samples make its rate uncertain.
        errors = -np.inf if gains.diagonal().max() > settings.UNCONFIRMED / 2 else 1
        if search.best([best, trial], errors) is trial:
            best, few, is_new = trial, rare, np.abs(gains).min(axis=1) > settings.GROWING
    require_functions(len(best.training), n)

    show("lower bounds")
    binned = Binned.of(search.projected(few.network).rows, few, settings.GRID_BINS[few.size][0])
    smoothed = binned.slowest(n, settings.FITTING)[1]
    bounds = binned.slowest(n, settings.BOUNDING)[1]
    fits = best.fitted
    fits = dataclasses.replace(fits, proposal=polynomials) if fits.proposal is linear else fits
    space = fits.space(settings.MOST_FEATURES, n, without_drift(samples))
    optimism = np.log(best.excess[:n])
    if samples.has_drift:
        show("residuals")
        spaces = [space, *_smooth(search, sums)]
        space, optimism = least_residual(spaces, splits.rows, best.held_out[0, :n])
    notes = {
        "tried": search.tried,
        "batch_size": splits.batch_size,
        "optimism": optimism.tolist(),
        "training": best.training[:n].tolist(),
        "unseen": 1 - splits.span / len(samples),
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
    return Sums(splits, fine_terms(splits, directions(splits, search.n + 1, rng), each))


def _functions(search: Search, sums: Sums, rng: np.random.Generator) -> tuple[Trial[Fits], Active]:
    """The best trial, and the few variables that hold most of its functions.

    Sums and a network serve as they are, and as guides to the variables for a grid or a train.
    """
    samples = search.splits.few
    noise = mean_covariance(samples)

    @functools.cache
    def gradients(trial: Trial[Fits]) -> Gradients:
        model = trial.fitted(ALL)
        functions = np.asarray(slowest(model, min(1 + search.n, model.ranks[-1])))[:, 1:]
        return gradients_of(model, functions, search.splits.rows, samples)

    def active(trial: Trial[Fits]) -> Active:
        found = gradients(trial)
        return active_variables(found.products, found.gains, noise, samples.periods)

    ridges = (each * search.crossing(sums) for each in settings.PENALTIES[2:])
    trials = (sums.trial("sums", sums.terms.size, search.width, ridge) for ridge in ridges)
    variables = search.variables(search.climb(trials).fitted)
    guides = [search.cross_validate("sums over coordinates", search.fits(variables, linear))]
    if samples.dim > 2:
        network, excess = _network(search, sums, _readings(gradients(guides[0])), rng)
        fits = search.fits(search.variables(lambda _: network), linear)
        guides.append(search.cross_validate("network", fits).handicapped(excess))
    best, grids, tried = search.best(guides), {}, []
    # The last guide is the winner, which may need fewer variables than its own guide had.
    for guide in (*sorted(guides, key=lambda trial: trial is not best), None):
        few = active(guide or best) if guide or samples.dim > 2 else None
        if not few or few.shares.max() < settings.COVERED or any(map(few.equals, tried)):
            continue
        # Smoothing guards against gaps, and held-out samples do not. So such a grid is preferred.
        is_whole = few.name == "coordinates" and few.shares.min() >= settings.COVERED
        is_preferred, fits = is_whole and best in guides, _grids(search, few)
        tried.append(few)
        if not is_preferred and search.is_hopeless(fits[0], best):
            continue
        trial = _finest_grid(search, few, fits)
        if few.name == "directions":  # They have seen all folds, as their guide has.
            seen = guide or best
            best = search.best([best, trial := trial.handicapped(seen.excess)])
        elif is_preferred:
            margin = settings.GRID_MARGIN * (few.size == samples.dim < 3)
            best = search.best([trial, best], 2, margin)
        else:
            best = search.best([best, trial])
        grids[trial] = few
    if best in guides:
        # With a lower penalty, products close in on samples that the variables have seen.
        penalty = settings.PENALTIES[1] * search.crossing(sums)
        trial = search.train(best.fitted.variables, min(search.n + 1, 4), search.n, [penalty])
        best = search.best([best, trial.handicapped(best.excess)], 1)
    return best, grids.get(best) or active(best)


def _network(
    search: Search, sums: Sums, readings: list[Bool[np.ndarray, "d"]], rng: np.random.Generator
) -> tuple[Network, Float[np.ndarray, "k"]]:
    search.show("network")
    ridge = settings.PENALTIES[-2] * search.crossing(sums)
    return perceptron(search.splits, sums, readings, search.width, search.n, ridge, rng)


def _rare_states(hot: Search, rng: np.random.Generator) -> Active:
    """The first variables under tempered weights.

    A rare state adds little variance, so only a function that already steps on its barrier is slow.
    Nothing smoother leads the search there, but a biased run has many samples of that state.
    """
    network = _network(hot, _sums(hot, rng), [np.ones(hot.splits.samples.dim, bool)], rng)[0]
    outputs = hot.projected(network).samples
    variances = outputs.weights[:, None] * np.concatenate(outputs.trajectories, dtype=float) ** 2
    # A network can be flat on a few outliers. They are no state, so such outputs come last.
    order = np.argsort(effective_count(variances) < settings.FEWEST_IN_STATE, kind="stable")
    readout = np.asarray(network.readout)[:, order[: min(hot.n, len(settings.GRID_BINS))]]
    network, periodic = with_readout(network, readout), (False,) * readout.shape[1]
    return Active("variables of tempered weights", network, periodic, np.zeros(hot.n))


def _readings(found: Gradients) -> list[Bool[np.ndarray, "d"]]:
    """The sets of coordinates that the network's first units read: a few, or all, or both.

    Among many inputs, a unit does not find a weak coupling. So the functions whose lack lies in a
    few coordinates get units that read only those.
    """
    everything, few = np.ones(found.shares.shape[1], bool), settings.FEW_COORDINATES
    if len(everything) <= 2 * few:
        return [everything]
    chosen, is_spread = ~everything, False
    for parts in (found.shares + found.gains)[found.gains.sum(axis=1) > settings.LEAST_SHARE]:
        wider = chosen | (parts > settings.LEAST_SHARE / 4)
        if wider.sum() <= few and parts[wider].sum() > 0.9 * parts.sum():
            chosen = wider
        else:
            is_spread = True
    return [chosen] * bool(chosen.any()) + [everything] * (is_spread or not chosen.any())


def _grids(search: Search, few: Active) -> list[Fits]:
    """The grids on these variables, the finest first."""
    variables, shapes = search.variables(lambda _: few.network), settings.GRID_BINS[few.size]
    return [search.fits(variables, functools.partial(grid, few=few, bins=bins)) for bins in shapes]


def _finest_grid(search: Search, few: Active, grids: list[Fits]) -> Trial[Fits]:
    """The finest, unless samples are so few that a coarser one is clearly better."""
    trials = (search.cross_validate(f"local functions of {few.name}", each) for each in grids)
    return search.climb((dataclasses.replace(trial, trusted=True) for trial in trials), 0.01)


def _smooth(search: Search, sums: Sums) -> list[Space]:
    """Polynomials of the slowest linear functions. Fewer of them allow a higher degree."""
    plain = sums.trial("linear", sums.terms.n_linear, search.width, 0.0).fitted(ALL)
    counts = {min(k, plain.readout.shape[1]) for k in (search.n, search.width)}
    networks = (with_readout(plain, np.asarray(plain.readout)[:, :k]) for k in sorted(counts))
    variables = (search.variables(lambda _, each=each: each) for each in networks)
    dim, size = search.splits.samples.dim, 2 * settings.MOST_FEATURES
    return [Fits(each, polynomials, size, dim).space(size, size) for each in variables]
