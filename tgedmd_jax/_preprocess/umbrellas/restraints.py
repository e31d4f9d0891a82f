"""The harmonic restraints of umbrella windows, from the forms in which users give them."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._samples.columns import Column, column_like, gather_rows, require_finite, state_column
from ..._samples.labels import coordinate_periods, wrap_differences
from ..._samples.samples import Samples
from ..._util.checks import number_between, real_array, whole_number
from ..features import Periods


class Restraints(NamedTuple):
    """K windows on q variables, whose values are the `columns` of `source`."""

    source: Column
    columns: list[int]
    periods: Periods
    centers: Float[np.ndarray, "K q"]
    stiffness: Float[np.ndarray, "K q"]  # The force constants over kT.
    names: list[str]

    def displacements(self, rows: Int[np.ndarray, "b"]) -> Float[np.ndarray, "b K q"]:
        values = gather_rows(self.source, rows)[:, self.columns]
        return wrap_differences(values[:, None] - self.centers, self.periods)

    def energies(self, rows: Int[np.ndarray, "b"]) -> Float[np.ndarray, "b K"]:
        """Each window's bias at these rows, over kT."""
        return np.einsum("bkq,kq->bk", self.displacements(rows) ** 2, self.stiffness / 2)

    def moments(
        self, rows: np.ndarray, window: np.ndarray, shares: Float[np.ndarray, "b K"]
    ) -> Float[np.ndarray, "2 2 K q"]:
        """Sums of the displacement and its square: over a window's own rows, and by its shares."""
        moves = self.displacements(rows)
        own = window[:, None] == np.arange(len(self.centers))
        return np.array(
            [[np.einsum("bk,bkq->kq", w, z) for z in (moves, moves**2)] for w in (own, shares)]
        )

    def distances(self) -> Float[np.ndarray, "K K"]:
        """The squared distances between the centres, in typical widths of a window."""
        apart = wrap_differences(self.centers[:, None] - self.centers, self.periods)
        return apart**2 @ self.stiffness.mean(axis=0)


def read_restraints(
    samples: Samples,
    centers: Any,
    force_constants: Any,
    kT: Any,
    restrained: Any,
    periodic: Any,
    names: Sequence[str] | None,
) -> Restraints:
    n_windows, kT = len(samples.lengths), number_between("kT", kT, 0)
    centers = np.asarray(real_array("centers", centers), float)
    if centers.ndim not in (1, 2) or len(centers) != n_windows or centers.size == 0:
        raise ValueError(
            f"`centers` has shape {centers.shape}, but `samples` has {n_windows} trajectories. "
            "Pass a list with one trajectory for each window, and a row of centres for each."
        )
    centers = centers.reshape(n_windows, -1)
    n_variables = centers.shape[1]
    constants = np.asarray(real_array("force_constants", force_constants), float)
    if constants.shape == (n_windows,) and n_variables == 1:
        constants = constants[:, None]
    if constants.shape not in ((), (n_variables,), centers.shape):
        raise ValueError(
            f"`force_constants` has shape {constants.shape}. Pass one number, or the shape of "
            f"`centers`, {centers.shape}."
        )
    if not (np.isfinite(centers).all() and np.isfinite(constants).all() and (constants >= 0).all()):
        raise ValueError(
            "`centers` and `force_constants` must be finite, and no constant negative."
        )
    if names is not None and len(names) != n_windows:
        raise ValueError(f"`names` has {len(names)} entries. Pass one for each of the windows.")

    source, columns = _variables(samples, restrained, n_variables)
    if periodic is None and source is samples.trajectories:
        periodic = [samples.periods[k] for k in columns]
    labels = [
        f"{f'window {k}' if names is None else names[k]} (at {', '.join(f'{c:g}' for c in center)})"
        for k, center in enumerate(centers)
    ]
    stiffness = np.broadcast_to(constants / kT, centers.shape)
    periods = coordinate_periods(periodic, n_variables)
    return Restraints(source, columns, periods, centers, stiffness, labels)


def _variables(samples: Samples, restrained: Any, count: int) -> tuple[Column, list[int]]:
    """Where the restrained variables are: in which arrays, and in which of their columns."""
    x = samples.trajectories
    if restrained is None:
        restrained = range(min(count, samples.dim))
    chosen = [restrained] if isinstance(restrained, str | numbers.Integral) else restrained
    are_labels = all(isinstance(k, str | numbers.Integral) for k in chosen)
    if len(chosen) == len(samples) or not are_labels:
        values = state_column(chosen, "restrained")
        source = column_like("restrained", list(values), x, (count,))
        require_finite("restrained", source)
        return source, list(range(count))
    if len(chosen) != count:
        raise ValueError(
            f"`centers` has {count} column(s), but {len(chosen)} coordinate(s) are restrained. "
            "Name one in `restrained` for each."
        )
    if unknown := [k for k in chosen if isinstance(k, str) and k not in samples.names]:
        raise ValueError(
            f"`restrained` names {unknown[0]!r}, which is no coordinate. Pass some of "
            f"{', '.join(samples.names[:40])}, or the variable's values."
        )
    indices = (samples.names.index(k) if isinstance(k, str) else k for k in chosen)
    return x, [whole_number("restrained", k, 0, samples.dim - 1) for k in indices]
