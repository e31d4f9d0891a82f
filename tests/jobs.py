"""Small jobs for the tests that kill them or spread them out, and a script that runs them.

python jobs.py library KIND FOLDER   one of `KINDS`, with checkpoints
python jobs.py command ARGUMENTS     `tgedmd ARGUMENTS`
python jobs.py hosts PORT K FOLDER   all of `KINDS`, as process K of two
python jobs.py files PORT K FOLDER   all of `READINGS` and `FAULTS` and a command, likewise
python jobs.py pair JSON             both argument lists at once; prints their exit codes

With KILL="signal:process:function:text:count", that process sends itself the signal at the
count-th call of `os.<function>` whose arguments contain the text.
"""

import json
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

KINDS = ("svd", "sweeps", "learn")
# Keywords of `read_samples` and of `fit`, for the files of `write_files`.
_WINDOWS = {"umbrellas": "windows.txt", "kT": 1, "sigma": 1}
_RUNS = {"paths": "run-*.csv", "columns": "x"}
READINGS = {
    "umbrellas": (_WINDOWS, {}),
    "restrained": (_WINDOWS | {"columns": "x", "restrained": "x"}, {}),
    "reweight": (_RUNS | {"reweight": True, "lag": 1, "covariance": "estimate"}, {}),
    "general": (_RUNS | {"sigma": 1, "drift": "b"}, {}),
    "lagged": (_RUNS, {"lag": 2}),
    "lagged-reweight": (_RUNS | {"reweight": True, "lag": 1}, {"lag": 2}),
}
FAULTS = {
    "gap between window-3.csv (at 1) and far.csv (at 9)": _WINDOWS | {"umbrellas": "gap.txt"},
    "nan.csv, line 3": {"paths": ["run-0.csv", "nan.csv"], "columns": "x", "sigma": 1},
    "run-0.csv and ns.csv are read by": _RUNS | {"paths": ["run-0.csv", "ns.csv"]},
}
COMMAND = "fit --umbrellas windows.txt --kT 1 --covariance estimate --basis-size 4 --tol 1e-6 --out"
# These jobs are mostly compilation, which is quicker without optimisation.
ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_NUM_CPU_DEVICES": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} --xla_backend_optimization_level=0",
}


def data():
    """1,003 weighted samples of a double well coupled to a second coordinate, in two runs."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1003, 2))
    log_weights = x[:, 0] ** 2 / 2 - (x[:, 0] ** 2 - 1) ** 2 + np.sin(x[:, 0] * x[:, 1])
    # The second part's largest weight is not the first's, so processes must agree on a scale.
    log_weights[400:] -= 0.5
    return np.split(x, [400]), np.split(log_weights, [400])


def run(kind, part=slice(None), width=1.0, **options):
    import jax

    import tgedmd_jax as tg

    x, log_weights = data()
    samples = tg.Samples(x[part], sigma=2**0.5, log_weights=log_weights[part])
    mode = tg.Gaussians([-1.0, 0.0, 1.0], width, constant=True)
    basis = tg.TensorBasis([mode, mode])
    with warnings.catch_warnings(action="ignore", category=tg.FitWarning):
        if kind == "learn":
            options |= {"n_eigen": 3, "key": jax.random.key(0), "steps": 9, "refit_every": 3}
            return tg.learn(basis, samples, tg.GlobalSVD(rtol=1e-3), **options).model
        solver = tg.Sweeps(3, 4) if kind == "sweeps" else tg.GlobalSVD(rtol=1e-3)
        return tg.fit(basis, samples, solver, **options)


def write_files():
    """Umbrella windows and unbiased runs of dX = −X dt + dW, of unequal lengths."""
    rng = np.random.default_rng(0)

    def write(name, length, start, center=0.0, force=0.0, clock="time"):
        rate, x = 1 + force / 2, [start]
        mean, decay = center * force / 2 / rate, np.exp(-0.02 * rate)
        for kick in rng.normal(0, np.sqrt((1 - decay**2) / (2 * rate)), length - 1):
            x.append(mean + decay * (x[-1] - mean) + kick)
        columns = {clock: 0.02 * np.arange(length), "x": x} | ({} if force else {"b": -np.array(x)})
        np.savetxt(name, np.c_[*columns.values()], delimiter=",", header=",".join(columns))
        return f"{name} {center} {force}\n"

    centers = enumerate([-1.0, -0.3, 0.3, 1.0])
    lines = [write(f"window-{k}.csv", 150 + 20 * k, at, at, 6.0) for k, at in centers]
    Path("windows.txt").write_text("".join(lines))
    Path("gap.txt").write_text("".join(lines) + write("far.csv", 100, 6.75, 9.0, 6.0))
    for k in range(5):
        write(f"run-{k}.csv", 140 + 10 * k, 1.0)
    write("ns.csv", 100, 0.0, clock="time_ns")
    Path("nan.csv").write_text("time,x\n0,1\n1,nan\n2,0\n")


def read_and_fit(name, mesh=None):
    """The results that must not depend on the number of processes."""
    import tgedmd_jax as tg
    from tgedmd_jax._execution.pool import Devices, pool_samples
    from tgedmd_jax._samples.fields import weight_errors

    reading, fitting = READINGS[name]
    basis, solver = tg.TensorBasis([tg.Monomials(2)]), tg.GlobalSVD(rtol=1e-6)
    with warnings.catch_warnings(action="ignore", category=tg.FitWarning):
        samples = tg.io.read_samples(**reading, mesh=mesh)  # pyright: ignore[reportCallIssue]
        model = tg.fit(basis, samples, solver, mesh=mesh, **fitting)
        pool = pool_samples(samples, Devices.of(mesh))
        upper = tg.analysis.timescale_intervals(model, pool, 2).upper
    errors = np.concatenate(weight_errors(pool) or [[]])
    return {"rates": model.eigenvalues, "weights": pool.weights, "errors": errors, "upper": upper}


def start(*arguments, kill="", prefix=()):
    command = [*prefix, sys.executable, __file__, *map(str, arguments)]
    environment = os.environ | ENVIRONMENT | {"KILL": kill}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)


def _arm(name, process, function, text, count):
    original, calls = getattr(os, function), []

    def fatal(*arguments, **options):
        calls.extend([None] * (text in str(arguments)))
        if len(calls) == int(count):
            os.kill(os.getpid(), signal.Signals[name])
        return original(*arguments, **options)

    if process == os.environ.get("PROCESS", "0"):
        setattr(os, function, fatal)


def _connect(port, k):
    import jax

    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 1 + k)
    jax.distributed.initialize(
        address, 2, k, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    return jax.sharding.Mesh(np.array(jax.devices()), "all")


def _files(port, index, folder):
    import tgedmd_jax as tg
    from tgedmd_jax._cli.main import main

    mesh = _connect(port, int(index))
    os.chdir(folder)
    for reading in FAULTS.values():
        try:
            tg.io.read_samples(**reading, mesh=mesh)  # pyright: ignore[reportCallIssue]
        except (RuntimeError, ValueError) as error:
            print(error, file=sys.stderr)
    for name in READINGS:
        np.savez(f"{name}-{index}.npz", **read_and_fit(name, mesh))
    sys.exit(main([*COMMAND.split(), "two"]))


def _hosts(port, index, folder):
    import tgedmd_jax as tg

    k = int(index)
    own = {"part": slice(k, k + 1), "mesh": _connect(port, k)}
    for kind in KINDS:
        tg.save(f"{folder}/{kind}-{k}.npz", run(kind, checkpoint=f"{folder}/{kind}", **own))
    try:
        run("svd", width=1.0 + k / 100, **own)
    except ValueError as error:
        print(error, file=sys.stderr)


def _pair(lists):
    children = [
        subprocess.Popen(
            [sys.executable, __file__, *arguments], env=os.environ | {"PROCESS": str(k)}
        )
        for k, arguments in enumerate(json.loads(lists))
    ]
    try:
        print(json.dumps([child.wait(timeout=400) for child in children]))
    finally:
        for child in children:
            child.kill()


if __name__ == "__main__":
    task, *rest = sys.argv[1:]
    if task == "pair":
        sys.exit(_pair(*rest))
    if os.environ["KILL"]:
        _arm(*os.environ["KILL"].split(":"))
    os.environ["JAX_ENABLE_X64"] = "1"
    if task == "command":
        from tgedmd_jax._cli.main import main

        sys.exit(main(rest))
    if task in ("hosts", "files"):
        (_hosts if task == "hosts" else _files)(*rest)
    else:
        run(rest[0], checkpoint=rest[1], batch_size=2 if rest[0] == "svd" else None)
