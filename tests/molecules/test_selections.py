import mdtraj as md
import numpy as np
import pytest
from peptides import assert_same_angles

from tgedmd_jax.molecules import describe_features, feature_samples, torsion_samples

SUGAR = "P O5' C5' C4' O4' C1' C3' O3'"
ATOMS = {"ALA": "N CA CB C O", "DA": f"{SUGAR} N9 C4 N1 C2", "DT": f"{SUGAR} N1 C2 C4"}


def polymers(*chains):
    """Random frames of these chains, each given as its residues' names."""
    topology = md.Topology()
    for names in chains:
        chain = topology.add_chain()
        for name in names.split():
            residue = topology.add_residue(name, chain, topology.n_residues + 1)
            for atom in ATOMS[name].split():
                topology.add_atom(atom, md.element.get_by_symbol(atom[0]), residue)
    return md.Trajectory(0.1 * np.random.default_rng(0).random((5, topology.n_atoms, 3)), topology)


def test_select_restricts_each_kind_of_feature():
    run = polymers("ALA ALA ALA ALA")
    whole = feature_samples(run, torsions="backbone", distances="ca")
    part = feature_samples(run, torsions="backbone", distances="ca", select="resid 1 2")
    assert part.names == ("phi_ALA2", "psi_ALA2", "phi_ALA3", "psi_ALA3", "d_ALA2_CA_ALA3_CA")
    np.testing.assert_array_equal(part.x, whole.x[:, [whole.names.index(n) for n in part.names]])
    listed = feature_samples(run, distances=[[0, 1], [0, 9]], select="resid 0")
    assert listed.names == ("d_ALA1_N_ALA1_CA",)


def test_a_model_of_alpha_carbons_gets_its_distances():
    run = polymers("ALA ALA ALA")
    beads = run.atom_slice(run.top.select("name CA"))
    exact = md.compute_distances(beads, [[0, 1], [0, 2], [1, 2]])
    for samples in (feature_samples(beads), feature_samples(run, select="name CA")):
        np.testing.assert_allclose(samples.x, exact, atol=1e-6)
    with pytest.raises(ValueError, match="no peptide backbone"):
        torsion_samples(beads)


def test_nucleic_acids_get_the_torsions_of_iupac():
    run = polymers("DT DA DT", "DA")
    samples = feature_samples(run)
    features = describe_features(samples)
    atoms = {
        each["name"]: " ".join(f"{a['name']}{a['residue_number']}" for a in each["atoms"])
        for each in features
    }
    assert {name: text for name, text in atoms.items() if "DA2" in name} == {
        "alpha_DA2_0": "O3'1 P2 O5'2 C5'2",
        "beta_DA2_0": "P2 O5'2 C5'2 C4'2",
        "gamma_DA2_0": "O5'2 C5'2 C4'2 C3'2",
        "delta_DA2_0": "C5'2 C4'2 C3'2 O3'2",
        "epsilon_DA2_0": "C4'2 C3'2 O3'2 P3",
        "zeta_DA2_0": "C3'2 O3'2 P3 O5'3",
        "chi_DA2_0": "O4'2 C1'2 N92 C42",
    }
    assert atoms["chi_DT1_0"] == "O4'1 C1'1 N11 C21"
    assert not atoms.keys() & {"alpha_DT1_0", "zeta_DT3_0", "alpha_DA4_1"}
    exact = md.compute_dihedrals(run, [each["indices"] for each in features])
    assert_same_angles(samples.x, exact, 1e-4)
    assert feature_samples(run, select='name "C1\'" N9').names == ("chi_DA2_0", "chi_DA4_1")


def test_a_complex_keeps_the_peptide_torsions_unless_both_are_asked_for():
    run = polymers("DT DA", "ALA ALA")
    with pytest.warns(UserWarning, match="without those of the nucleic acid"):
        peptide = feature_samples(run).names
    assert peptide == ("psi_ALA3", "phi_ALA4")
    nucleic = feature_samples(run, select="nucleic").names
    assert feature_samples(run, torsions="nucleic").names == nucleic
    assert feature_samples(run, torsions="backbone+nucleic").names == peptide + nucleic
