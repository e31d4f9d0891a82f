"""The reversible block algorithm in batched NumPy, with derivatives by hand, for deca-alanine."""

import numpy as np

BATCH_SIZES = (128, 512, 2048)  # The benchmark tries each, and reports the fastest.


def _jet(mode, t):
    half = (t[:, None] - mode.centers) / 2
    bumps = np.exp(-(np.sin(half) ** 2) / (2 * mode.variances))
    slopes = -bumps * np.sin(2 * half) / (4 * mode.variances)
    return np.pad(bumps, ((0, 0), (1, 0)), constant_values=1), np.pad(slopes, ((0, 0), (1, 0)))


def _outer(left, psi):
    return (left[..., None] * psi).reshape(*left.shape[:-1], -1)


def eigenvalues(workload, batch_size):
    x, sigma = workload.arrays["x"], workload.arrays["sigma"]
    jets = [_jet(mode, t) for mode, t in zip(workload.modes, x.T, strict=True)]
    batches = [slice(start, start + batch_size) for start in range(0, len(x), batch_size)]

    lefts, cores = [np.ones((len(x), 1))], []
    for psi, _ in jets:
        rows = [_outer(lefts[-1][batch], psi[batch, None]) for batch in batches]
        squares, vectors = np.linalg.eigh(sum(block.T @ block for block in rows))
        kept = squares > workload.rule["rtol"] ** 2 * squares[-1]
        cores.append(vectors[:, kept])
        lefts.append(np.concatenate([block @ cores[-1] for block in rows]))

    energy = 0
    for batch in batches:
        channels = np.zeros((len(x[batch]), 0, 1))
        for (psi, slope), left, core in zip(jets, lefts, cores, strict=False):
            old = _outer(channels, psi[batch, None, None]) if channels.size else None
            new = _outer(left[batch, None], slope[batch, None, None])
            rows = new if old is None else np.concatenate([old, new], axis=1)
            channels = (rows.reshape(-1, len(core)) @ core).reshape(*rows.shape[:2], -1)
        root = np.linalg.cholesky(sigma[batch] @ sigma[batch].mT)
        rows = (root.mT @ channels).reshape(-1, channels.shape[2])
        energy += rows.T @ rows
    scale = 1 / np.sqrt(squares[kept])
    return np.linalg.eigvalsh(-0.5 * energy * np.outer(scale, scale))[::-1]
