"""Leading eigenvectors of a large symmetric generalised eigenproblem, with one factorisation."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .arrays import threads_for

_DEPTH, _SPARE = 10, 6  # Blocks of the Krylov space, and further vectors in each.


def leading_eigenvectors(
    mass: Float[np.ndarray, "q q"], cost: Float[np.ndarray, "q q"], count: int
) -> tuple[Float[np.ndarray, "k"], Float[np.ndarray, "q k"]]:
    """The largest θ with mass·v = θ·cost·v, and their v with vᵀ·cost·v = 1, by block Lanczos.

    Values within a dense cluster need not have converged. They are too small, never too large.
    """
    root, width = scipy.linalg.cholesky(cost, lower=True, check_finite=False), count + _SPARE

    def divide(block: np.ndarray, trans: int) -> np.ndarray:
        return scipy.linalg.solve_triangular(root, block, trans, True, check_finite=False)

    # NumPy and SciPy each have threads of their own, which spin while the other one works.
    with threads_for(0):
        if len(cost) <= 2 * _DEPTH * width:
            span = np.eye(len(cost))
        else:
            start = np.random.default_rng(0).normal(size=(len(cost), width))
            span = block = np.linalg.qr(start)[0]
            for _ in range(_DEPTH):
                block = divide(mass @ divide(block, 1), 0)
                span = np.linalg.qr(np.hstack([span, block]))[0]
                block = span[:, -width:]
        span = divide(span, 1)
        values, vectors = np.linalg.eigh(span.T @ mass @ span)
        return values[: -count - 1 : -1], span @ vectors[:, : -count - 1 : -1]
