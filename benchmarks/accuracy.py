"""`autofit` with no option: its timescales against exact ones, and its intervals' coverage."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import tgedmd_jax as tg

from . import cases
from .coverage import simulated
from .measure import listed, print_table
from .workloads import DATA, ROOT

DRAWS = 5


def _quiet_autofit(case, seed=None):
    key = None if seed is None else jax.random.key(seed)
    with warnings.catch_warnings(action="ignore"):
        return tg.autofit(case.samples, case.n_eigen, key=key, progress=False)


def _shares(estimate, exact):
    """Of the exact timescales; for a general system, of the exact rate and frequency."""
    if np.iscomplexobj(exact):
        found = complex(estimate.model.eigenvalues[1])
        return np.array([found.real / exact[0].real, abs(found.imag) / exact[0].imag])
    return np.asarray(estimate.timescales)[: len(exact)] / exact


def _holds(estimate, exact):
    exact = -1 / exact.real if np.iscomplexobj(exact) else exact
    lower, upper = (np.asarray(end)[: len(exact)] for end in (estimate.lower, estimate.upper))
    return (lower <= exact) & (exact <= upper)


def _in_words(estimate, exact):
    columns = (estimate.timescales, estimate.lower, estimate.upper, estimate.resolved, exact)
    return "; ".join(
        f"{t / e:.2f} ({low / e:.2f} to {up / e:.2f})" if resolved else f"over {low / e:.2g}"
        for t, low, up, resolved, e in zip(*map(np.asarray, columns), strict=False)
    )


def recorded_cases():
    """Those whose files are there. For `ala2-opes` the reference is 24 harmonics of φ."""

    def read(name, exact, **keywords):
        files = sorted(Path(DATA).glob(name) if isinstance(name, str) else name)
        with warnings.catch_warnings(action="ignore"):
            return files and cases.Case(tg.io.read_samples(files, **keywords), np.array(exact))

    biased = {"bias": "opes.bias", "kT": 1, "skip": 1000}
    muller = {"columns": ["p.x", "p.y"], "covariance": 0.2, **biased}
    dipeptide = {"columns": ["phi", "psi"], "covariance": 2, **biased, "kT": 2.494339}
    opes = {"top": DATA / "ala2-opes" / "ala.pdb", "temperature": 300, "friction": 10}
    opes |= {"bias": f"{DATA}/ala2-opes/COLVAR:opes.bias", "kT": 2.494339, "skip": 500}
    short = (ROOT / "tests" / "data" / "faults" / "short-runs").glob("*.npy")
    found = {
        "ala2-umbrellas": read("ala2-umbrellas/COLVAR", [14_800, 2.84], **dipeptide),
        **{
            name: read(f"{name}/COLVAR*", [14_800, 2.84], **dipeptide)
            for name in ("ala2-walkers", "ala2-thermal-walkers", "ala2-multithermal")
        },
        "ala2-opes": read("ala2-opes/alanine.xtc", [1780], **opes),
        "ala2-opes, 45 distances": read("ala2-opes/alanine.xtc", [1780], distances="heavy", **opes),
        "muller-three-wells": read("muller-three-wells/COLVAR", [3.30e5, 1.08e5], **muller),
        "muller-opes": read("muller-opes/COLVAR", [8010, 2.81], **muller),
        "muller-unsampled": read("muller-unsampled/COLVAR", [8010, 2.81], **muller),
        "muller-metad": read(
            "muller-metad/COLVAR", [8010, 2.81], **muller | {"bias": "metad.rbias", "skip": 800}
        ),
        "short runs that never cross": read(short, [1.24e5], covariance=2),
    }
    return {name: case for name, case in found.items() if case}


def recorded():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, case in recorded_cases().items():
        others = [_quiet_autofit(case, seed) for seed in range(1, DRAWS + 1)]
        shares = [
            np.where(e.resolved[: len(case.exact)], _shares(e, case.exact), np.nan) for e in others
        ]
        spans = (
            f"{low:.2f} to {high:.2f}" if high > 0 else "not resolved"
            for low, high in zip(np.fmin.reduce(shares), np.fmax.reduce(shares), strict=True)
        )
        row = {"data": name, "no key": _in_words(_quiet_autofit(case), case.exact)}
        rows.append(row | {f"{DRAWS} other keys": "; ".join(spans)})
    print_table("`autofit` on recorded runs: shares of the exact timescales", rows)


def synthetic(chosen=None, draws=3):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, draw in (chosen or cases.TARGETS | cases.OTHERS).items():
        drawn = (draw(np.random.default_rng([7, seed])) for seed in range(draws))
        fits = [(_quiet_autofit(case), case.exact) for case in drawn]
        shares, held = (np.array([f(*fit) for fit in fits]) for f in (_shares, _holds))
        row = {"system": name, "median": listed(np.median(shares, axis=0))}
        row |= {"all": f"{shares.min():.2f} to {shares.max():.2f}"}
        row |= {"intervals that hold": f"{held.sum()} of {held.size}"}
        rows.append(row | {"t₁ resolved": sum(bool(fit.resolved[0]) for fit, _ in fits)})
        print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)
        jax.clear_caches()
    print_table(f"`autofit` on {draws} draws: shares of the exact timescales", rows)


def _markov_timescales(runs, lag, dt):
    from deeptime.clustering import KMeans
    from deeptime.markov.msm import MaximumLikelihoodMSM

    clusters = KMeans(200, max_iter=30, fixed_seed=1, n_jobs=1).fit_fetch(np.concatenate(runs)[::3])
    states = [clusters.transform(run) for run in runs]
    return dt * MaximumLikelihoodMSM(lagtime=lag).fit_fetch(states).timescales(3)


def trajectories():
    """A frame every 0.1, and for the Markov model 200 centres and a lag of one frame or three."""
    jax.config.update("jax_enable_x64", True)
    rows = []
    for dim in (2, 10):
        system = tg.systems.LemonSlice(dim)
        runs = tg.systems.simulate(system, jax.random.key(dim), 3000, n_trajectories=10, stride=100)
        runs = [np.asarray(run) for run in runs]
        estimate = _quiet_autofit(cases.Case(system.samples(runs), cases.LEMON))
        row = {"data": f"Lemon Slice, d = {dim}", "autofit": listed(_shares(estimate, cases.LEMON))}
        for lag in (1, 3):
            row[f"Markov model, lag {lag}"] = listed(
                _markov_timescales(runs, lag, 0.1) / cases.LEMON
            )
        rows.append(row)
    print_table("Ten unbiased runs of 3,000 frames: shares of the exact timescales", rows)


def coverage_cases(count, seed=0):
    """Generators of `count` data sets each."""
    keys, rng = jax.random.split(jax.random.key(seed)), np.random.default_rng(seed)
    low, high = tg.systems.DoubleWell(3), tg.systems.DoubleWell(10)

    def correlated():
        exact = cases.line_timescales(cases.quartic(3), -2.5, 2.5, 1)
        for runs in simulated(low, keys[0], count, 100):
            yield cases.Case(low.samples(runs), exact, 2)

    def biased():
        exact = cases.line_timescales(cases.quartic(10), -2, 2, 1)
        for runs in simulated(low, keys[1], count, 100):
            bias = [np.asarray(low.potential(x) - high.potential(x)) for x in runs]
            yield cases.Case(low.samples(runs, log_weights=bias), exact, 2)

    def wells(barrier):
        return (
            cases.double_well(rng, barrier, 1, 10_000)._replace(n_eigen=2) for _ in range(count)
        )

    def reweighted(log_factor, m=4000, left=4):
        """A 12 kT well that a bias lowers to `left`, with a factor that x does not determine."""
        exact = cases.line_timescales(cases.quartic(12), -2, 2, 1)
        for _ in range(count):
            x = cases.draw_line(rng, cases.quartic(left), -2.5, 2.5, m)
            log_weights = cases.quartic(left - 12)(x) + log_factor(x)
            yield cases.Case(tg.Samples(x, covariance=2, log_weights=log_weights), exact, 2)

    def heated(x):
        """Log-normal with a mean of one. Only hot, light samples come near the barrier."""
        spread = 1 + 1.5 * np.exp(-(x**2) / 0.5)
        return spread * rng.normal(size=len(x)) - spread**2 / 2

    return {
        "12 kT well, biased to 9 kT": reweighted(np.zeros_like, left=9),
        "12 kT well, biased to 7 kT and heated": reweighted(heated, left=7),
        "12 kT well, biased to 7 kT, with Pareto weights": reweighted(
            lambda x: rng.exponential(1 / 1.5, len(x)), left=7
        ),
        "3 kT double well, three correlated runs": correlated(),
        "10 kT double well, runs biased down to 3 kT": biased(),
        "6 kT double well, independent": wells(6),
        "8 kT double well, independent": wells(8),
        "Lemon Slice, d = 2, independent": (
            cases.lemon_slice(rng, 2, m=5000) for _ in range(count)
        ),
    }


def coverage(count=100, only=""):
    """The last column is the median width over that of the central 95% of the estimates."""
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, data in coverage_cases(count).items():
        if only not in name:
            continue
        results = []
        for case in data:
            try:
                estimate, k = _quiet_autofit(case), len(case.exact)
            except ValueError:  # The weights leave too few samples.
                continue
            widths = np.log(np.asarray(estimate.upper / estimate.lower))[:k]
            results.append(
                (_holds(estimate, case.exact), widths, np.log(_shares(estimate, case.exact)))
            )
        for i, (held, widths, logs) in enumerate(np.transpose(results, (2, 1, 0)), 1):
            closed = np.isfinite(widths)
            row = {
                "system": name,
                "timescale": f"t{i}",
                "holds": f"{held.sum():.0f} of {len(held)}",
            }
            row["resolved"] = closed.sum()
            row["closed misses"] = (closed & (held == 0)).sum()
            if closed.sum() > 1:
                width = np.median(widths[closed])
                row |= {
                    "median share": np.exp(np.median(logs[closed])),
                    "width": f"±{np.expm1(width / 2):.0%}",
                }
                row["over the scatter"] = width / (3.92 * logs[closed].std())
            rows.append(row)
        jax.clear_caches()
    print_table(f"Coverage of `autofit`'s 95% intervals over {count} data sets", rows)
