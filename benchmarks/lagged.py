"""The time-lagged `autofit`: recorded runs, its score beside a Markov model's, and its coverage."""

import logging
import warnings

import jax
import numpy as np
import scipy.linalg

import tgedmd_jax as tg

from . import brownian, cases
from .measure import listed, print_table
from .workloads import DATA

PROTEINS = {
    "pentapeptide": ("run-*.xtc", "top.pdb", 5, {}),
    "ala10": ("ala10-*.xtc", "ala10.pdb", 4, {}),
    "bpti": ("run.xtc", "top.pdb", 4, {"distances": "ca", "dt": 250_000}),
    "ala2": ("trajectory-*.dcd", "ala2.pdb", 3, {"dt": 1}),
}
SCORE_LAGS = {"pentapeptide": 5, "ala10": 20, "bpti": 4}


def _quiet_autofit(samples, n_eigen, **options):
    with warnings.catch_warnings(action="ignore"):
        return tg.autofit(samples, n_eigen, progress=False, **options)


def proteins(names=PROTEINS):
    """The name, the samples and `n_eigen` of each whose files are there."""
    for name in names:
        files, top, n_eigen, options = PROTEINS[name]
        if (folder := DATA / name).is_dir():
            options |= {"top": folder / top, "lagged": True}
            yield name, tg.io.read_samples(folder / files, **options), n_eigen


def recorded(keys=5):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, samples, n_eigen in proteins():
        estimate = _quiet_autofit(samples, n_eigen)
        print(f"{name}\n{estimate}\n", flush=True)
        others = [_quiet_autofit(samples, n_eigen, key=jax.random.key(k)) for k in range(keys)]
        times = np.array([each.timescales for each in others])
        spans = "; ".join(
            f"{low:.3g} to {high:.3g}" for low, high in zip(times.min(0), times.max(0), strict=True)
        )
        resolved = np.sum([each.resolved for each in others], axis=0)
        rows.append(
            {"data": name, f"{keys} other keys, in ps": spans, "resolved": listed(resolved)}
        )
    print_table("The time-lagged `autofit` on recorded runs", rows)


def _vamp_score(runs, lag):
    """VAMP-2 of these functions, by symmetrised sums and without the constant."""
    first, second = (
        np.vstack([run[rows] for run in runs]) for rows in (slice(-lag), slice(lag, None))
    )
    mean = (first.mean(axis=0) + second.mean(axis=0)) / 2
    first, second = first - mean, second - mean
    mass, cross = first.T @ first + second.T @ second, first.T @ second + second.T @ first
    values = scipy.linalg.eigvalsh(cross, mass + 1e-10 * mass.trace() * np.eye(len(mass)))
    return (values.clip(0) ** 2).sum()


def _markov_eigenfunctions(training, held_out, periodic, lag, n):
    """TICA, 200 centres and a reversible Markov model. An unvisited centre gets the mean, zero."""
    from deeptime.clustering import KMeans
    from deeptime.decomposition import TICA
    from deeptime.markov.msm import MaximumLikelihoodMSM

    logging.disable(logging.WARNING)  # deeptime logs each cluster that it leaves out.
    if periodic:
        training, held_out = (
            [np.c_[np.cos(x), np.sin(x)] for x in runs] for runs in (training, held_out)
        )
    tica = TICA(lagtime=lag, dim=6).fit_fetch(training)
    training, held_out = ([tica.transform(x) for x in runs] for runs in (training, held_out))
    points = np.concatenate(training)
    centres = KMeans(200, max_iter=50, fixed_seed=1, n_jobs=1).fit_fetch(
        points[:: 1 + len(points) // 20_000]
    )
    model = MaximumLikelihoodMSM(lagtime=lag).fit_fetch([centres.transform(x) for x in training])
    functions = np.zeros((200, n))
    functions[model.count_model.state_symbols] = model.eigenvectors_right(n + 1)[:, 1:].real
    return [functions[centres.transform(x)] for x in held_out]


def scores(n_splits=4):
    """On random halves of 24 or more stretches. Each half trains once, and is held out once."""
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, samples, n_eigen in proteins(SCORE_LAGS):
        lag, runs, results = SCORE_LAGS[name], samples.trajectories, []
        stretches = [part for run in runs for part in np.array_split(run, -(-24 // len(runs)))]
        for seed in range(n_splits):
            order = np.random.default_rng(seed).permutation(len(stretches))
            halves = [[stretches[k] for k in sorted(order[side::2])] for side in (0, 1)]
            for training, held_out in (halves, halves[::-1]):
                seen, unseen = (
                    tg.Samples(x, periodic=samples.periods) for x in (training, held_out)
                )
                ours = tg.analysis.score(_quiet_autofit(seen, n_eigen, lag=lag), unseen)
                theirs = _markov_eigenfunctions(
                    training, held_out, any(samples.periods), lag, n_eigen - 1
                )
                results.append((ours, _vamp_score(theirs, lag)))
        means, errors = np.mean(results, 0), np.std(results, 0, ddof=1) / len(results) ** 0.5
        cells = [f"{mean:.2f} ± {error:.2f}" for mean, error in zip(means, errors, strict=True)]
        rows.append(
            {"data": name, "lag in rows": lag, "autofit": cells[0], "Markov model": cells[1]}
        )
    print_table(f"Held-out VAMP-2 on {2 * n_splits} halves, with its standard error", rows)


def lemon_slice(draws=3):
    """Ten runs of 3,000 frames, t₁/10 apart."""
    jax.config.update("jax_enable_x64", True)
    rows = []
    for dim in (2, 10, 100):
        system, shares = tg.systems.LemonSlice(dim), []
        for key in jax.random.split(jax.random.key(dim), draws):
            runs = tg.systems.simulate(system, key, 3000, n_trajectories=10, stride=268)
            samples = tg.Samples(runs, times=[0.268 * np.arange(3000)] * 10)
            shares.append(np.asarray(_quiet_autofit(samples, 4).timescales) / cases.LEMON)
        span = f"{np.min(shares):.2f} to {np.max(shares):.2f}"
        rows.append({"d": dim, "median": listed(np.median(shares, axis=0)), "all": span})
    print_table(f"The Lemon Slice in {draws} draws: shares of the exact timescales", rows)


def kramers_timescale(well, friction, degree=28, levels=24):
    """t₁ of Langevin dynamics with unit mass and kT, in polynomials of position and velocity."""
    x, p = well.density()
    x, p = x[p > 1e-14], p[p > 1e-14]  # Further out, high polynomials would lose all digits.
    legendre, u = np.polynomial.legendre, x / x.max()
    values = legendre.legvander(u, degree)
    slopes = legendre.legval(u, legendre.legder(np.eye(degree + 1))).T / x.max()
    orthonormal, triangle = np.linalg.qr(values * np.sqrt(p)[:, None])
    derivative = orthonormal.T @ (slopes * np.sqrt(p)[:, None]) @ np.linalg.inv(triangle)
    transport = np.kron(np.diag(np.sqrt(np.arange(1, levels)), -1), derivative)
    damping = friction * np.kron(np.diag(np.arange(levels)), np.eye(degree + 1))
    return -1 / np.sort(np.linalg.eigvals(transport - transport.T - damping).real)[-2]


def _langevin(well, friction, shape, n_frames, dt, rng, step=0.02):
    """The positions of runs in equilibrium, by the BAOAB scheme."""
    x, v, frames = well.draw(rng, shape), rng.normal(size=shape), []
    kept = np.exp(-friction * step)
    for _ in range(n_frames):
        for kick in rng.normal(0, (1 - kept**2) ** 0.5, (round(dt / step), *shape)):
            v = v + step / 2 * well.force(x)
            x, v = x + step / 2 * v, kept * v + kick
            x = x + step / 2 * v
            v = v + step / 2 * well.force(x)
        frames.append(x)
    return np.stack(frames, axis=-1)


def coverage_cases(count, seed=0):
    """For each system: `count` sets of four runs, the time between frames, and the exact values."""
    rng, shape = np.random.default_rng(seed), (count, 4)
    well = brownian.Well(4, 0.5)
    slow = brownian.simulate(well.force, well.draw(rng, 4 * count), 2500, 0.1, rng, 5e-3)
    x = np.concatenate([slow.reshape(*shape, -1, 1), rng.normal(size=(*shape, 2500, 4))], axis=-1)
    yield "a tilted 4 kT well, turned, d = 5", x @ cases.rotation(rng, 5), 0.1, [well.exact()[0]]

    system, key = tg.systems.LemonSlice(2), jax.random.key(seed)
    runs = tg.systems.simulate(system, key, 1000, n_trajectories=4 * count, stride=268)
    yield "Lemon Slice, d = 2", np.reshape(runs, (*shape, -1, 2)), 0.268, cases.LEMON

    well = brownian.Well(3)
    x = _langevin(well, 2.0, shape, 5000, 0.2, rng)
    yield "a 3 kT well with inertia, positions alone", x, 0.2, [kramers_timescale(well, 2.0)]


def coverage(count=100, only=""):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, draws, dt, exact in coverage_cases(count):
        if only not in name:
            continue
        results = []
        for runs in draws:
            samples = tg.Samples(list(runs), times=[dt * np.arange(len(run)) for run in runs])
            found = _quiet_autofit(samples, len(exact) + 1)
            results.append(np.array([found.timescales, found.lower, found.upper]) / exact)
        for i, (shares, lower, upper) in enumerate(np.transpose(results, (2, 1, 0)), 1):
            closed = np.isfinite(upper)
            row = {"system": name, "timescale": f"t{i}"}
            row |= {"holds": np.sum((lower <= 1) & (upper >= 1)), "resolved": closed.sum()}
            row["median share"] = np.median(shares)
            row["median half-width"] = f"{np.median(np.sqrt(upper / lower)[closed]) - 1:.0%}"
            rows.append(row)
    print_table(f"Coverage of the time-lagged 95% intervals over {count} data sets", rows)
