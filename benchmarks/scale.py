"""Time and memory against the number of samples, of dimensions and of modes."""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.signal

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main

from . import workloads
from .measure import PeakMemory, in_new_process, listed, print_table, steady, timed
from .workloads import PLANE, WELL, Workload


def _write_files(folder):
    x = np.lib.format.open_memmap(folder / "lemon.npy", "w+", float, (10**7, 4))
    for k, block in enumerate(np.split(x, 10)):
        block[:] = workloads.lemon_points(4, len(block), seed=k)
    for name, array in zip(
        ("angles", "jacobians"), workloads.torsions(workloads.INNER), strict=True
    ):
        np.save(folder / f"{name}.npy", array[np.arange(300_000) % len(array)])


def _mapped(folder, system, m):
    def read(name):
        return np.load(folder / f"{name}.npy", mmap_mode="r")

    if system == "peptide":
        case = workloads.deca_alanine((read("angles"), read("jacobians")), 1e-5)
        return case._replace(arrays={"x": read("angles")[:m], "sigma": read("jacobians")[:m]})
    case = workloads.lemon_slice(tol=1e-3)
    return case._replace(arrays={"x": read("lemon")[:m], "sigma": 2**0.5})


def _from_files(folder, system, lengths):
    _mapped(folder, system, 30_000).fit()
    rows = []
    for m in lengths:
        case = _mapped(folder, system, m)
        with PeakMemory() as memory:
            runs = [timed(case.fit) for _ in range(3 if m <= 10**6 else 1)]
        seconds, model = np.median([seconds for seconds, _ in runs]), runs[0][1]
        row = {"workload": case.name, "m": f"{m:,}", "s": seconds}
        row |= {"× previous": seconds / rows[-1]["s"] if rows else np.nan}
        row |= {"peak (GB)": memory.gigabytes, "rank": max(model.ranks)}
        rows.append(row | {"κ₁, κ₂, κ₃": _slow(model)})
    return rows


def _in_the_plane(folder):
    case = _mapped(folder, "lemon", 10**7)
    arrays = case.arrays | {"x": case.arrays["x"][:, :2]}
    seconds, model = timed(case._replace(modes=[PLANE] * 2, arrays=arrays).fit)
    return {"precision": model.matrix.dtype, "s": seconds, "κ₁, κ₂, κ₃": _slow(model)}


def _slow(model):
    return ", ".join(f"{eigenvalue:.6g}" for eigenvalue in model.eigenvalues[1:4])


def samples():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        in_new_process(_write_files, folder)
        rows = in_new_process(_from_files, folder, "lemon", (10**5, 10**6, 10**7))
        sums = [in_new_process(_in_the_plane, folder, x64=x64) for x64 in (True, False)]
        rows += in_new_process(_from_files, folder, "peptide", (30_000, 300_000))
    print_table("Samples from memory-mapped files; the peptide's frames are repeated", rows)
    print_table("Sums over 10⁷ samples: the Lemon Slice's plane, tol = 1e-3", sums)


def _write_flips(path, m):
    """Two noisy flips, whose timescales are 1000 and 250 rows, and 18 fast coordinates."""
    rng, x = np.random.default_rng(0), np.lib.format.open_memmap(path, "w+", np.float32, (m, 20))
    for j in range(20):
        column = scipy.signal.lfilter([0.6], [1, -0.8], rng.standard_normal(m))
        if j < 2:
            column = 0.3 * column + 1 - 2 * (np.cumsum(rng.random(m) < 1 / (2000, 500)[j]) % 2)
        x[:, j] = column
    x.flush()


def _whole_command(path):
    out = path.with_suffix("")
    with PeakMemory() as memory, contextlib.redirect_stdout(io.StringIO()):
        seconds = timed(main, ["fit", str(path), "--lagged", "--no-cache", "--out", str(out)])[0]
    timescales = json.loads((out / "summary.json").read_text())["timescales"]
    row = {"s": seconds, "CPU s": time.process_time(), "peak (GB)": memory.gigabytes}
    return row | {"t₁, t₂, t₃": ", ".join(f"{each or np.nan:.0f}" for each in timescales)}


def frames(lengths=(10**6, 10**7)):
    rows = []
    for m in lengths:
        with tempfile.TemporaryDirectory() as name:
            path = Path(name) / "frames.npy"
            in_new_process(_write_flips, path, m)
            rows.append({"m": f"{m:,}"} | in_new_process(_whole_command, path))
        rows[-1]["× first"] = rows[-1]["s"] / rows[0]["s"]
    print_table("`tgedmd fit --lagged` on 20 mapped features; exactly t = 1000, 250, 200", rows)


def _general_estimator(dim, m=20_000):
    x = workloads.lemon_points(dim, m)
    arrays = {"x": x, "sigma": 2**0.5, "drift": np.asarray(tg.systems.LemonSlice(dim).drift(x))}
    case = Workload("", [PLANE] * 2 + [WELL] * (dim - 2), arrays, {"ranks": [7] + [24] * (dim - 1)})
    seconds = steady(case.fit)[0]
    return {"d": dim, "s": seconds, "ms per coordinate": 1e3 * seconds / dim}


def dimensions():
    rows = [in_new_process(_general_estimator, dim) for dim in (10, 100)]
    print_table("The general estimator at rank 24, m = 20,000, diagonal a", rows)


def _both_solvers(x, sigma):
    m, p = x.shape
    basis = tg.TensorBasis([mode.built() for mode in [workloads.PHI, workloads.PSI] * (p // 2)])
    row, samples = {"p": p}, tg.Samples(x, sigma=sigma)
    for solver in (tg.DenseSVD(rtol=1e-3), tg.GlobalSVD(rtol=1e-3)):
        seconds, model = steady(tg.fit, basis, samples, solver, repeats=1)
        sizes, r, name = model.train.shape, model.ranks[-1], type(solver).__name__
        row["N"] = size = int(np.prod(sizes))
        if isinstance(solver, tg.DenseSVD):
            work = size * m**2 + m * (size * r + r**2) + r**3
        else:
            steps = zip((1, *model.ranks), sizes, model.ranks, strict=False)
            work = r**3 + sum(m * a * n * (min(a * n, m) + p * b) for a, n, b in steps)
        row |= {f"{name} (s)": seconds, f"{name} formula": f"{work:.1e}"}
        row[f"{name} κ₁"] = listed(model.eigenvalues[1:2])
    return row


def dense(m=1500):
    x, sigma = (array[::26][:m] for array in in_new_process(workloads.torsions, workloads.INNER))
    rows = [in_new_process(_both_solvers, x[:, :p], sigma[:, :p]) for p in (2, 4, 6, 8)]
    print_table(f"DenseSVD and GlobalSVD: {workloads.peptide_name()}, m = {m}, rtol = 1e-3", rows)
