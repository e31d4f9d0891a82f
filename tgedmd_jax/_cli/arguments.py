"""The flags of `tgedmd fit`, and the rules between them."""

# One flag a line reads as a table.
# ruff: noqa: E501

import argparse
import math
from pathlib import Path

from . import cache, input_flags
from .flags import flag, given, integer, tolerance

ABOUT = "Find the slow timescales and states of trajectories. Repeat a killed command to resume it."
EXAMPLES = """examples:
  tgedmd fit run-*.xtc --top peptide.pdb --lagged --out run
  tgedmd fit COLVAR --columns p.x p.y --covariance 0.2 --bias opes.bias --kT 1 --skip 1000 --out run
  tgedmd fit x.npy --sigma sigma.npy --drift b.npy --basis my_basis.py:basis --tol 1e-4 --out run
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # fmt: off
    input_flags.add_arguments(parser)

    group = parser.add_argument_group("the model", "By default the basis functions are chosen automatically, and checked on held-out\nsamples. A basis, solver, tolerance, rank or --learn turns that off.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--basis", metavar="FILE.py:NAME", help="your own basis: a TensorBasis in a Python file, or a function that returns one and may take the Samples")
    add("--basis-size", type=integer(3), metavar="N", help="use the default basis, with N functions for each coordinate")
    add = group.add_argument
    add("--solver", choices=["svd", "dense", "sweeps"], help="how the tensor train is found: by a global SVD (implied by a tolerance or a rank), by a dense SVD, or by variational sweeps")
    add("--tol", type=tolerance, help="keep the singular values above TOL times the square root of the number of samples")
    add("--rtol", type=tolerance, help="keep the singular values above RTOL times the largest one")
    add("--max-rank", type=integer(2), metavar="N", help="the highest rank that the tensor train may have")
    add("--max-sweeps", type=integer(1), metavar="N", help="the most sweeps that --solver sweeps may make")
    add("--learn", type=integer(1), metavar="STEPS", help="optimise the parameters of the basis for at most this many steps")
    add("--reversible", action="store_true", help="use the reversible estimator even if --drift is given")
    add("--seed", type=integer(0), default=0, metavar="N", help="the random seed of the automatic choice and of --learn (default: 0)")

    add = parser.add_argument_group("analysis").add_argument
    add("--n-eigen", type=integer(2), metavar="N", help="the number of eigenvalues, counting the stationary one, so N - 1 timescales (default: 4, or --states if that is more)")
    add("--states", type=integer(2), metavar="N", help="the number of metastable states (default: as many as the largest gap between timescales suggests)")

    add = parser.add_argument_group("the job").add_argument
    add("--out", type=Path, required=True, metavar="FOLDER", help="the folder for results and checkpoints (required)")
    add("--overwrite", action="store_true", help="replace a finished run, or another job's checkpoint, in that folder")
    add("--precision", choices=["float32", "float64"], help="the floating-point precision (default: float64 if the device supports it)")
    add("--batch-size", type=integer(1), metavar="N", help="the number of samples that are processed at once, or in one step of --learn; lower it to save memory")

    add = parser.add_argument_group("many hosts", "Run the same command on each host. The processes divide the files among them.").add_argument
    add("--distributed", action="store_true", help="find the other processes through Slurm, Open MPI or a TPU pod")
    add("--coordinator", metavar="HOST:PORT", help="without such a scheduler: the address of process 0")
    add("--processes", type=integer(1), metavar="N", help="with --coordinator: the number of processes")
    add("--process-id", type=integer(0), metavar="K", help="with --coordinator: the number of this process, counted from 0")
    # fmt: on
    cache.add_arguments(parser)


def check(options: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, or that would be ignored."""
    if 0 < len(given(options, "coordinator", "processes", "process_id")) < 3:
        raise ValueError("--coordinator, --processes and --process-id go together. Pass all three.")
    if options.solver == "sweeps" and (rules := given(options, "tol", "rtol")):
        raise ValueError(f"--solver sweeps has no tolerance. Drop {rules[0]}, or pass --max-rank.")
    if options.solver != "sweeps" and options.max_sweeps:
        raise ValueError("--max-sweeps needs --solver sweeps. Pass both, or neither.")
    if options.solver in ("svd", "dense") and not given(options, "tol", "rtol", "max_rank"):
        raise ValueError(
            f"--solver {options.solver} needs --tol, --rtol or --max-rank. Pass one, or leave out "
            "--solver to have both chosen."
        )
    for name in ("n_eigen", "max_rank"):
        if (getattr(options, name) or math.inf) < (options.states or 0):
            raise ValueError(
                f"--states {options.states} needs a {flag(name)} at least as large. Raise it."
            )
    if options.coordinator and options.process_id >= options.processes:
        raise ValueError(f"--process-id counts from 0. Pass less than {options.processes}.")
