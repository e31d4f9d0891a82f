"""`Samples` of a molecule's features, with the diffusion that the atoms' own induces on them."""

import collections
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from .._samples.fields import with_molecule, with_times
from .._samples.rounded_times import uneven_steps, usual_spacing
from .._samples.samples import Samples
from .._util.checks import number_between, whole_number
from ._bonds import Molecules
from ._contacts import ResiduePairs
from ._features import are_names, atom_rows, choose_features, default_features
from ._loading import as_topology
from ._runs import Run, RunReader
from ._selection import selected_atoms
from ._trajectories import as_sources


def feature_samples(
    trajectories: Any,
    *,
    torsions: str | npt.ArrayLike | None = None,
    distances: str | npt.ArrayLike | None = None,
    contacts: str | Sequence[str] | None = None,
    contact_cutoff: float | None = None,
    select: str | None = None,
    columns: Sequence[str | int] | None = None,
    topology: Any = None,
    temperature: float | None = None,
    friction: float | None = None,
    skip: int = 0,
    stride: int = 1,
    dt: float | None = None,
    lagged: bool = False,
) -> Samples:
    """Torsions, distances and contacts ξ of every frame, with the covariance ∇ξ a ∇ξᵀ.

    Files are read in chunks, and molecules are made whole in each frame's own box. Time and memory
    are linear in the number of features, which may be redundant. There is no drift, so `fit` uses
    the reversible estimator.

    Args:
        trajectories: an MDTraj trajectory, the path of one, or a list of either.
        torsions: "backbone" (φ and ψ), "sidechain" (χ₁ to χ₅), "all", or four atom indices from 0
            in each row. "nucleic" gives α to ζ and the glycosidic χ of each nucleotide, as does
            "backbone" where there is no peptide; "backbone+nucleic" and "all+nucleic" give both.
            If no features are asked for, "backbone", or the distances of a Cα model.
        distances: "heavy" (all pairs of heavy atoms outside water and ions), "ca" (all pairs of
            Cα atoms), or two atom indices in each row.
        contacts: two selections in MDTraj's language, for the least distance between the heavy
            atoms of each residue of one and each of the other. One selection gives its own pairs
            of residues, three or more apart along a chain. Pairs that never come within
            `contact_cutoff` are dropped, and a warning counts them.
        contact_cutoff: in nm. By default 0.45, and 0.175 more for each residue of the pair that is
            coarse, such as a lone Cα atom.
        select: a selection that restricts all features to its atoms. A torsion is kept if the two
            atoms of its axis are selected.
        columns: the features to keep, by name or by index. By default torsions come first, and
            contacts last. If all are given by name, no contact is dropped.
        topology: a path or an MDTraj topology, for files that do not list their own atoms.
        temperature: in K. With `friction`, a = 2kT/(γm) for each atom, and timescales are in ps.
            With neither, a = 1 nm² per unit of time, and only ratios of timescales have a meaning.
        friction: γ, in 1/ps.
        skip: the frames to drop at the start of each trajectory.
        stride: keep one in this many of the remaining frames.
        dt: the time in ps between frames, before `stride`. By default what the files record.
        lagged: leave out the noise, which saves time and memory. `autofit` then uses the
            time-lagged estimator.

    Returns:
        Samples in radians and nm, with `names` and `periods`. Their `times` are in ps, or None if
        a trajectory records none and there is no `dt`.

    Raises:
        ValueError: for an unknown atom, a topology that does not match, a selection that is
            malformed or empty, or features that would not fit in memory.

    Example:
        >>> import mdtraj
        >>> top = mdtraj.Topology()
        >>> residue = top.add_residue("BUT", top.add_chain(), 1)
        >>> _ = [top.add_atom(f"C{k}", mdtraj.element.carbon, residue) for k in (1, 2, 3, 4)]
        >>> run = mdtraj.Trajectory(0.2 * np.random.default_rng(0).random((50, 4, 3)), top)
        >>> samples = tg.molecules.feature_samples(run, torsions=[[0, 1, 2, 3]], distances="heavy")
        >>> samples
        Samples(50 samples in 7 dimensions)
        >>> samples.names[:2]
        ('0-1-2-3', 'd_BUT1_C1_BUT1_C2')
        >>> pair = "name C1", "name C3 C4"
        >>> tg.molecules.feature_samples(run, contacts=pair).names
        ('contact_BUT1_BUT1',)
    """
    return read_share(slice(None), **locals())


def read_share(
    share: slice,
    trajectories: Any,
    *,
    torsions: Any,
    distances: Any,
    contacts: Any,
    contact_cutoff: float | None,
    select: str | None,
    columns: Any,
    topology: Any,
    temperature: float | None,
    friction: float | None,
    skip: int,
    stride: int,
    dt: float | None,
    lagged: bool,
) -> Samples:
    """`feature_samples` of a share of the trajectories, with the contacts that form in any."""
    # A process need not see the other processes' files, unless it must find the same contacts.
    sources = as_sources(trajectories if share == slice(None) else trajectories[share])
    skip, stride = whole_number("skip", skip, 0), whole_number("stride", stride, 1)
    dt = None if dt is None else number_between("dt", dt, 0)
    topology = as_topology(sources[0].content if topology is None else topology)
    if contact_cutoff is not None:
        if contacts is None:
            raise ValueError("`contact_cutoff` needs `contacts`. Pass both, or neither.")
        contact_cutoff = number_between("contact_cutoff", contact_cutoff, 0)
    molecules = Molecules(topology, sources[0])
    selected = None if select is None else selected_atoms("select", select, topology, molecules)
    if torsions is None and distances is None and contacts is None:
        torsions, distances = default_features(topology, molecules, selected)
    lengths = (source.least_frames(topology.n_atoms) for source in sources)
    n_frames = sum(len(range(skip, length, stride)) for length in lengths)
    columns = list(columns) if isinstance(columns, Iterator) else columns
    rows, names = atom_rows(
        topology, molecules, torsions, distances, selected, n_frames if columns is None else 0
    )
    found = []
    if contacts is not None:
        pairs = ResiduePairs(topology, molecules, contacts, selected)
        every = sources if share == slice(None) else as_sources(trajectories)
        found = (
            pairs.contacts()
            if are_names(columns)
            else pairs.formed(every, skip, stride, contact_cutoff)
        )
    features = choose_features(topology, molecules, rows, names, found, columns)
    named = isinstance(torsions, str), isinstance(distances, str)
    bath = None if lagged else (temperature, friction)
    reader = RunReader(topology, molecules, features, bath, *named)
    reader.require_room(n_frames)
    for source in sources[1:]:
        source.require_match(topology)
    runs = [reader.read(source, skip, stride) for source in sources]

    texts = collections.defaultdict(list)
    for kind, text in [*(note for run in runs for note in run.notes), *_clock_notes(runs, dt)]:
        texts[kind].append(text)
    for first, *others in texts.values():
        more = f" The same holds for {len(others):,} more trajectories." if others else ""
        warnings.warn(first + more, stacklevel=3)

    clocks = [run.times if dt is None else dt * np.arange(run.n_frames) for run in runs]
    times = [clock[skip::stride] for clock in clocks if clock is not None]
    samples = Samples(
        [run.x for run in runs],
        names=[feature.name for feature in features],
        periodic=[feature.kind == "torsion" for feature in features],
        times=times if len(times) == len(runs) else None,
    )
    samples = with_times(samples, samples.times, "ps")
    frames = tuple(np.c_[np.full_like(run.numbers, k), run.numbers] for k, run in enumerate(runs))
    noise = None if lagged else tuple(run.noise for run in runs)
    pattern = None if lagged or reader.is_dense else reader.pattern
    return with_molecule(samples, noise, pattern, features, frames)


def torsion_samples(
    trajectories: Any,
    torsions: str | npt.ArrayLike | None = None,
    *,
    topology: Any = None,
    temperature: float | None = None,
    friction: float | None = None,
    skip: int = 0,
    stride: int = 1,
) -> Samples:
    """`feature_samples` for torsions alone.

    Args:
        trajectories: an MDTraj trajectory, the path of one, or a list of either.
        torsions: "backbone" (the default), "sidechain", "all", or four atom indices in each row.
        topology: a path or an MDTraj topology, for files that do not list their own atoms.
        temperature: in K. With `friction`, a = 2kT/(γm) for each atom; with neither, a = 1.
        friction: γ, in 1/ps.
        skip: the frames to drop at the start of each trajectory.
        stride: keep one in this many of the remaining frames.

    Returns:
        The torsions ξ of every frame in radians, with the covariance ∇ξ a ∇ξᵀ.

    Example:
        >>> import mdtraj
        >>> top = mdtraj.Topology()
        >>> residue = top.add_residue("BUT", top.add_chain())
        >>> _ = [top.add_atom(f"C{k}", mdtraj.element.carbon, residue) for k in (1, 2, 3, 4)]
        >>> xyz = 0.15 * np.array([[[1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]]])
        >>> samples = tg.molecules.torsion_samples(mdtraj.Trajectory(xyz, top), [[0, 1, 2, 3]])
        >>> np.degrees(samples.x).round()
        array([[90.]])
    """
    torsions = "backbone" if torsions is None else torsions
    return feature_samples(**locals())


def _clock_notes(runs: Sequence[Run], dt: float | None) -> Iterator[tuple[str, str]]:
    """Warnings for frames that are taken as evenly spaced although their files may disagree."""
    timed = [(run.name, run.times) for run in runs if run.times is not None]
    if dt is None and 0 < len(timed) < len(runs):
        name = next(run.name for run in runs if run.times is None)
        text = (
            f"{name} records no times, so those of {timed[0][0]} are not used either, and all "
            "frames count as evenly spaced. If they are, pass that spacing as `dt`."
        )
        yield "untimed", text
    if dt is not None and timed and (spacing := usual_spacing(timed[0][1])):
        for name, times in timed:
            if steps := uneven_steps(times, spacing):
                text = (
                    f"`dt` spaces all frames evenly, but {name} has steps {steps}, while those of "
                    f"{timed[0][0]} are mostly {spacing:g} ps. Drop `dt` to use the recorded times."
                )
                yield "uneven", text
