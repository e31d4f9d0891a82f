"""The peer of `tgedmd fit`: MDTraj, then deeptime's TICA, k-means, Markov model and PCCA+."""

import argparse
import itertools
import json
from pathlib import Path

import mdtraj
import numpy as np
from deeptime.clustering import KMeans
from deeptime.decomposition import TICA
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import BayesianMSM, MaximumLikelihoodMSM


def features(path, topology, distances):
    run = mdtraj.load(path, top=topology)
    if distances:
        pairs = itertools.combinations(run.topology.select("name CA"), 2)
        return mdtraj.compute_distances(run, list(pairs), periodic=False)
    angles = np.hstack([mdtraj.compute_phi(run)[1], mdtraj.compute_psi(run)[1]])
    return np.hstack([np.cos(angles), np.sin(angles)])


def bayesian_intervals(runs, lag):
    """The 95% intervals of three timescales, from deeptime's default of 100 sampled models."""
    counts = TransitionCountEstimator(lag, "effective").fit_fetch(runs).submodel_largest()
    found = BayesianMSM().fit_fetch(counts).gather_stats("timescales", k=3)
    return [found.L.tolist(), found.R.tolist()]


def main(folder, topology, paths, lag, distances, bayesian):
    runs = [features(path, topology, distances) for path in paths]
    tica = TICA(lagtime=lag, dim=6).fit_fetch(runs)
    runs = [tica.transform(run) for run in runs]
    centres = KMeans(200, max_iter=50, fixed_seed=1).fit_fetch(np.concatenate(runs))
    runs = [centres.transform(run) for run in runs]
    model = MaximumLikelihoodMSM(lagtime=lag).fit_fetch(runs)
    states = np.full(200, -1)
    states[model.count_model.state_symbols] = model.pcca(2).assignments
    np.save(Path(folder, "states.npy"), states[np.concatenate(runs)])
    Path(folder, "timescales.json").write_text(json.dumps(model.timescales(3).tolist()))
    intervals = {each: bayesian_intervals(runs, each) for each in bayesian}
    Path(folder, "intervals.json").write_text(json.dumps(intervals))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="where the results go")
    parser.add_argument("topology")
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--lag", type=int, default=20, help="in frames")
    parser.add_argument("--distances", action="store_true", help="of alpha carbons, not torsions")
    parser.add_argument("--bayesian", type=int, nargs="*", default=(), help="lags for intervals")
    main(**vars(parser.parse_args()))
