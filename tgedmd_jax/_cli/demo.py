"""`tgedmd demo`: simulate the Lemon Slice potential, fit it, and find its states."""

import argparse
from pathlib import Path

import jax
import numpy as np

from .. import plot, systems
from .._autofit.autofit import autofit
from .._execution.precision import set_precision
from .._util.atomic import atomic_write
from .._util.text import table
from ..analysis import pcca
from . import cache

ABOUT = "Simulate a model potential with four wells, fit it, and compare with its exact timescales."
EXAMPLES = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("tgedmd-demo.png"),
        metavar="FILE",
        help="the figure, .png, .pdf or .svg (default: %(default)s)",
    )
    cache.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    kind = options.out.suffix.lower()[1:]
    if kind not in ("png", "pdf", "svg") or not options.out.parent.is_dir():
        raise ValueError(f"--out {options.out}: name a .png, .pdf or .svg in a folder that exists.")
    set_precision()
    cache.configure_cache(options)
    system = systems.LemonSlice(3)
    print("Simulating the Lemon Slice: four wells on a ring, in 3 dimensions.", flush=True)
    trajectories = systems.simulate(
        system, jax.random.key(0), 300, n_trajectories=64, stride=100, burn_in=100, x0=np.eye(3)[0]
    )
    samples = system.samples(trajectories)
    print(f"Fitting {len(samples):,} samples, with no basis given.", flush=True)
    estimate = autofit(samples)

    exact = -1 / np.asarray(system.exact_eigenvalues(4))[1:]
    columns = np.stack([estimate.timescales, estimate.lower, estimate.upper, exact], axis=1)
    rows = [(f"t{i}", *row) for i, row in enumerate(columns, 1)]
    head = ("", "timescale", "lower", "upper", "exact")
    print(f"\n{table('Timescales with 95% intervals', [head, *rows])}")
    states = pcca(estimate, samples)
    print(f"\n{states}")

    figure = Figure(figsize=(13, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.plot([1, 2, 3], exact, "_", color="black", markersize=22, label="exact")
    plot.timescales(estimate, label="tgEDMD", ax=left)
    plot.eigenfunction(estimate.model, samples, 1, ax=middle).set_aspect("equal")
    plot.states(states, samples, ax=right).set_aspect("equal")
    with atomic_write(options.out) as file:
        figure.savefig(file, format=kind, dpi=130)
    print(f"\nWrote {options.out}")
