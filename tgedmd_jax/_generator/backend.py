"""The one place that chooses between XLA and the CPU kernels of `_tensor/native/`.

The XLA code is the reference. The CPU kernels replace two of its sums if the values are on a CPU
and not traced, llvmlite loads, and a test product agrees with XLA on this machine.
"""

import dataclasses
import functools
import logging
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._execution.stream import Pass
from .._samples.ito import Batch
from .._tensor.arrays import Array, pad_to, working_dtype
from .._tensor.compilation import compiled
from .._tensor.rows import host_arrays
from .._tensor.spectral import sign_probe
from .._tensor.symmetric import packed_moment, pair_products
from .contraction import Cores, jets_of
from .dirichlet import dirichlet_metric

LARGEST_MODE = 16  # With more functions, what a tile of samples opens falls out of the cache.
_loading = threading.Lock()  # Batches run in parallel threads, and share one check.
_xla_moment = compiled()(packed_moment)


@functools.cache
def _load(dtype: np.dtype) -> Any:
    """Import the CPU kernels and test them on one small product. Return None if either fails."""
    rows, scales = np.sin(np.arange(2 * 70 * 11, dtype=dtype) ** 2).reshape(2, 70, 11)
    squares = jax.jit(lambda r, s: jnp.einsum("bq,bi,bj->qij", s, r, r, precision="highest"))
    try:
        from .._tensor import native

        error = np.triu(native.scaled_squares(rows, scales) - np.asarray(squares(rows, scales)))
        if not np.abs(error).max() < 1000 * np.finfo(dtype).eps:
            raise ArithmeticError("it disagrees with XLA")
    except Exception as failure:  # LLVM fails in many ways, and none need stop a fit.
        logging.getLogger(__name__).info("The CPU kernel is not used: %r", failure)
        return None
    return native


def _machine_code(dtype: np.dtype) -> Any:
    with _loading:
        return _load(dtype)


@np.errstate(all="ignore")  # Here and below, the caller finds the cause of a NaN.
def row_moment(
    left: Float[Array, "b r"], psi: Float[Array, "b n"], weights: Float[Array, "b"]
) -> Float[Array, "pairs many many"]:
    """`packed_moment` of the global SVD's rows."""
    host = host_arrays(left, psi, weights)
    if not (host and (native := _machine_code(host[0].dtype))):
        return _xla_moment(left, psi, weights)
    few, many = sorted((host[1], host[0]), key=lambda factor: factor.shape[1])
    return native.scaled_squares(many, pair_products(few) * host[2][:, None])


def choose_dirichlet_pass(job: Pass, cores: Cores) -> Pass:
    """The pass for the reversible Galerkin sums: with the CPU kernel if possible, or else `job`."""
    *sde, padded = job.shared
    if max(sde[0].sizes) > LARGEST_MODE or not (native := _machine_code(working_dtype())):
        return job
    # The sums are padded as XLA's are, so that either can resume from the other's checkpoint.
    size = padded[-1].shape[2]
    cores = [*cores[:-1], pad_to(cores[-1], (*cores[-1].shape[:2], size))]
    packed = [native.pack_core(np.asarray(core, working_dtype())) for core in cores]
    return dataclasses.replace(job, kernel=_dirichlet_kernel, shared=(*sde, packed, size))


@np.errstate(all="ignore")
def _dirichlet_kernel(shared: Any, batch: Batch, _: None) -> Any:
    basis, dynamics, cores, size = shared
    points = basis.points(dynamics, batch)
    cores, jets, points = jax.tree.map(np.asarray, (cores, jets_of(basis, points), points))
    factors = -dirichlet_metric(points), points.weights, points.weights * sign_probe(points.y)
    sums = _load(working_dtype()).dirichlet_sums(cores, jets, basis.reads, *factors)
    return tuple(total[(slice(int(size)),) * total.ndim] for total in sums), None
