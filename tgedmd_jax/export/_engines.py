"""The public functions of `tg.export`."""

import os
from typing import Any

from .._fit.model import Model
from .._samples.samples import Samples
from ..analysis import States
from ._openmm import openmm_force
from ._request import Request


def openmm(
    model: Model | str | os.PathLike[str] | Any,
    samples: Samples | None = None,
    *,
    eigenfunction: int | None = None,
    imaginary: bool = False,
    states: States | None = None,
    state: int | None = None,
    margin: float = 0.25,
    coordinates: Any = None,
    topology: Any = None,
    onto: Any = None,
    atoms: Any = None,
    periodic: bool | None = None,
    table_unit: str | float | None = None,
) -> Any:
    """An OpenMM `Force` whose energy is a slow eigenfunction, or a state's membership.

    It is ready for `CustomCVForce` and `app.BiasVariable`, and `XmlSerializer` writes it to a file.
    A small model gives a `CustomCompoundBondForce` of tabulated functions. A large one gives a
    `PythonForce` that needs only NumPy; loading that from a file runs Python.

    Args:
        model: a `Model` of built-in families and descriptors, an `Estimate`, or the folder of a
            run of `tgedmd fit`.
        samples: those that `model` was fitted on. They tell what the coordinates are, and the
            region beyond which the variable levels off. A folder needs none.
        eigenfunction: which one, where 0 is the stationary one. By default 1, the slowest.
        imaginary: whether to take a complex eigenfunction's imaginary part, not its real part.
        states: the result of `pcca`, for `state`. A folder needs none.
        state: the state whose membership is the variable.
        margin: how far the model is trusted beyond the samples. The variable levels off once a
            coordinate leaves its sampled range by this fraction of that range, or once the
            variable leaves its own sampled range by twice this fraction.
        coordinates: what the model's coordinates are, if the samples do not tell. A list with the
            two, three or four atoms of each distance, angle or torsion; or "positions", for x, y
            and z of particle 0, then of particle 1, and so on. Angles are in radians.
        topology: the fitted topology, if the atoms, their names or their bonds are not on record.
        onto: the topology of the system to simulate, as a path or from OpenMM or MDTraj. The atoms
            are found in it by name. By default they keep their indices.
        atoms: in place of `onto`, the index in that system of each atom of the fitted topology.
        periodic: whether all coordinates use the minimum image convention, or none. By default all
            do, except distances within a molecule that may exceed 1 nm.
        table_unit: the unit of the lengths in a table or an array that the model was fitted on:
            "nm" (the default), "A", "Bohr", "um", or its length in nm.

    Returns:
        The force. Its energy in kJ/mol is the variable, to 10⁻⁴.

    Raises:
        TypeError: if a mode or the descriptor is a callable of your own.
        ValueError: if a distance may exceed 1 nm, and it is not known whether its atoms are in one
            molecule. Pass `topology` or `periodic`.

    Example:
        >>> import openmm
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=1000), sigma=1.0)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD(tol=1e-8))
        >>> force = tg.export.openmm(model, samples, coordinates="positions")
        >>> bias = openmm.CustomCVForce("5 * cv^2")
        >>> bias.addCollectiveVariable("cv", force)
        0
    """
    return openmm_force(Request(**locals()).variable())


def plumed(
    model: Model | str | os.PathLike[str] | Any,
    samples: Samples | None = None,
    *,
    label: str | None = None,
    eigenfunction: int | None = None,
    imaginary: bool = False,
    states: States | None = None,
    state: int | None = None,
    margin: float = 0.25,
    coordinates: Any = None,
    topology: Any = None,
    onto: Any = None,
    atoms: Any = None,
    periodic: bool | None = None,
    table_unit: str | float | None = None,
    length_unit: str | float = "nm",
) -> str:
    """PLUMED input that defines a slow eigenfunction, or a state's membership.

    The text is for `INCLUDE`, and uses only actions of a default build. It defines a molecule's
    torsions and distances itself. A model of a table's columns takes their names as arguments.
    Its header says which PLUMED it needs: 2.8, or 2.10 for a deep model.

    Args:
        model: a `Model`, an `Estimate`, or the folder of a run of `tgedmd fit`.
        samples: those that `model` was fitted on. A folder needs none.
        label: the variable's label, and the start of all others. By default `cv`, or `cv2` and so
            on if a column has that name.
        eigenfunction: which one, where 0 is the stationary one. By default 1, the slowest.
        imaginary: whether to take a complex eigenfunction's imaginary part, not its real part.
        states: the result of `pcca`, for `state`. A folder needs none.
        state: the state whose membership is the variable.
        margin: how far beyond the samples the variable levels off, as in `tg.export.openmm`.
        coordinates: as in `tg.export.openmm`; an entry may also be a label of your own input.
        topology: the fitted topology, if the atoms, their names or their bonds are not on record.
        onto: the topology of the system to simulate, in which the atoms are found by name.
        atoms: in place of `onto`, the index in that system of each atom of the fitted topology.
            Like all indices that you pass, these count from 0. The text counts from 1.
        periodic: whether all coordinates use the minimum image convention, or none. By default
            molecules are made whole for distances within them that may exceed 1 nm.
        table_unit: the unit of the lengths that the model was fitted on, as in `tg.export.openmm`.
        length_unit: the unit of length of the input that includes the text, as its `UNITS` gives
            it. PLUMED stops at step 0 if the distances are far from the sampled ones in this unit.

    Returns:
        The text. Its last action is the variable.

    Raises:
        TypeError: if a mode or the descriptor is a callable of your own.
        ValueError: if a column's name would not be one argument to PLUMED, or if the molecules of
            a long distance are not known.

    Example:
        >>> angles = np.random.default_rng(0).vonmises(0.0, 1.0, size=1000)
        >>> samples = tg.Samples(angles, sigma=1.0, names=["phi"], periodic=True)
        >>> model = tg.fit(tg.TensorBasis([tg.Fourier(2)]), samples, tg.GlobalSVD(tol=1e-8))
        >>> print(tg.export.plumed(model, samples))
        # cv: eigenfunction 1 of a tgEDMD model...
        cv_0: CUSTOM ARG=phi ...
        cv: CUSTOM ...
    """
    keywords = {name: value for name, value in locals().items() if name != "label"}
    return Request(**keywords).plumed(label)[1].text


def bounds(
    model: Model | str | os.PathLike[str] | Any,
    samples: Samples | None = None,
    *,
    eigenfunction: int | None = None,
    imaginary: bool = False,
    margin: float = 0.25,
) -> tuple[float, float]:
    """The values that an exported eigenfunction never leaves, for the grid of a bias.

    A membership stays between 0 and 1. Like all of export, this leaves the GPU to the simulation.

    Args:
        model: a `Model`, an `Estimate`, or the folder of a run of `tgedmd fit`.
        samples: those that `model` was fitted on. A folder needs none.
        eigenfunction, imaginary, margin: the same values as in the call that exports it.

    Returns:
        The sampled range, widened at each end by 2·margin + 0.1 of itself.

    Example:
        >>> samples = tg.Samples(np.linspace(-1, 1, 1001), sigma=1.0)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD(tol=1e-8))
        >>> np.round(tg.export.bounds(model, samples, margin=0), 1)  # The values reach ±√3.
        array([-2.1,  2.1])
    """
    return Request(model, samples, eigenfunction, imaginary, margin=margin).bounds()
