"""All products of fine local functions of up to three variables, under the smoothed measure.

The variables are the coordinates, or the directions, along which some guiding functions vary most.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._basis.basis import TensorBasis
from ..._basis.network import Network
from ..._execution.resident import ResidentStream
from ..._solvers.base import Solver
from ..._tensor.arrays import placed, threads_for
from ..._tensor.train import split_into_cores
from ..._validation.forms import slowest_functions
from ..held_out import Candidate
from ..settings import FEWEST_IN_STATE, FITTING, LEAST_SHARE, Smoothing
from ..smoothing import Histogram, Table, joint_histogram
from .steps import axis_of, local_mode, local_table, ranges_of


class Active(NamedTuple):
    """The few variables of a grid, the most important first.

    Attributes:
        periodic: whether each is an angle, which is then in radians.
        shares: for each guiding function, the share of its Dirichlet form that they hold.
        lines: the combination of the coordinates that each is, if they are linear.
    """

    name: str
    network: Network
    periodic: tuple[bool, ...]
    shares: Float[np.ndarray, "n"]
    lines: Float[np.ndarray, "k d"] | None = None

    @property
    def size(self) -> int:
        return len(self.periodic)

    def equals(self, other: "Active") -> bool:
        """Whether both span the same directions, within two degrees."""
        if self.lines is None or other.lines is None or self.size != other.size:
            return False
        own, others = (np.linalg.qr(lines.T)[0] for lines in (self.lines, other.lines))
        return bool(np.linalg.svd(own.T @ others, compute_uv=False).min() > 0.9995)


def _along(lines: Float[np.ndarray, "k d"]) -> Network:
    columns = np.flatnonzero(lines.any(axis=0))
    readout, c = np.pad(lines.T[columns], ((1, 0), (0, 0))), len(columns)
    network = Network(tuple(columns.tolist()), (0.0,) * c, np.zeros(c), np.ones(c), (), readout)
    return placed(network)


def active_variables(
    gradients: Float[np.ndarray, "n d d"],
    gains: Float[np.ndarray, "n d"],
    noise: Float[np.ndarray, "d d"],
    periods: Any,
) -> Active:
    """From the mean ∇f∇fᵀ of each guiding function, what it lacks, and the mean covariance a.

    Coordinates are preferred, unless directions hold clearly more of the functions.
    """
    d, is_angle = len(noise), np.array([period is not None for period in periods])
    gradients = gradients / np.einsum("nii,ii->n", gradients, noise).clip(1e-300)[:, None, None]
    unit = np.diag([2 * np.pi / period if period else 1.0 for period in periods])
    by_coordinate = np.einsum("nii,ii->in", gradients, noise)

    def leading(name: str, lines: np.ndarray, angles: np.ndarray, shares: np.ndarray) -> Active:
        order = np.argsort(-shares.sum(axis=1), kind="stable")[:3]
        has_noise = lines[order] ** 2 @ noise.diagonal() > 0
        is_wanted = (shares[order].max(axis=1) >= LEAST_SHARE) | (d <= 2) & has_noise
        order = order[is_wanted | (order == order[0])]
        own, periodic = lines[order], tuple(angles[order].tolist())
        return Active(name, _along(own), periodic, shares[order].sum(axis=0), own)

    coordinates = leading("coordinates", unit, is_angle, by_coordinate + gains.T)
    if np.count_nonzero(~is_angle) <= 2:
        return coordinates
    plain = np.ix_(~is_angle, ~is_angle)
    with threads_for(d):
        variances, vectors = np.linalg.eigh(noise[plain])
        root = vectors * np.sqrt(variances.clip(0))
        own = gradients[:, *plain]
        pooled = own.sum(axis=0)
        axes = root @ np.linalg.eigh(root.T @ pooled @ root)[1][:, :-4:-1]
    shares = np.einsum("ik,nij,jk->kn", axes, own, axes, optimize=True)
    totals = np.einsum("nij,ij->n", own, noise[plain]).clip(1e-300)
    shares *= by_coordinate[~is_angle].sum(axis=0) / totals
    lines = np.zeros((3, d))
    lines[:, ~is_angle] = (pooled @ axes).T
    lines /= np.linalg.norm(lines, axis=1, keepdims=True).clip(1e-300)
    lines, shares = np.vstack([lines, unit[is_angle]]), np.vstack([shares, by_coordinate[is_angle]])
    directions = leading("directions", lines, np.arange(len(lines)) >= 3, shares)
    gain = directions.shares.mean() - coordinates.shares.mean()
    is_simpler = directions.size < coordinates.size and gain > -0.01
    return directions if gain > 0.05 or is_simpler else coordinates


class Binned(NamedTuple):
    """Local functions of some variables, their values on a grid, and the samples on that grid."""

    basis: TensorBasis
    tables: list[Table]
    histogram: Histogram

    @staticmethod
    def of(variables: ResidentStream, few: Active, bins: tuple[int, ...]) -> "Binned":
        # Smoothing takes the noise in a gap from its shores, where a network may be flat. A few
        # outliers would then be a state that is never left, so they get no bins of their own.
        ends = ranges_of(variables, FEWEST_IN_STATE * (few.lines is None))
        columns = zip(ends, bins, few.periodic, strict=True)
        axes = [axis_of(each, n, 2 * np.pi * is_angle) for each, n, is_angle in columns]
        basis = TensorBasis(list(map(local_mode, axes)))
        return Binned(basis, list(map(local_table, axes)), joint_histogram(variables, axes))

    def slowest(
        self, count: int, rule: Smoothing
    ) -> tuple[Float[np.ndarray, "q k"], Float[np.ndarray, "k"]]:
        """The constant and the `count` slowest products under a smoothing, and their rates."""
        forms = self.histogram.forms(self.tables, rule)
        with threads_for(len(forms.mass)):
            found = slowest_functions(forms, 0.0, 1 + count, np.finfo(float).eps)
        return found, forms.of(found).energy.diagonal()


def grid(
    variables: ResidentStream, count: int, few: Active, bins: tuple[int, ...]
) -> tuple[TensorBasis, Solver]:
    """The constant and the `count` slowest eigenfunctions of the smoothed measure."""
    binned = Binned.of(variables, few, bins)
    return binned.basis, Candidate(split_into_cores(binned.slowest(count, FITTING)[0], bins))
