"""`tgedmd fit` with no flag on the model, against a Markov model in deeptime.

Each is timed as a whole process, from files to results on disk. They take turns, and a case is
compared with the mean of the peer's runs just before and after it.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tgedmd_jax._samples.fields import sample_columns

from . import cases
from .measure import print_table
from .workloads import DATA, ROOT

DECA_ALANINE, SMALL, WIDE = "deca-alanine", *(f"Lemon Slice, shuffled, d = {d}" for d in (10, 100))
FEW, MANY = (f"Lemon Slice, d = 10, m = {m:,}" for m in (10**5, 10**6))
WARM = (DECA_ALANINE, "muller-opes", SMALL)
MOST_TIMES_THE_PEER = {DECA_ALANINE: 3, WIDE: 12, FEW: "–", MANY: "–"}  # All others: 6.


class Run(NamedTuple):
    seconds: float
    gigabytes: float  # The peak of resident memory, mapped files included. NaN but on Linux.


def timed_process(arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), *sys.path[1:]])
    peak, start = np.nan, time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process:
            while process.poll() is None:
                with contextlib.suppress(OSError, IndexError):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak = int(status.split("VmHWM:")[1].split()[0]) * 1024e-9
                time.sleep(0.02)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{log.read()}")
    return Run(seconds, peak)


def recorded_cases(data, molecule):
    """The arguments of each; those whose files are not there are left out."""
    biased = ["--bias", "opes.bias", "--kT", 1, "--skip", 1000]
    found = {DECA_ALANINE: [*molecule[1:], "--top", molecule[0], "--states", 2, "--lag", 20]}
    for name in ("muller-opes", "muller-three-wells", "muller-unsampled"):
        found[name] = [data / name / "COLVAR", "--columns", "p.x", "p.y", "--covariance", 0.2]
        found[name] += biased
    found["ala2-umbrellas"] = [data / "ala2-umbrellas" / "COLVAR", "--columns", "phi", "psi"]
    found["ala2-umbrellas"] += ["--covariance", 2, *biased[:2], "--kT", 2.494339, "--skip", 1000]
    opes = data / "ala2-opes"
    found["ala2-opes"] = [opes / "alanine.xtc", "--top", opes / "ala.pdb", "--temperature", 300]
    found["ala2-opes"] += ["--friction", 10, "--bias", f"{opes / 'COLVAR'}:opes.bias"]
    found["ala2-opes"] += ["--kT", 2.494339, "--skip", 500]
    short = sorted((ROOT / "tests" / "data" / "faults" / "short-runs").glob("*.npy"))
    found["short runs"] = [*short, "--covariance", 2]
    return {name: arguments for name, arguments in found.items() if arguments[0].exists()}


def write_case(case, folder):
    """Put a synthetic case into files, and give the arguments that read them."""
    columns = sample_columns(case.samples)
    arguments = ["--n-eigen", case.n_eigen, *["--periodic"] * all(case.samples.periods)]
    arguments += ["--covariance", 2] * (columns.noise is None)
    for name, column in {"x": columns.x, "sigma": columns.noise, "drift": columns.drift}.items():
        if column is not None:
            np.save(folder / f"{name}.npy", np.concatenate(column))
            arguments += [f"--{name}", folder / f"{name}.npy"] * (name != "x")
    return [folder / "x.npy", *arguments]


def run(only=(), turns=1):
    molecule = [DATA / "ala10" / "ala10.pdb", *sorted((DATA / "ala10").glob("*.xtc"))]
    if len(molecule) == 1:
        print("\nThe default path needs the outside data: set TGEDMD_DATA (see docs/data.md).")
        return
    synthetic = cases.TARGETS | {
        FEW: lambda rng: cases.lemon_slice(rng, 10, m=10**5),
        MANY: lambda rng: cases.lemon_slice(rng, 10, m=10**6),
    }
    recorded, rows = recorded_cases(DATA, molecule), {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def peer():
            script = Path(__file__).with_name("markov_pipeline.py")
            return timed_process([script, folder, *molecule]).seconds

        peer()  # These two bring the files and the libraries into memory.
        timed_process(["-m", "tgedmd_jax", "--version"])
        peers = [peer()]
        for name in recorded | synthetic:
            if only and not any(word in name for word in only):
                continue
            arguments = recorded.get(name)
            arguments = arguments or write_case(synthetic[name](np.random.default_rng(0)), folder)
            command = [
                "-m",
                "tgedmd_jax",
                "fit",
                *arguments,
                "--overwrite",
                "--out",
                folder / "run",
            ]
            turns_taken = []
            for _ in range(turns):
                ours = timed_process([*command, "--no-cache"])
                peers.append(peer())
                turns_taken.append([*ours, ours.seconds / np.mean(peers[-2:])])
            seconds, gigabytes, ratio = np.median(turns_taken, axis=0)
            summary = json.loads((folder / "run" / "summary.json").read_text())
            rows[name] = {"case": name, "s": seconds, "× peer": ratio}
            rows[name] |= {"target": MOST_TIMES_THE_PEER.get(name, 6), "peak GB": gigabytes}
            rows[name]["t₁"] = summary["timescales"][0] if summary["resolved"][0] else "open"
            kept = [each for each in summary["chosen"]["tried"] if each["kept"]]
            if name == DECA_ALANINE:
                rows[name]["t₁ held out"] = kept[-1]["held_out_timescales"][0]
            if name in WARM:
                rows[name]["warm s"] = _warm_seconds(command)
            print(f"{name}: {seconds:.1f} s", file=sys.stderr, flush=True)
        markov = json.loads((folder / "timescales.json").read_text())
    title = f"From files to results. The peer takes {np.median(peers):.2f} s on deca-alanine"
    print_table(f"{title}, and finds t₁ = {markov[0]:.0f} ps", list(rows.values()))
    _print_growth(rows)


def _warm_seconds(command):
    """The second run with a cache of its own, under the command's settings."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"JAX_COMPILATION_CACHE_DIR": cache}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        timed_process(command, **settings)
        return timed_process(command, **settings).seconds


def _print_growth(rows):
    steps = {
        "samples, from m = 10⁵": (FEW, MANY, 10),
        "coordinates, from d = 10": (SMALL, WIDE, 15),
    }
    growth = [
        {"ten times the": what, "× time": rows[after]["s"] / rows[before]["s"], "target": most}
        | {"peak GB": rows[after]["peak GB"]}
        for what, (before, after, most) in steps.items()
        if {before, after} <= rows.keys()
    ]
    if growth:
        print_table("Growth, on the Lemon Slice", growth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.default_path", description=__doc__)
    parser.add_argument("only", nargs="*", help="words from the names of the cases; by default all")
    parser.add_argument("--turns", type=int, default=1, help="the median of so many is reported")
    run(**vars(parser.parse_args()))
