"""Make the copy in this folder from the output of simulate.py.

usage: thin.py FOLDER      (the one that holds ala10.pdb, ala10-1.xtc and ala10-2.xtc)
Keeps every fourth frame of the 17 atoms that define φ and ψ of alanines 3 to 7.
"""

import sys
from pathlib import Path

import mdtraj
import numpy as np

import tgedmd_jax as tg

source, here = Path(sys.argv[1]), Path(__file__).resolve().parent
if source.resolve() == here:
    sys.exit("FOLDER is this folder, whose files would be overwritten. Simulate in another one.")
torsions, _ = tg.molecules.backbone_torsions(source / "ala10.pdb")
atoms = np.unique(torsions[4:14])
mdtraj.load(source / "ala10.pdb", atom_indices=atoms).save(here / "ala10.pdb")
for name in ("ala10-1.xtc", "ala10-2.xtc"):
    run = mdtraj.load(source / name, top=source / "ala10.pdb", atom_indices=atoms, stride=4)
    run.save(here / name)
