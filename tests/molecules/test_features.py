import itertools
import json
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import mdtraj as md
import numpy as np
import pytest
from peptides import assert_same_angles, covariances, peptide, split

import tgedmd_jax as tg
from tgedmd_jax._samples.fields import noise_width
from tgedmd_jax.molecules import (
    Dihedrals,
    Distances,
    _features,
    backbone_torsions,
    describe_features,
    feature_samples,
    torsion_samples,
)

ROOT = Path(__file__).parents[2]
CASES = json.loads((ROOT / "tests" / "data" / "scikit-tt.json").read_text())
pytestmark = [
    pytest.mark.filterwarnings("error:.*spans a bond"),
    pytest.mark.usefixtures("quick_compilation"),
]


def with_residues(*residues):
    """A random chain through these atoms, given as a residue's name and its atoms' names."""
    topology = md.Topology()
    chain = topology.add_chain("B")
    for number, (name, atoms) in enumerate(residues, 5):
        residue = topology.add_residue(name, chain, resSeq=number)
        for atom in atoms.split():
            topology.add_atom(atom, md.element.get_by_symbol(atom[0]), residue)
    topology.create_standard_bonds()
    return md.Trajectory(0.14 * np.random.default_rng(0).random((9, topology.n_atoms, 3)), topology)


def test_backbone_torsions_are_interleaved():
    run = peptide()
    indices, labels = backbone_torsions(run.topology)
    assert labels == ["psi_GLY1", "phi_GLY2", "psi_GLY2", "phi_GLY3", "psi_GLY3", "phi_GLY4"]
    np.testing.assert_array_equal(indices[1::2], md.compute_phi(run)[0])
    np.testing.assert_array_equal(indices[0::2], md.compute_psi(run)[0])
    assert len(set(backbone_torsions(run.stack(run))[1])) == 12
    samples = torsion_samples(run)
    assert (samples.names, samples.periods) == (tuple(labels), (2 * np.pi,) * 6)


@pytest.mark.parametrize(
    ("residues", "torsions", "distances", "x64"),
    [
        (4, "backbone", None, True),
        (4, "backbone", None, False),
        (14, "backbone", None, True),
        (4, None, "ca", True),
        (4, None, "heavy", False),
        (4, "backbone", "ca", True),
        (4, "all", "heavy", True),
    ],
)
def test_features_and_their_covariance_in_each_frames_own_cell(residues, torsions, distances, x64):
    run = peptide(residues=residues)
    atoms = range(run.n_atoms) if distances == "heavy" else range(1, run.n_atoms, 3)
    parts = [Dihedrals(backbone_torsions(run)[0])] if torsions else []
    parts += [Distances(list(itertools.combinations(atoms, 2)))] if distances else []

    def xi(x):
        return jnp.concatenate([part(x) for part in parts])

    flat = run.xyz.reshape(25, -1).astype(float)
    values, jacobian = map(
        np.asarray, jax.jit(jax.vmap(lambda x: (xi(x), jax.jacfwd(xi)(x))))(flat)
    )
    masses = np.repeat([atom.element.mass for atom in run.topology.atoms], 3)
    expected = jacobian * (2 * 2.494339 / (5 * masses)) @ jacobian.mT

    broken = split(run)
    with jax.enable_x64(x64):
        samples = feature_samples(
            [broken[:10], broken[10:]],
            torsions=torsions,
            distances=distances,
            temperature=300,
            friction=5,
        )
        np.testing.assert_allclose(covariances(samples), expected, rtol=1e-3, atol=1e-3)
    assert samples.lengths == (10, 15)
    assert_same_angles(samples.x, values, 1e-4)
    assert noise_width(samples) <= 25 * samples.dim
    np.testing.assert_array_equal(np.concatenate(samples.times), run.time)


@pytest.mark.parametrize("bonds", [True, False])
def test_a_chain_longer_than_half_the_cell_keeps_its_length(bonds):
    run = peptide(residues=30, cell=np.eye(3), bonds=bonds)
    expected = md.compute_distances(run, [[1, 88]], periodic=False)
    assert expected.max() > 1
    np.testing.assert_allclose(feature_samples(split(run), distances=[[1, 88]]).x, expected, 1e-4)


def test_two_molecules_are_at_their_nearest_images():
    run = split(peptide().stack(peptide(seed=1)))
    samples = feature_samples(run, distances=[[0, 23], [11, 14]])
    np.testing.assert_allclose(samples.x, md.compute_distances(run, [[0, 23], [11, 14]]), 1e-4)
    assert samples.names[0] == "d_GLY1_0_N_GLY4_1_C"
    assert describe_features(samples)[0]["between_molecules"]


def test_named_selections():
    run = with_residues(
        ("SER", "N H CA CB OG C"), ("LEU", "N CA CB CG CD1 C"), ("CA", "CA"), ("HOH", "O H1 H2")
    )
    side = torsion_samples(run, "sidechain")
    assert side.names == ("chi1_SER5", "chi1_LEU6", "chi2_LEU6")
    assert_same_angles(side.x, np.c_[md.compute_chi1(run)[1], md.compute_chi2(run)[1]], 1e-4)
    both = feature_samples(run, torsions="all", distances="ca")
    assert (
        " ".join(both.names) == "psi_SER5 chi1_SER5 phi_LEU6 chi1_LEU6 chi2_LEU6 d_SER5_CA_LEU6_CA"
    )
    assert both.periods == (2 * np.pi,) * 5 + (None,)
    assert feature_samples(run, distances="heavy").dim == 11 * 10 // 2
    some = feature_samples(run, torsions="all", distances="ca", columns=[5, "PHI_leu6"])
    np.testing.assert_array_equal(some.x, both.x[:, [5, 2]])


def test_the_description_is_plain_data_that_follows_the_samples():
    run = with_residues(("GLY", "N CA C"), ("ALA", "N CA C"))
    samples = feature_samples(run, torsions=np.array([[0, 1, 2, 3]]), distances=[[1, 4], [1, 4]])
    features = describe_features(samples[2::3])
    assert json.loads(json.dumps(features)) == features
    assert [(f["kind"], f["name"], f["indices"]) for f in features] == [
        ("torsion", "0-1-2-3", [0, 1, 2, 3]),
        ("distance", "d_GLY5_CA_ALA6_CA", [1, 4]),
        ("distance", "d_GLY5_CA_ALA6_CA.2", [1, 4]),
    ]
    assert list(features[1]["atoms"][1].values()) == [0, "B", "ALA", 6, 1, "CA"]
    assert describe_features(samples.project(jnp.sin)) is None


@pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")
def test_redundant_distances_give_what_the_atoms_give():
    run = peptide(400, residues=2, cell=None)
    pairs = list(itertools.combinations(range(6), 2))  # 15 distances for 12 degrees of freedom.
    modes, coords = [tg.Monomials(1)] * 3, [2, 4, 8]
    atoms = tg.Samples(run.xyz.reshape(400, -1), sigma=1.0)
    expected = tg.fit(tg.TensorBasis(modes, coords, Distances(pairs)), atoms)
    model = tg.fit(tg.TensorBasis(modes, coords), feature_samples(run, distances="heavy"))
    np.testing.assert_allclose(model.eigenvalues[1:], expected.eigenvalues[1:], rtol=1e-5)


@pytest.mark.parametrize("selection", [{"distances": "heavy"}, {"torsions": "backbone"}])
def test_a_selection_that_would_not_fit_is_refused_before_reading(tmp_path, monkeypatch, selection):
    run = peptide(2000)
    run.xyz[0] = np.nan  # Reading would stop here.
    run.save(str(tmp_path / "run.dcd"))
    monkeypatch.setattr(_features, "host_memory", lambda: 500_000)
    with pytest.raises(ValueError, match="features of 2,000 frames need about"):
        feature_samples(tmp_path / "run.dcd", topology=run, **selection)
    assert len(feature_samples(tmp_path / "run.dcd", topology=run, skip=1, stride=20, **selection))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: torsion_samples(t, [[0, 1, 2, 12]]), "only 12 atoms"),
        (lambda t: feature_samples(t, distances=[[0, 12]]), "`distances` names atom 12"),
        (lambda t: feature_samples(t, distances="all"), "'heavy', 'ca'"),
        (lambda t: feature_samples(t.atom_slice([0, 1]), distances="ca"), "1 atom.* named CA"),
        (lambda t: feature_samples(t, torsions="sidechain"), "no side-chain torsions"),
        (lambda t: feature_samples(t, columns=["chi"]), "Choose from psi_GLY1"),
        (lambda t: feature_samples(t, columns=[0, "psi_GLY1"]), "twice"),
        (lambda t: feature_samples(t, dt=0), "`dt`"),
        (lambda t: torsion_samples(t, temperature=300), "or neither"),
        (lambda t: torsion_samples(t, temperature=300, friction=0), "`friction`"),
        (lambda t: torsion_samples(t, skip=25), "Lower `skip`"),
        (lambda t: torsion_samples(t.xyz), "MDTraj trajectories or paths"),
        (lambda t: torsion_samples("absent.xtc", topology=t), "does not exist"),
        (lambda t: backbone_torsions(t.atom_slice([0, 1])), "no peptide backbone"),
        (lambda _: torsion_samples([]), "empty"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(peptide())


def test_without_mdtraj_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mdtraj", None)
    with pytest.raises(ImportError, match="extra `md`"):
        backbone_torsions("peptide.pdb")


def test_the_alanine_dipeptide_example_in_the_docs(shared, monkeypatch):
    page = (ROOT / "docs" / "molecules.md").read_text(encoding="utf-8")
    monkeypatch.chdir(shared)
    names = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names)
    np.testing.assert_allclose(names["model"].timescales[:2], [17.36, 0.520], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:`max_rank`")
@pytest.mark.parametrize("case", [c for c in CASES if c["data"] == "ala10"], ids=["rtol", "capped"])
def test_deca_alanine_matches_scikit_tt(shared, case):
    folder = shared / "ala10"
    frames = next(md.iterload(str(folder / "ala10-1.xtc"), 3000, top=str(folder / "ala10.pdb")))
    samples = torsion_samples(frames, backbone_torsions(frames)[0][4:14])
    phi = tg.PeriodicGaussians([-2.0, 1.0], np.sqrt([0.8, 0.5]), constant=True)
    psi = tg.PeriodicGaussians([-0.5, 0.0, 2.0], np.sqrt([0.8, 4.0, 0.8]), constant=True)
    solver = tg.GlobalSVD(rtol=case["rtol"], max_rank=case["max_rank"])
    model = tg.fit(tg.TensorBasis([phi, psi] * 5), samples, solver)
    assert list(model.ranks) == case["ranks"]
    np.testing.assert_allclose(model.eigenvalues[:4], case["eigenvalues"], rtol=1e-6)
