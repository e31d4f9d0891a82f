"""`read_samples`: the command's input flags as keywords."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from ..._samples.samples import Samples
from ..._util.spelling import also_spelled
from .options import Options
from .steps import read_files

Path = str | os.PathLike[str]


@also_spelled(top="topology")
def read_samples(
    paths: Path | Iterable[Path] | None = None,
    *,
    columns: str | int | Sequence[str | int] | None = None,
    periodic: Any = None,
    skip: int = 0,
    stride: int = 1,
    dt: float | None = None,
    topology: Any = None,
    torsions: Any = None,
    distances: Any = None,
    temperature: float | None = None,
    friction: float | None = None,
    sigma: Any = None,
    covariance: Any = None,
    drift: Any = None,
    weights: Any = None,
    log_weights: Any = None,
    bias: Any = None,
    umbrellas: Path | None = None,
    restrained: str | int | Sequence[str | int] | None = None,
    kT: float | None = None,
    reweight: bool = False,
    lag: int | None = None,
    lagged: bool = False,
) -> Samples:
    """Read the samples that `tgedmd fit` would fit. The keywords are that command's flags.

    A *source* gives a value for each sample. It is one or more columns of the input, by name or
    index; or a file for each input, as `"FILE"` or `"FILE:COLUMN"`; or an array for each input.
    Files and arrays have a row for each row of their input, before `skip` and `stride`.

    Args:
        paths: a file or several, each one trajectory: `.npy`, `.npz[:KEY]`, a text table, or
            what MDTraj reads. Patterns such as `"run-*.npy"` are expanded in sorted order.
            With `umbrellas`, by default the files that it names.
        columns: the coordinates, by name or by index from 0. By default all but the time and
            those that other arguments name.
        periodic: True for all coordinates; the columns that are periodic, each as a name, an
            index or `"NAME=PERIOD"`; a dict from column to period; or any form that `Samples`
            takes. The period is the file's own where it states one, and else 2π.
        skip: the rows to drop at the start of each file.
        stride: keep every so many of the remaining rows.
        dt: the time between the rows of a file, before `stride`. By default what the file records.
        topology: that of molecular trajectories. It may also be spelled `top`.
        torsions: `"backbone"` for every φ and ψ, `"sidechain"`, `"all"`, four atom indices a row,
            or a file of them. With neither this nor `distances`, `"backbone"`.
        distances: `"heavy"` or `"ca"` for all pairs of those atoms, two atom indices a row, or a
            file of them.
        temperature: in K. With `friction`, it gives each atom the covariance 2kT/(γm).
        friction: γ, in 1/ps.
        sigma: σ, as a number, a diagonal, a matrix, a file with one of those, a function of one
            state, `"file.py:function"` (which runs that file), or a source.
        covariance: a = σσᵀ, in the same forms, or `"estimate"` to learn it from the increments.
            With neither, arrays and tables serve only the time-lagged estimator.
        drift: b, as a function of one state, `"file.py:function"`, or a source.
        weights: importance weights, as a source.
        log_weights: their logarithms, as a source.
        bias: bias potentials, as a source. Columns are summed, and the weights are exp(bias/kT).
        umbrellas: WHAM's metadata table, with a line `file centre force_constant` for each window.
            The bias is ½·k·(s − centre)², and the weights are MBAR's.
        restrained: the columns that are the windows' variables s. By default the first coordinates.
        kT: the thermal energy, in the unit of `bias` or of the force constants.
        reweight: estimate the weights that bring unbiased runs to equilibrium.
        lag: for `reweight`, in rows of a file; a multiple of `stride`.
        lagged: leave out the noise, so that `autofit` uses the time-lagged estimator.

    Returns:
        The samples, with a trajectory for each file, and with the coordinates' `names` and
        `periods`. Their `times` are None if the files record none and there is no `dt`.

    Raises:
        ValueError: for a file that is damaged or ambiguous. The message names the place.

    Warns:
        UserWarning: for dropped rows; rounded or discrete columns; stray frames; angles without a
            period; a bias that is unused or drifts; and runs that are not in equilibrium.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 2))
        >>> np.savetxt("run.dat", np.c_[0.5 * np.arange(100), x], header="time phi d")
        >>> samples = tg.io.read_samples("run.dat", periodic={"phi": 360}, sigma=1, stride=2)
        >>> samples.names, samples.periods
        (('phi', 'd'), (360.0, None))
        >>> samples.times[0][:3]
        array([0., 1., 2.])
    """
    keywords = {name: value for name, value in locals().items() if name != "paths"}
    keywords["top"] = keywords.pop("topology")
    if lag is not None and not reweight:
        raise ValueError("`lag` needs `reweight`. Pass both, or neither.")
    return read_files(paths, Options(**keywords)).samples
