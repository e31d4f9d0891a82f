"""The time-lagged estimator's speed: against deeptime and scikit-tt, and with many features."""

import json
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal

import tgedmd_jax as tg

from . import peer, workloads
from .default_path import timed_process
from .measure import in_new_process, print_table, steady, timed
from .workloads import DATA

# The files, our flags, and the flags of each peer.
PROTEINS = {
    "pentapeptide": (
        "run-*.xtc",
        ["--n-eigen", 5],
        {"one model": ["--lag", 10], "Bayesian": ["--lag", 10, "--bayesian", 1, 2, 5, 10, 20]},
    ),
    "bpti": (
        "run.xtc",
        ["--distances", "ca", "--dt", 250_000],
        {"one model": ["--lag", 4, "--distances"]},
    ),
}


def _command(folder, *arguments):
    flags = ["--lagged", "--no-cache", "--overwrite", "--out", Path(folder, "run")]
    return timed_process(["-m", "tgedmd_jax", "fit", *arguments, *flags])


def proteins(turns=3):
    """Whole processes from files to results, with no compilation cache, taking turns."""
    script, rows = Path(__file__).with_name("markov_pipeline.py"), []
    for name, (pattern, flags, peers) in PROTEINS.items():
        top, files = DATA / name / "top.pdb", sorted((DATA / name).glob(pattern))
        if not files:
            print(f"\n{name}/ is not among the outside data: set TGEDMD_DATA (see docs/data.md).")
            continue
        with tempfile.TemporaryDirectory() as folder:
            seconds = [
                [
                    _command(folder, *files, "--top", top, *flags).seconds,
                    *(
                        timed_process([script, folder, top, *files, *each])[0]
                        for each in peers.values()
                    ),
                ]
                for _ in range(turns)
            ]
        ours, *others = np.median(seconds, axis=0)
        rows += [
            {"data": name, "ours (s)": ours, "peer": kind, "peer (s)": other, "ratio": ours / other}
            for kind, other in zip(peers, others, strict=True)
        ]
    if rows:
        print_table("`tgedmd fit --lagged` against deeptime", rows)


def features(sizes=(100, 1000, 10_000), m=10_000):
    """A two-state process along a random direction, among features that relax within a frame."""
    rng, rows = np.random.default_rng(0), []
    for d in sizes:
        flips = np.cumsum(rng.random(m) < 0.01) % 2
        noise = scipy.signal.lfilter([1], [1, -0.3], rng.normal(size=(m, d)), axis=0)
        with tempfile.TemporaryDirectory() as folder:
            x = noise + np.outer(flips, rng.normal(size=d))
            np.save(path := Path(folder, "x.npy"), x.astype(np.float32))
            run = _command(folder, path)
            timescale = json.loads(Path(folder, "run", "summary.json").read_text())["timescales"][0]
        row = {"features": f"{d:,}", "s": run.seconds, "peak GB": run.gigabytes}
        row["× the row before"] = run.seconds / rows[-1]["s"] if rows else np.nan
        rows.append(row | {"t₁ over exact": timescale * -np.log(1 - 2 * 0.01)})
    print_table(f"`tgedmd fit --lagged` on {m:,} frames", rows)


def _koopman_eigenvalues(x, modes, lag, max_rank):
    basis = tg.TensorBasis([mode.built() for mode in modes])

    def fit():
        solver = tg.GlobalSVD(max_rank=max_rank)
        model = tg.fit(basis, tg.Samples(x), solver, lag=lag, reversible=False, progress=False)
        return np.real(np.exp(lag * np.asarray(model.eigenvalues)[:4]))  # As scikit-tt gives them.

    first = timed(fit)[0]
    return first, *steady(fit)


def _theirs(*problem):
    return timed(peer.lagged(*problem))


def scikit_tt(lag=20, max_rank=60, turns=5):
    """Plain tensor-based EDMD with the paper's basis, on one run of deca-alanine."""
    if not (peer.is_available() and workloads.PEPTIDE.is_dir()):
        print("\nThis needs scikit-tt on PYTHONPATH, and the outside data (see docs/data.md).")
        return
    files = {"top": workloads.PEPTIDE / "ala10.pdb", "lagged": True}
    x = np.asarray(tg.io.read_samples(workloads.PEPTIDE / "ala10-1.xtc", **files).x, float)
    problem = x[:, workloads.INNER], [workloads.PHI, workloads.PSI] * 5, lag, max_rank

    def trial():
        first, second, ours = in_new_process(_koopman_eigenvalues, *problem)
        seconds, theirs = in_new_process(_theirs, *problem)
        return first, second, seconds, np.abs(ours - theirs).max()

    first, second, seconds, difference = np.median([trial() for _ in range(turns)], axis=0)
    row = {"frames": f"{len(x):,}", "first (s)": first, "second (s)": second}
    row |= {"scikit-tt (s)": seconds, "× first": seconds / first, "× second": seconds / second}
    row["eigenvalues differ"] = f"{difference:.0e}"
    print_table("Time-lagged `GlobalSVD` against `tedmd.amuset_hosvd`", [row])
