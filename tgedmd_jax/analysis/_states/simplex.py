"""PCCA+ on a cloud of points (Deuflhard and Weber 2005; Röblitz and Weber 2013).

The rows of X are (1, φ_1, …, φ_{n−1}), orthonormal over the samples. The memberships are χ = XA.
"""

import numpy as np
import scipy
from jaxtyping import Float

# Eigenfunctions are wild where samples are few, and one such point would blur every membership. So
# points may lie outside the simplex, up to this leverage w·|X|² beyond each face. A metastable
# state has leverage near 1 however small its population, so none is lost.
_SPARED = 0.01
_ROUNDS = 2
_MOST_STEPS = 30
_SLACK = 1e-6

Points = Float[np.ndarray, "m n"]
Transform = Float[np.ndarray, "n n"]


def crispest_transform(points: Points, leverage: Float[np.ndarray, "m"]) -> Transform:
    """A for the crispest memberships that are non-negative and sum to one."""
    inside = _all_but_lowest(-(points**2).sum(axis=1), leverage)
    transform = _inner_simplex(points[inside])
    for _ in range(_ROUNDS):
        faces = [points[_all_but_lowest(chi, leverage)] for chi in (points @ transform).T]
        transform = _maximise_crispness(_make_feasible(transform, faces), faces)
    return transform


def crispness(transform: Transform) -> float:
    """The mean over states of ⟨χ_j, χ_j⟩/⟨χ_j, 1⟩, which is 1 for indicator functions."""
    return float(np.mean((transform**2).sum(axis=0) / transform[0]))


def _all_but_lowest(values: Float[np.ndarray, "m"], leverage: Float[np.ndarray, "m"]) -> np.ndarray:
    order = np.argsort(values)
    return values >= values[order[np.searchsorted(np.cumsum(leverage[order]), _SPARED)]]


def _inner_simplex(points: Points) -> Transform:
    """The first guess: each vertex is the point farthest from the span of those before it."""
    vertices = [int(np.argmax((points**2).sum(axis=1)))]
    rest = points - points[vertices[0]]
    for _ in range(points.shape[1] - 1):
        vertices.append(int(np.argmax((rest**2).sum(axis=1))))
        direction = rest[vertices[-1]] / np.linalg.norm(rest[vertices[-1]])
        rest = rest - np.outer(rest @ direction, direction)
    return np.linalg.inv(points[vertices])


def _make_feasible(transform: Transform, faces: list[Points]) -> Transform:
    """Move each face until it touches its points."""
    moved = transform.copy()
    moved[0] -= [(points @ column).min() for points, column in zip(faces, transform.T, strict=True)]
    return moved / moved[0].sum()


def _maximise_crispness(transform: Transform, faces: list[Points]) -> Transform:
    """Crispness is convex in A, so maximising its linearisation over the polytope never loses."""
    binding: list[set[int]] = [set() for _ in faces]
    for _ in range(_MOST_STEPS):
        slope = 2 * transform / transform[0]
        slope[0] -= (transform**2).sum(axis=0) / transform[0] ** 2
        better = _best_vertex(slope, transform[0], faces, binding)
        # With more states than the system has, the optimum would empty one.
        if better is None or not better[0].min() > 0:
            break
        if np.linalg.cond(better / np.linalg.norm(better, axis=0)) > 1e3:
            break
        if crispness(better) < crispness(transform) + 1e-7:
            break
        transform = better
    return transform


def _best_vertex(
    slope: Transform, sizes: Float[np.ndarray, "n"], faces: list[Points], binding: list[set[int]]
) -> Transform | None:
    """One linear programme. Few points bind, so only those that are found violated are added."""
    n = len(slope)
    unit = np.eye(n)
    bounds = [(size / 100, 1) for size in sizes] + [(-1, 1)] * (n * n - n)
    while True:
        rows = [np.kron(faces[j][sorted(binding[j])], unit[j : j + 1]) for j in range(n)]
        limits = -np.concatenate(rows)
        constraints = limits, np.zeros(len(limits)), np.kron(unit, np.ones(n)), unit[0], bounds
        solved = scipy.optimize.linprog(-slope.ravel(), *constraints)
        if not solved.success:
            return None
        transform, known = solved.x.reshape(n, n), sum(map(len, binding))
        for points, column, found in zip(faces, transform.T, binding, strict=True):
            chi = points @ column
            if chi.min() < -_SLACK:
                found.add(int(np.argmin(chi)))
        if sum(map(len, binding)) == known:
            return _make_feasible(transform, faces)
