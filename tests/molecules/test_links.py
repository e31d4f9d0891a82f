"""What is one molecule, whatever the file calls its residues."""

import mdtraj as md
import numpy as np
import pytest
from peptides import covariances

from tgedmd_jax.molecules import backbone_torsions, describe_features, feature_samples
from tgedmd_jax.molecules._topology import earlier_backbone_torsions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BACKBONE, NUCLEOTIDE = "N CA C", "P O5' C5' C4' C3' O3'"


def zigzag(n, y=0.0, step=0.12):
    k = np.arange(n)
    return np.c_[step * k, y + 0.08 * (k % 2), 0.02 * (k % 3)] + 0.3


def system(residues, xyz, box=3.0):
    """Three frames of residues given as a name and their atoms' names, wrapped into the box."""
    topology = md.Topology()
    chain = topology.add_chain()
    for number, (name, atoms) in enumerate(residues, 1):
        residue = topology.add_residue(name, chain, resSeq=number)
        for atom in atoms.split():
            symbol = atom[0] if atom[0] in "HCNOPS" else "VS"
            topology.add_atom(atom, md.element.get_by_symbol(symbol), residue)
    frames = (xyz + np.random.default_rng(0).normal(0, 0.001, (3, *xyz.shape))) % box
    cell = {"unitcell_lengths": np.full((3, 3), box), "unitcell_angles": np.full((3, 3), 90)}
    return md.Trajectory(frames, topology, **cell)


def saved(run, path):
    run.save(str(path))
    return path


def prmtop(run, bonds, path):
    """A file that lists these bonds, with the residues and atoms of the run."""
    top = run.topology
    sections = {
        "POINTERS": ("10I8", [top.n_atoms] + [0] * 30),
        "ATOM_NAME": ("20a4", [atom.name for atom in top.atoms]),
        "RESIDUE_LABEL": ("20a4", [residue.name for residue in top.residues]),
        "RESIDUE_POINTER": ("10I8", [residue.atom(0).index + 1 for residue in top.residues]),
        "BONDS_INC_HYDROGEN": ("10I8", []),
        "BONDS_WITHOUT_HYDROGEN": ("10I8", [n for a, b in bonds for n in (3 * a, 3 * b, 1)]),
    }
    lines = ["%VERSION 1"]
    for flag, (form, values) in sections.items():
        words = [f"{value:{form[-1]}}" for value in values]
        lines += [f"%FLAG {flag}", f"%FORMAT({form})", "".join(words)]
    path.write_text("\n".join(lines) + "\n")
    return path


def psf(atoms, bonds, path):
    rows = [
        f"{k} A {n} {res} {name} X 0 {mass} 0" for k, (n, res, name, mass) in enumerate(atoms, 1)
    ]
    pairs = " ".join(f"{a + 1} {b + 1}" for a, b in bonds)
    sections = ["1 !NTITLE\n REMARKS", f"{len(rows)} !NATOM\n" + "\n".join(rows)]
    path.write_text("\n\n".join(["PSF", *sections, f"{len(bonds)} !NBOND\n{pairs}\n"]))
    return path


def distance(run, topology, pair):
    samples = feature_samples(run, topology=topology, distances=[pair])
    return float(samples.x[0, 0]), describe_features(samples)[0]["between_molecules"]


@pytest.mark.parametrize("ending", ["prmtop", "gro", "pdb"])
def test_two_chains_are_two_molecules(tmp_path, ending):
    run = system([("GLY", BACKBONE)] * 16, np.r_[zigzag(24), zigzag(24, 0.5)])
    path, bonds = tmp_path / f"top.{ending}", [(k, k + 1) for k in range(47) if k != 23]
    top = prmtop(run, bonds, path) if ending == "prmtop" else saved(run, path)
    assert distance(run, top, [1, 25]) == (pytest.approx(0.5, abs=0.01), True)
    names = backbone_torsions(top)[1]
    assert names[:2] == ["psi_GLY1", "phi_GLY2"] and names[13:15] == ["phi_GLY8", "psi_GLY9"]


@pytest.mark.parametrize("ending", ["gro", "pdb"])
@pytest.mark.parametrize(
    "residues",
    [
        [(name, BACKBONE) for name in ("NALA", "ASH", "HISE", "CYS2", "LYSH", "XYZ", "CALA")],
        [(name, NUCLEOTIDE) for name in ("DA", "RU", "PSU", "DT3")],
        [("PEG", "C1 C2 O")] * 7,
    ],
)
def test_a_polymer_is_one_molecule(tmp_path, residues, ending):
    xyz = zigzag(sum(len(atoms.split()) for _, atoms in residues))
    run = system(residues, xyz + np.array([1.5, 0, 0]))
    found = distance(run, saved(run, tmp_path / f"top.{ending}"), [0, len(xyz) - 1])
    assert found == (pytest.approx(np.linalg.norm(xyz[-1] - xyz[0]), abs=0.01), False)


def test_selections_know_residues_by_their_atoms(tmp_path):
    residues = [("NALA", BACKBONE), ("XYZ", BACKBONE), ("SPC", "OW HW1 HW2")]
    run = system(residues, np.r_[zigzag(6), zigzag(3, 0.4, 0.06)])
    assert feature_samples(run, distances="heavy", select="protein and backbone").dim == 15
    assert feature_samples(run, contacts=("resid 0", "water")).names == ("contact_NALA1_SPC3",)


def test_a_ring_has_all_its_torsions(tmp_path):
    turn = 2 * np.pi * np.arange(18) / 18
    ring = np.c_[0.35 * np.cos(turn), 0.35 * np.sin(turn), 0.07 * (np.arange(18) % 2)]
    run = system([("GLY", BACKBONE)] * 6, ring)
    samples = feature_samples(saved(run, tmp_path / "ring.gro"))
    features = {each["name"]: each["indices"] for each in describe_features(samples)}
    assert len(features) == 12
    assert (features["phi_GLY1"], features["psi_GLY6"]) == ([17, 0, 1, 2], [15, 16, 17, 0])


def test_the_tree_follows_a_disulfide(tmp_path):
    strand = np.r_[zigzag(3), [[0.42, 0.53, 0.32], [0.42, 0.68, 0.42]]]
    run = system([("CYS2", "N CA C CB SG")] * 2, np.r_[strand, [0, 1.56, 0] + strand * [1, -1, 1]])
    samples = feature_samples(saved(run, tmp_path / "top.gro"), distances=[[1, 6]])
    (feature,) = describe_features(samples)
    assert feature["stripped"] and not feature["between_molecules"]
    assert feature["tree"]["indices"] == [1, 3, 4, 6, 8, 9]
    assert feature["tree"]["parents"] == [1, 1, 3, 8, 9, 4]


def test_one_residue_may_hold_several_molecules():
    run = system([("UNL", "C1 C2 C3 C4 C5 C6")], np.r_[zigzag(3), zigzag(3, 0.5)])
    assert distance(run, None, [0, 3])[1] and not distance(run, None, [0, 2])[1]


def test_bonded_alpha_carbons(tmp_path):
    run = system([("ALA", "CA")] * 6, zigzag(6, step=0.37))
    atoms, bonds = [(k, "ALA", "CA", 110) for k in range(1, 7)], [(k, k + 1) for k in range(5)]
    samples = feature_samples(run, topology=psf(atoms, bonds, tmp_path / "top.psf"))
    assert samples.dim == 15 and samples.x[0, 0] == pytest.approx(0.38, abs=0.01)


@pytest.mark.parametrize("bead", ["CA", "BB"])
def test_two_chains_of_beads(tmp_path, bead):
    xyz = np.r_[zigzag(7, step=0.37), zigzag(7, 0.6, 0.37)]
    run = system([("ALA", bead), ("HISE", bead)] * 7, xyz)
    top = saved(run, tmp_path / "top.gro")
    assert distance(run, top, [0, 6]) == (pytest.approx(2.22, abs=0.01), False)
    assert distance(run, top, [0, 7]) == (pytest.approx(0.6, abs=0.01), True)
    assert feature_samples(top, distances="heavy").dim == 14 * 13 // 2


@pytest.mark.parametrize("atoms", ["OW HW1 HW2", "O H1 H2 EPW", "OH2 OM H1 H2", "OW HW1 HW2 MW"])
def test_water_by_any_name(tmp_path, atoms):
    n = len(atoms.split())
    xyz = np.r_[zigzag(6), zigzag(n, 0.5, 0.05), zigzag(n, 1, 0.05)]
    run = system([("GLY", BACKBONE)] * 2 + [("XW4", atoms)] * 2, xyz)
    assert feature_samples(saved(run, tmp_path / "top.gro"), distances="heavy").dim == 15


@pytest.mark.parametrize("name, bonded, next_to", [("U", "N1", "C2"), ("PSU", "C5", "C4")])
def test_chi_follows_the_bond_to_the_base(name, bonded, next_to):
    others = sorted({"N1", "C2", "C5", "C4"} - {bonded, next_to})
    names = ["P", "O5'", "O3'", "O4'", "C1'", bonded, next_to, *others]
    run = system([(name, " ".join(names))], zigzag(9))
    (chi,) = describe_features(feature_samples(run, torsions="nucleic"))
    assert chi["indices"] == [3, 4, 5, 6]


def test_a_prmtop_counts_residues_from_one(tmp_path):
    run = system([("ALA", BACKBONE)] * 3, zigzag(9))
    top = prmtop(run, [(k, k + 1) for k in range(8)], tmp_path / "top.prmtop")
    samples = feature_samples(run, topology=top, columns=["phi_ALA2"], select="resSeq 2")
    assert describe_features(samples)[0]["indices"] == [2, 3, 4, 5]
    assert earlier_backbone_torsions(top)[1] == ["psi_ALA0", "phi_ALA1", "psi_ALA1", "phi_ALA2"]


def variance(path, **options):
    """The sum of the inverse masses of the first two atoms, from the noise of their distance."""
    samples = feature_samples(path, distances=[[0, 1]], temperature=1000, friction=1, **options)
    return covariances(samples)[0, 0, 0] / (2 * 8.314463)


@pytest.mark.parametrize(
    "residues, masses",
    [
        ([("LIG", "CL1 BR2")], (35.453, 79.904)),
        ([("NA", "NA"), ("CA", "CA")], (22.99, 40.078)),
        ([("HEM", "FE NA")], (55.845, 14.007)),
        ([("ALAD", "CL CLP")], (12.011, 12.011)),
    ],
)
def test_masses_from_names(tmp_path, residues, masses):
    path = saved(system(residues, zigzag(2)), tmp_path / "top.gro")
    assert variance(path) == pytest.approx(sum(1 / mass for mass in masses), rel=1e-3)


def test_guessed_masses_are_called_so(tmp_path):
    path = saved(system([("LEU", "BB SC1")], zigzag(2, step=0.3)), tmp_path / "top.gro")
    with pytest.warns(UserWarning, match="masses of 2 atom.* are guessed, such as 72 g/mol"):
        assert variance(path) == pytest.approx(2 / 72, rel=1e-3)


def test_repartitioned_masses_make_no_other_element(tmp_path):
    atoms = [(1, "LIG", "C1", 9.0), (1, "LIG", "H1", 4.0)]
    top = psf(atoms, [(0, 1)], tmp_path / "top.psf")
    found = variance(system([("LIG", "C1 H1")], zigzag(2)), topology=top)
    assert found == pytest.approx(1 / 12.011 + 1 / 1.008, rel=1e-3)
