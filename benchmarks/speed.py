"""The paper's workloads, against scikit-tt, NumPy and the matrix-product rate."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_info

from . import peer, plain_numpy, workloads
from .measure import PeakMemory, in_new_process, in_turn, print_table, steady, timed

DOT_SIZE = 3000
DOT_WORK = 2 * DOT_SIZE**3


def plain_work(workload, sizes, ranks):
    """Floating-point operations in the matrix products of the plain block algorithm."""
    m, d = workload.arrays["x"].shape
    general, total = "drift" in workload.arrays, 0
    for k, (r, n, s) in enumerate(zip((1, *ranks), sizes, ranks, strict=False), 1):
        channels = 2 if general else k + 1
        total += (r * n) ** 2 + (1 + channels) * r * n * s
    return 2 * m * (total + (1 if general else d) * ranks[-1] ** 2)


def large_product():
    """A compiled `jnp.dot` of `DOT_WORK` operations."""
    matrix = jnp.asarray(np.random.default_rng(0).normal(size=(DOT_SIZE, DOT_SIZE)))
    product = functools.partial(jnp.dot, matrix, matrix, precision="highest")
    product().block_until_ready()
    return product


def ours(workload):
    with PeakMemory() as memory:
        first, model = timed(workload.fit)
    rounds = 9 if first < 8 else 3 if first < 30 else 1
    second, dot = in_turn(workload.fit, large_product(), rounds=rounds)
    share = plain_work(workload, model.train.shape, model.ranks) / second / (DOT_WORK / dot)
    return first, second, share, memory.gigabytes, max(model.ranks), np.array(model.eigenvalues[:4])


def theirs(workload):
    return timed(peer.prepared(workload))


def by_numpy(workload):
    """NumPy's time at its best batch size, and that over ours."""
    sizes = plain_numpy.BATCH_SIZES
    rivals = [functools.partial(plain_numpy.eigenvalues, workload, size) for size in sizes]
    np.testing.assert_allclose(workload.fit().eigenvalues[:4], rivals[0]()[:4], rtol=1e-6)
    own, *others = in_turn(workload.fit, *rivals, rounds=15)
    return {"NumPy (s)": min(others), "× NumPy": min(others) / own}


def apart(found, expected):
    """The largest relative difference among the three slow eigenvalues."""
    return f"{np.abs(found[1:4] / expected[1:4] - 1).max():.0e}"


def row_of(workload, reference, x64=True):
    first, second, share, memory, rank, eigenvalues = in_new_process(ours, workload, x64=x64)
    name = workload.name + ("" if x64 else ", float32")
    row = {"workload": name, "rank": rank, "first (s)": first, "second (s)": second}
    row |= {"of dot rate (%)": 100 * share, "peak (GB)": memory}
    if reference is not None:
        seconds, expected = reference
        row |= {"scikit-tt (s)": seconds, "× first": seconds / first, "× second": seconds / second}
        row["eigenvalues differ"] = apart(eigenvalues, expected)
    return row


def compared(workload, with_peer):
    """A row, and scikit-tt's last result. Where that is quick, the medians of three trials."""
    rows, reference = [], None
    while not rows or (reference and rows[0]["scikit-tt (s)"] < 30 and len(rows) < 3):
        reference = in_new_process(theirs, workload) if with_peer else None
        rows.append(row_of(workload, reference))
    numbers = [name for name, value in rows[0].items() if isinstance(value, float)]
    return rows[0] | {name: np.median([row[name] for row in rows]) for name in numbers}, reference


def run():
    data = in_new_process(workloads.torsions, workloads.INNER)
    peptides = [workloads.deca_alanine(data, epsilon) for epsilon in (1e-5, 1e-6, 1e-7)]
    cases = [workloads.lemon_slice(), workloads.lemon_slice(general=True), *peptides]
    rows, singles = [], []
    for case in cases:
        # The largest case would take scikit-tt most of an hour.
        row, reference = compared(case, peer.is_available() and case is not peptides[-1])
        rows.append(row)
        if case is peptides[0]:
            row |= in_new_process(by_numpy, case)
        if case is cases[0] or case is peptides[0]:
            singles.append(row_of(case, reference, x64=False))
    device, rate = in_new_process(_machine)
    note = "" if peer.is_available() else " scikit-tt is not importable."
    print_table(
        f"Speed on {device}, where `jnp.dot` does {rate:.0f} GFLOP/s.{note}", rows + singles
    )


def _machine():
    rate = DOT_WORK / steady(large_product())[0] / 1e9
    # A setting that holds BLAS to older kernels would slow the rivals, and not XLA.
    kernels = {pool["architecture"] for pool in threadpool_info() if pool.get("architecture")}
    blas = f" and BLAS for {', '.join(sorted(kernels))}" if kernels else ""
    return f"{jax.devices()[0].device_kind} with JAX {jax.__version__}{blas}", rate
