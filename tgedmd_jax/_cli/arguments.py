"""The flags of `tgedmd fit`, and the rules between them."""

# One flag a line reads as a table.
# ruff: noqa: E501

import argparse
import math
from collections.abc import Callable
from pathlib import Path

EXAMPLES = """examples:
  tgedmd fit COLVAR --columns p.x p.y --covariance 0.2 --bias opes.bias --kT 1 --skip 1000 --out run
  tgedmd fit run-*.xtc --top peptide.pdb --torsions backbone --states 2 --out run
  tgedmd fit x.npy --sigma sigma.npy --drift b.npy --basis my_basis.py:basis --tol 1e-4 --out run
"""


def _integer(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) < 2**63):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return read


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _tolerance(text: str) -> float:
    return 0.0 if text in ("0", "0.0") else positive(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # fmt: off
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="+", metavar="FILE", help="one trajectory each: .npy, .npz[:KEY], a text table, or what MDTraj reads")
    add("--columns", nargs="+", metavar="COLUMN", help="the coordinates, by name or by index from 0 (default: all but the time)")
    add("--periodic", nargs="*", metavar="COLUMN[=PERIOD]", help="columns that are angles, or all if none is named (default period: 2 pi)")
    add("--skip", type=_integer(0), default=0, metavar="N", help="drop the first N rows of each file")
    add("--stride", type=_integer(1), default=1, metavar="N", help="then keep every N-th row")

    add = parser.add_argument_group("molecular dynamics").add_argument
    add("--top", metavar="FILE", help="the topology, such as a .pdb")
    add("--torsions", metavar="backbone|FILE", help="every phi and psi (default), or a table with four atom indices a row")
    add("--temperature", type=positive, metavar="K", help="with --friction, sets the diffusion")
    add("--friction", type=positive, metavar="PER_PS", help="the Langevin friction")

    group = parser.add_argument_group(
        "the SDE, dX = b dt + sigma dW",
        "A SOURCE is columns of the input, or a file for each input (FILE or FILE:COLUMN).\n"
        "The noise may also be numbers or a matrix in a file; noise and drift may be file.py:function.",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--sigma", nargs="+", metavar="SOURCE", help="sigma: one number, a diagonal, or a SOURCE")
    add("--covariance", nargs="+", metavar="SOURCE", help="sigma sigma^T, twice the diffusion constant")
    group.add_argument("--drift", nargs="+", metavar="SOURCE", help="b; selects the general estimator")
    group.add_argument("--reversible", action="store_true", help="use the reversible estimator even so")
    add = group.add_mutually_exclusive_group().add_argument
    add("--weights", nargs="+", metavar="SOURCE", help="importance weights")
    add("--log-weights", nargs="+", metavar="SOURCE", help="their logarithms")
    add("--bias", nargs="+", metavar="SOURCE", help="bias potentials, summed; weights are exp(bias/kT)")
    group.add_argument("--kT", type=positive, metavar="ENERGY", help="in the unit of --bias")

    group = parser.add_argument_group("the model", "What is left out is chosen on held-out data.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--basis", metavar="FILE.py:NAME", help="a TensorBasis, or a function from Samples to one")
    add("--basis-size", type=_integer(3), metavar="N", help="functions for each coordinate")
    add = group.add_argument
    add("--solver", choices=["svd", "dense", "sweeps"], help="GlobalSVD (implied by a tolerance or rank), DenseSVD or Sweeps")
    add("--tol", type=_tolerance, help="keep singular values above sqrt(m) TOL")
    add("--rtol", type=_tolerance, help="keep those above RTOL times the largest")
    add("--max-rank", type=_integer(2), metavar="N", help="the cap on every rank")
    add("--max-sweeps", type=_integer(1), metavar="N", help="for --solver sweeps")
    add("--n-eigen", type=_integer(2), metavar="N", help="eigenvalues, counting the stationary one (default: 4, or --states if that is more)")
    add("--learn", type=_integer(1), metavar="STEPS", help="train the basis for at most this many steps")
    add("--seed", type=_integer(0), default=0, metavar="N", help="for --learn (default: 0)")

    add = parser.add_argument_group("analysis").add_argument
    add("--states", type=_integer(2), metavar="N", help="metastable states (default: by the spectral gap)")
    add("--lag", type=_integer(1), metavar="ROWS", help="calibrate time on pairs this many rows of a file apart")
    add("--dt", type=positive, metavar="TIME", help="between rows of a file, for --lag (default: what the file records)")

    add = parser.add_argument_group("the job").add_argument
    add("--out", type=Path, required=True, metavar="FOLDER", help="for results and checkpoints")
    add("--overwrite", action="store_true", help="replace a finished run, or another job's checkpoint")
    add("--precision", choices=["float32", "float64"], help="default: float64 where the device has it")
    add("--batch-size", type=_integer(1), metavar="N", help="samples at a time, or in a step of --learn")

    add = parser.add_argument_group("many hosts", "Run the same command on each. They share out the files.").add_argument
    add("--distributed", action="store_true", help="find the other processes through Slurm, Open MPI or a TPU pod")
    add("--coordinator", metavar="HOST:PORT", help="or else: the address of process 0")
    add("--processes", type=_integer(1), metavar="N", help="how many there are")
    add("--process-id", type=_integer(0), metavar="K", help="which this is, from 0")
    # fmt: on


_NEEDS = (
    ("bias", "kT"),
    ("kT", "bias"),
    ("temperature", "friction"),
    ("friction", "temperature"),
    ("dt", "lag"),
    ("coordinator", "processes"),
    ("processes", "process_id"),
    ("process_id", "coordinator"),
)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def given(options: argparse.Namespace, *names: str) -> list[str]:
    """Those of these flags that were passed."""
    return [flag(name) for name in names if getattr(options, name) is not None]


def check(options: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, or that would be ignored."""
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
    if options.basis and options.periodic is not None:
        raise ValueError("--periodic shapes the default basis, which --basis replaces. Drop one.")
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
