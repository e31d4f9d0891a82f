"""Internal coordinates of molecules, and `Samples` from molecular dynamics trajectories."""

from ._descriptors import Angles, Dihedrals, Distances
from ._topology import backbone_torsions
from ._torsions import torsion_samples
from ._trajectories import frame_spacing

__all__ = [
    "Angles",
    "Dihedrals",
    "Distances",
    "backbone_torsions",
    "frame_spacing",
    "torsion_samples",
]
