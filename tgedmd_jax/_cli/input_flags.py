"""The flags that say what to read."""

# One flag a line reads as a table.
# ruff: noqa: E501

import argparse

from .flags import given, integer, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # fmt: off
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="*", metavar="FILE", help="one trajectory each: .npy, .npz[:KEY], a text table, or what MDTraj reads")
    add("--columns", nargs="+", metavar="COLUMN", help="the coordinates, by name or by index from 0 (default: all but the time)")
    add("--periodic", nargs="*", metavar="COLUMN[=PERIOD]", help="columns that are angles, or all if none is named (default period: 2 pi)")
    add("--skip", type=integer(0), default=0, metavar="N", help="drop the first N rows of each file")
    add("--stride", type=integer(1), default=1, metavar="N", help="then keep every N-th row")
    add("--dt", type=positive, metavar="TIME", help="between rows of a file, for --lagged, --lag and --covariance estimate (default: what the file records)")

    add = parser.add_argument_group("molecular dynamics").add_argument
    add("--top", "--topology", metavar="FILE", help="the topology, such as a .pdb")
    add("--torsions", metavar="backbone|sidechain|all|FILE", help="every phi and psi (default), every chi, both, or a table with four atom indices a row")
    add("--distances", metavar="heavy|ca|FILE", help="between all heavy atoms, all alpha carbons, or a table with two atom indices a row")
    add("--temperature", type=positive, metavar="K", help="with --friction, sets the diffusion")
    add("--friction", type=positive, metavar="PER_PS", help="the Langevin friction")

    group = parser.add_argument_group(
        "the SDE, dX = b dt + sigma dW",
        "A SOURCE is columns of the input, or a file for each input (FILE or FILE:COLUMN).\n"
        "The noise may also be numbers or a matrix in a file; noise and drift may be file.py:function.",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--sigma", nargs="+", metavar="SOURCE", help="sigma: one number, a diagonal, or a SOURCE")
    add("--covariance", nargs="+", metavar="SOURCE", help="sigma sigma^T, twice the diffusion constant; or `estimate`, to learn it")
    group.add_argument("--drift", nargs="+", metavar="SOURCE", help="b; selects the general estimator")
    group.add_argument("--reversible", action="store_true", help="use the reversible estimator even so")
    add = group.add_mutually_exclusive_group().add_argument
    add("--weights", nargs="+", metavar="SOURCE", help="importance weights")
    add("--log-weights", nargs="+", metavar="SOURCE", help="their logarithms")
    add("--bias", nargs="+", metavar="SOURCE", help="bias potentials, summed; weights are exp(bias/kT)")
    add("--umbrellas", metavar="METADATA", help="WHAM's table of file, centre and force constant; the FILEs are then optional")
    add("--reweight", action="store_true", help="with --lag or --lagged, bring short or drifting runs to equilibrium")
    group.add_argument("--restrained", nargs="+", metavar="COLUMN", help="what the umbrellas restrain (default: the first coordinates)")
    group.add_argument("--kT", type=positive, metavar="ENERGY", help="in the unit of --bias or of the force constants")
    # fmt: on


def check(options: argparse.Namespace) -> None:
    """Refuse flags that the command would ignore. The reader checks the other rules."""
    if given(options, "sigma", "covariance", "top"):
        require_use_for_dt(options, options.lagged)


def require_use_for_dt(options: argparse.Namespace, is_lagged: bool) -> None:
    if options.dt and not (is_lagged or options.lag or options.covariance == ["estimate"]):
        raise ValueError(
            "--dt needs --lagged, --lag or --covariance estimate. Pass one of them, or drop it."
        )
