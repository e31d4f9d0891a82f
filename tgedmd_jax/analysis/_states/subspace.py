"""The slow invariant subspace of a model, in real and orthonormal functions."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from ..._fit.model import Model
from ..._tensor.arrays import threads_for


def splits_pair(model: Model, n: int) -> bool:
    """Whether the slowest `n` eigenvalues hold one half of a conjugate pair."""
    last, *following = np.imag(np.asarray(model.eigenvalues))[n - 1 : n + 1]
    return bool(last > 0 and following and following[0] < 0)


def slow_subspace(
    model: Model, n: int
) -> tuple[Float[np.ndarray, "r n"], Float[np.ndarray, "n n"]]:
    """Q and T with M̂Q = QT: eigenvectors, or real Schur vectors for the general estimator.

    The first column is the stationary eigenfunction. `n` must not split a conjugate pair.
    """
    if model.reversible:
        values = np.asarray(model.eigenvalues, float)[:n]
        return np.asarray(model.eigenvectors, float)[:, :n], np.diag(values)
    matrix = np.asarray(model.matrix, float)
    with threads_for(len(matrix)):
        form, vectors = scipy.linalg.schur(matrix)[:2]
        reorder = scipy.linalg.get_lapack_funcs("trsen", (form,))
        # The diagonal of a real Schur form holds the real parts of the eigenvalues.
        for count in (n, 1):
            chosen = np.zeros(len(form), np.int32)
            chosen[np.argsort(-np.diag(form), kind="stable")[:count]] = 1
            form, vectors = reorder(chosen, form, vectors, job="N")[:2]  # pyright: ignore[reportCallIssue]
    return vectors[:, :n], form[:n, :n]


def slow_span(model: Model, n: int) -> Float[np.ndarray, "r k"]:
    """The Q of `slow_subspace`, with one more column where `n` would split a conjugate pair."""
    return slow_subspace(model, n + splits_pair(model, n))[0]
