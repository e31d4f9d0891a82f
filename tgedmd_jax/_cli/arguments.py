"""The flags of `tgedmd fit`, and the rules between them."""

# One flag a line reads as a table.
# ruff: noqa: E501

import argparse
import math
from pathlib import Path

from . import cache, input_flags
from .flags import flag, given, integer, tolerance

EXAMPLES = """examples:
  tgedmd fit run-*.xtc --top peptide.pdb --lagged --out run
  tgedmd fit COLVAR --columns p.x p.y --covariance 0.2 --bias opes.bias --kT 1 --skip 1000 --out run
  tgedmd fit x.npy --sigma sigma.npy --drift b.npy --basis my_basis.py:basis --tol 1e-4 --out run
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # fmt: off
    input_flags.add_arguments(parser)

    group = parser.add_argument_group("the model", "With no basis, size, solver, rule or --learn, autofit chooses them and checks the result.")
    group.add_argument("--lagged", action="store_true", help="use the time-lagged estimator, for unbiased runs; a table with no noise flag implies it")
    add = group.add_mutually_exclusive_group().add_argument
    add("--basis", metavar="FILE.py:NAME", help="a TensorBasis, or a function from Samples to one")
    add("--basis-size", type=integer(3), metavar="N", help="the default basis, with N functions for each coordinate")
    add = group.add_argument
    add("--solver", choices=["svd", "dense", "sweeps"], help="GlobalSVD (implied by a tolerance or rank), DenseSVD or Sweeps")
    add("--tol", type=tolerance, help="keep singular values above sqrt(m) TOL")
    add("--rtol", type=tolerance, help="keep those above RTOL times the largest")
    add("--max-rank", type=integer(2), metavar="N", help="the cap on every rank")
    add("--max-sweeps", type=integer(1), metavar="N", help="for --solver sweeps")
    add("--n-eigen", type=integer(2), metavar="N", help="eigenvalues, counting the stationary one (default: 4, or --states if that is more)")
    add("--learn", type=integer(1), metavar="STEPS", help="train the basis for at most this many steps")
    add("--seed", type=integer(0), default=0, metavar="N", help="the random key of autofit or --learn (default: 0)")

    add = parser.add_argument_group("analysis").add_argument
    add("--states", type=integer(2), metavar="N", help="metastable states (default: by the spectral gap)")
    add("--lag", type=integer(1), metavar="ROWS", help="pair frames this many rows of a file apart: the lag of --lagged (default: chosen), or else to calibrate the generator's time")

    add = parser.add_argument_group("the job").add_argument
    add("--out", type=Path, required=True, metavar="FOLDER", help="for results and checkpoints")
    add("--overwrite", action="store_true", help="replace a finished run, or another job's checkpoint")
    add("--precision", choices=["float32", "float64"], help="default: float64 where the device has it")
    add("--batch-size", type=integer(1), metavar="N", help="samples at a time, or in a step of --learn")

    add = parser.add_argument_group("many hosts", "Run the same command on each. They share out the files.").add_argument
    add("--distributed", action="store_true", help="find the other processes through Slurm, Open MPI or a TPU pod")
    add("--coordinator", metavar="HOST:PORT", help="or else: the address of process 0")
    add("--processes", type=integer(1), metavar="N", help="how many there are")
    add("--process-id", type=integer(0), metavar="K", help="which this is, from 0")
    # fmt: on
    cache.add_arguments(parser)


_NEEDS = (
    ("coordinator", "processes"),
    ("processes", "process_id"),
    ("process_id", "coordinator"),
)


def check(options: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, or that would be ignored."""
    input_flags.check(options)
    for name, other in _NEEDS:
        if given(options, name) and not given(options, other):
            raise ValueError(f"{flag(name)} needs {flag(other)}. Pass both, or neither.")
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
                f"--states {options.states} needs {flag(name)} to be as large. Raise it."
            )
    if options.lag and options.lag % options.stride:
        raise ValueError(
            f"--lag counts rows of a file. Pass a multiple of --stride {options.stride}."
        )
    if options.coordinator and options.process_id >= options.processes:
        raise ValueError(f"--process-id counts from 0. Pass less than {options.processes}.")
