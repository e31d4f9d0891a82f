"""A representative structure of each metastable state, as a PDB file."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from .._samples.columns import concatenate, is_trajectory_list
from .._samples.fields import molecular_features, source_frames, take_rows
from .._samples.samples import Samples, require_samples
from .._util.atomic import atomic_write
from ._bonds import Molecules, make_whole
from ._cells import Cells
from ._formats import Chunk, take_frames
from ._loading import as_topology
from ._mdtraj import import_mdtraj
from ._measurement import Measurement
from ._trajectories import Source, as_sources

_CORE = 0.9  # Of a state's largest membership.
_CANDIDATES = 1000
_NEIGHBOURS = 0.1  # The share of a state's candidates over which its density is measured.
_MEND = "Pass the `trajectories` and `topology` that the samples were read from, in that order."


def write_structures(
    states: Any,
    samples: Samples,
    trajectories: Any,
    folder: str | os.PathLike[str],
    *,
    topology: Any = None,
) -> list[Path]:
    """Write a typical frame of each state, as `state-0.pdb`, `state-1.pdb` and so on.

    Among the frames that clearly belong to a state, it is the one where the weighted samples lie
    densest. All atoms are written, with each molecule whole and at its image nearest to the
    largest. A remark in the file names the frame.

    Args:
        states: the `States` of `tg.analysis.pcca`, or the samples' memberships (m, n_states).
        samples: from `feature_samples`, `torsion_samples` or `tg.io.read_samples`, or a slice of
            those. They know their frames, whatever `skip` and `stride` were.
        trajectories: what the samples were read from, in the same order.
        folder: where to write. It is made if need be.
        topology: a path or an MDTraj topology, for files that do not list their own atoms.

    Returns:
        The files, in the order of the states. A state to which no sample belongs has no file, and
        gives a warning.

    Example:
        >>> import mdtraj
        >>> top = mdtraj.Topology()
        >>> residue = top.add_residue("LIG", top.add_chain())
        >>> _ = [top.add_atom(name, mdtraj.element.carbon, residue) for name in ("C1", "C2")]
        >>> run = mdtraj.Trajectory(0.3 * np.random.default_rng(0).random((50, 2, 3)), top)
        >>> samples = tg.molecules.feature_samples(run, distances="heavy", stride=2)
        >>> memberships = np.c_[samples.x < 0.2, samples.x >= 0.2]
        >>> [path.name for path in tg.molecules.write_structures(memberships, samples, run, "out")]
        ['state-0.pdb', 'state-1.pdb']
    """
    require_samples(samples)
    if (column := source_frames(samples)) is None:
        raise ValueError(
            "`samples` were not read from molecular trajectories. Pass those of `feature_samples`."
        )
    sources, frames = as_sources(trajectories), np.asarray(concatenate(column)).astype(int)
    if frames[:, 0].max() >= len(sources):
        raise ValueError(f"The samples come from more than {len(sources)} trajectories. {_MEND}")
    topology = as_topology(sources[0].content if topology is None else topology)
    molecules = Molecules(topology, sources[0])
    rows = _typical_rows(_memberships(states, samples), samples)

    texts = {}
    for position in sorted({frames[row, 0] for row in rows.values()}):
        source = sources[position]
        own = {state: row for state, row in rows.items() if frames[row, 0] == position}
        found = _read_frames(source, topology, {frames[row, 1] for row in own.values()})
        for state, row in own.items():
            number = frames[row, 1]
            _require_same_features(source, found[number], samples[row : row + 1], molecules)
            remark = f"State {state}: frame {number} (from 0) of {os.path.basename(source.name)!a}"
            texts[state] = _pdb_text(_assemble(found[number], molecules), topology, remark)
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder) / f"state-{state}.pdb" for state in rows]
    for state, path in zip(rows, paths, strict=True):
        with atomic_write(path) as file:
            file.write(texts[state])
    return paths


def _memberships(states: Any, samples: Samples) -> Float[np.ndarray, "m n"]:
    given = states.memberships(samples) if hasattr(states, "memberships") else states
    chi = np.asarray(np.concatenate(given) if is_trajectory_list(given) else given, float)
    if chi.ndim != 2 or len(chi) != len(samples) or not np.isfinite(chi).all():
        raise ValueError(
            f"`states` has shape {chi.shape}. Pass `States`, or finite memberships of shape "
            f"({len(samples)}, n_states)."
        )
    return chi


def _typical_rows(chi: Float[np.ndarray, "m n"], samples: Samples) -> dict[int, int]:
    """For each state that has samples, the row in its core where the samples lie densest."""
    weights, assigned, rows = np.asarray(samples.weights), chi.argmax(axis=1), {}
    scale = np.asarray(samples[:: -(-len(samples) // _CANDIDATES)].x).std(axis=0)
    for state in range(chi.shape[1]):
        own = np.flatnonzero((assigned == state) & (weights > 0))
        if len(own) == 0:
            warnings.warn(
                f"No sample belongs to state {state}, so it has no structure.", stacklevel=3
            )
            continue
        core = own[chi[own, state] >= _CORE * chi[own, state].max()]
        # Evenly spaced in cumulative weight, the candidates stand for the equilibrium.
        total = np.cumsum(weights[core])
        drawn = core[
            np.searchsorted(total, (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * total[-1])
        ]
        points = _embed(np.asarray(take_rows(samples, drawn).x), samples.periods, scale)
        distances = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(points))
        nearest = np.sort(distances, axis=1)[:, : int(_NEIGHBOURS * _CANDIDATES)]
        rows[state] = int(drawn[nearest.mean(axis=1).argmin()])
    return rows


def _embed(
    x: Float[np.ndarray, "n k"], periods: tuple[float | None, ...], scale: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "n _"]:
    """Angles on the unit circle, and other coordinates in units of their spread."""
    period = np.array([period or 0.0 for period in periods])
    angles = 2 * np.pi * x[:, period > 0] / period[period > 0]
    plain = (period == 0) & (scale > 0)
    return np.c_[np.cos(angles), np.sin(angles), x[:, plain] / scale[plain]]


def _read_frames(source: Source, topology: Any, numbers: set[int]) -> dict[int, Chunk]:
    found, start = {}, 0
    for chunk in source.chunks(topology):
        for number in numbers.intersection(range(start, start + len(chunk.positions))):
            found[number] = take_frames(chunk, [number - start])
        if len(found) == len(numbers):
            return found
        start += len(chunk.positions)
    raise ValueError(f"{source.name} has no frame {max(numbers)}. {_MEND}")


def _require_same_features(
    source: Source, frame: Chunk, sample: Samples, molecules: Molecules
) -> None:
    if (features := molecular_features(sample)) is None:
        return
    if max(max(feature.indices) for feature in features) < len(molecules.label):
        measurement, cells = Measurement(features, molecules), Cells(frame.cells, 1)
        whole = measurement.whole_positions(frame.positions[:, measurement.atoms], cells)
        change = measurement.evaluate(whole, cells, gradients=False)[0].T - np.asarray(sample.x)
        if (np.abs(np.sin(change / 2)) < 1e-3).all():
            return
    raise ValueError(f"{source.name} does not hold the frames of the samples. {_MEND}")


def _assemble(frame: Chunk, molecules: Molecules) -> Float[np.ndarray, "atoms 3"]:
    """Make the molecules whole, and gather them around the largest one.

    That one is centred at the origin, since a PDB file has few digits for a coordinate.
    """
    cells, label = Cells(frame.cells, 1), molecules.label
    whole = make_whole(frame.positions[0, :, :, None].astype(float), molecules.parent, cells)
    sizes = np.bincount(label)
    centres = np.zeros((len(sizes), 3, 1))
    np.add.at(centres, label, whole / sizes[label, None, None])
    origin = centres[sizes.argmax()]
    shifts = cells.shifts(centres - origin)
    return (whole - origin + (0 if shifts is None else shifts[label]))[:, :, 0]


def _pdb_text(positions: Float[np.ndarray, "atoms 3"], topology: Any, remark: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "state.pdb"
        import_mdtraj().Trajectory(positions[None], topology).save_pdb(str(path))
        return f"REMARK   1 {remark}\n".encode() + path.read_bytes()
