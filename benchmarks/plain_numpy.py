"""The reversible block algorithm in batched NumPy, with derivatives by hand, for deca-alanine.

Samples run along the last axis, where NumPy's loops are quickest, and `a @ a.T` takes BLAS's
symmetric product. Per-sample transfer matrices are no faster in NumPy.
"""

import numpy as np

BATCH_SIZES = (128, 256, 512, 2048)  # The benchmark tries each, and reports the fastest.
_SVD_BATCH = 2048


def _jet(mode, t):
    half, variances = (t - mode.centers[:, None]) / 2, mode.variances[:, None]
    bumps = np.exp(-(np.sin(half) ** 2) / (2 * variances))
    slopes = -bumps * np.sin(2 * half) / (4 * variances)
    return np.vstack([np.ones_like(t), bumps]), np.vstack([np.zeros_like(t), slopes])


def _batches(m, size):
    return [slice(start, start + size) for start in range(0, m, size)]


def _global_svd(jets, m, rtol):
    lefts, cores = [np.ones((1, m))], []
    for psi, _ in jets:
        blocks = [lefts[-1][:, None, batch] * psi[:, batch] for batch in _batches(m, _SVD_BATCH)]
        blocks = [block.reshape(-1, block.shape[2]) for block in blocks]
        squares, vectors = np.linalg.eigh(sum(block @ block.T for block in blocks))
        kept = squares > rtol**2 * squares[-1]
        cores.append(vectors[:, kept])
        lefts.append(np.hstack([cores[-1].T @ block for block in blocks]))
    return lefts, cores, np.sqrt(squares[kept])


def eigenvalues(workload, batch_size):
    x, sigma = workload.arrays["x"], workload.arrays["sigma"]
    jets = [_jet(mode, t) for mode, t in zip(workload.modes, x.T, strict=True)]
    lefts, cores, singular = _global_svd(jets, len(x), workload.rule["rtol"])
    energy = 0
    for batch in _batches(len(x), batch_size):
        channels = np.zeros((1, 0, len(x[batch])))
        for (psi, slope), left, core in zip(jets, lefts, cores, strict=False):
            r, c, b = channels.shape
            block = np.empty((r, len(psi), c + 1, b))
            np.multiply(channels[:, None], psi[:, None, batch], out=block[:, :, :c])
            np.multiply(left[:, None, batch], slope[:, batch], out=block[:, :, c])
            channels = (core.T @ block.reshape(len(core), -1)).reshape(-1, c + 1, b)
        root = np.linalg.cholesky(sigma[batch] @ sigma[batch].mT)
        rows = (root.mT @ np.ascontiguousarray(channels.T)).reshape(-1, len(channels))
        energy += rows.T @ rows
    return np.linalg.eigvalsh(-0.5 * energy / np.outer(singular, singular))[::-1]
