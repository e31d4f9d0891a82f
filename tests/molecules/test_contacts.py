import itertools
import json

import mdtraj as md
import numpy as np
import pytest
from peptides import covariances

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main
from tgedmd_jax.export._coordinates import from_features
from tgedmd_jax.io._samples.options import Options
from tgedmd_jax.io._samples.steps import read_files
from tgedmd_jax.molecules import describe_features, feature_samples, write_structures

pytestmark = [
    pytest.mark.filterwarnings("ignore:Kept .* contacts", "ignore:.*spans a bond"),
    pytest.mark.usefixtures("quick_compilation"),
]
BINDING = ("resname LIG", "protein")
RESIDUES = {"GLY": "N H CA C O", "ALA": "N CA CB C O", "SER": "N CA CB OG C O", "LIG": "C1 N1 H1"}


def complex_of(n_residues=6, m=20, angles=None, seed=0):
    """A short peptide, and a ligand that lies anywhere in or around a box of 3 nm."""
    rng, topology = np.random.default_rng(seed), md.Topology()
    for names in (itertools.islice(itertools.cycle(["GLY", "ALA", "SER"]), n_residues), ["LIG"]):
        chain = topology.add_chain()
        for name in names:
            residue = topology.add_residue(name, chain, topology.n_residues + 1)
            for atom in RESIDUES[name].split():
                topology.add_atom(atom, md.element.get_by_symbol(atom[0]), residue)
    xyz = 0.03 * rng.normal(size=(m, topology.n_atoms, 3))
    xyz[:, :-3, 0] += np.linspace(0, 1, topology.n_atoms - 3)
    xyz[:, -3:] += rng.uniform(-1, 1, (m, 1, 3)) * (4 if angles else 1)
    box = {"unitcell_lengths": np.full((m, 3), 3), "unitcell_angles": np.tile(angles, (m, 1))}
    return md.Trajectory(xyz, topology, **(box if angles else {}))


def least_distances(run, pairs):
    """Brute force over the heavy atoms and 13³ images."""
    images = np.zeros((len(run), 1, 3))
    if run.unitcell_vectors is not None:
        images = np.array(list(itertools.product(range(-6, 7), repeat=3))) @ run.unitcell_vectors
    found = []
    for pair in pairs:
        a, b = (run.xyz[:, run.top.select(f"resid {k} and not type H")] for k in pair)
        links = (a[:, :, None] - b[:, None]).reshape(len(run), -1, 1, 3) + images[:, None]
        found.append(np.linalg.norm(links, axis=3).min(axis=(1, 2)))
    return np.transpose(found)


@pytest.mark.parametrize("angles", [None, (90, 90, 90), (60, 60, 90), (71, 109, 71)])
def test_contacts_are_least_distances_across_the_box(angles):
    run = complex_of(angles=angles)
    exact = least_distances(run, [(6, k) for k in range(6)])
    samples = feature_samples(run, contacts=BINDING, contact_cutoff=9, lagged=True)
    np.testing.assert_allclose(samples.x, exact, atol=1e-5)
    assert samples.names[:2] == ("contact_LIG7_1_GLY1_0", "contact_LIG7_1_ALA2_0")
    cutoff = np.median(exact.min(axis=0))
    with pytest.warns(UserWarning, match="Kept 3 of 6 contacts, and dropped 3"):
        formed = feature_samples(run, contacts=BINDING, contact_cutoff=cutoff)
    np.testing.assert_allclose(formed.x, exact[:, exact.min(axis=0) < cutoff], atol=1e-5)
    named = feature_samples(run, contacts=BINDING, contact_cutoff=1e-3, columns=samples.names)
    assert named.names == samples.names


def test_one_selection_gives_the_pairs_of_mdtraj():
    run = complex_of(9)
    exact, _ = md.compute_contacts(run, "all", scheme="closest-heavy")
    samples = feature_samples(run, contacts="protein")
    assert 0 < samples.dim < exact.shape[1]
    np.testing.assert_allclose(samples.x, exact[:, exact.min(axis=0) < 0.45], atol=1e-5)


@pytest.mark.parametrize("n_residues", [3, 27])  # A dense covariance, and a sparse σ.
def test_the_noise_follows_from_finite_differences(n_residues):
    run = complex_of(n_residues, m=3)
    bath = {"temperature": 300, "friction": 2}
    keywords = {"torsions": [[0, 2, 3, 5]], "distances": [[0, 7]], "contact_cutoff": 9}
    samples = feature_samples(run, contacts=BINDING, **keywords, **bath)
    groups = [run.top.select(f"resid {k} and not type H") for k in range(n_residues + 1)]

    def features(xyz):
        contacts = [np.linalg.norm(xyz[g, None] - xyz[groups[-1]], axis=2).min() for g in groups]
        b1, b2, b3 = np.diff(xyz[[0, 2, 3, 5]], axis=0)
        first, second = np.cross(b1, b2), np.cross(b2, b3)
        torsion = np.arctan2(np.linalg.norm(b2) * b1 @ second, first @ second)
        return np.array([torsion, np.linalg.norm(xyz[0] - xyz[7]), *contacts[:-1]])

    xyz, masses = run.xyz[1].astype(float), [atom.element.mass for atom in run.top.atoms]
    steps = 1e-7 * np.eye(xyz.size).reshape(-1, *xyz.shape)
    jacobian = np.transpose([(features(xyz + h) - features(xyz - h)) / 2e-7 for h in steps])
    a = np.repeat(2 * 0.0083144626 * 300 / (2 * np.array(masses)), 3)
    np.testing.assert_allclose(covariances(samples)[1], jacobian * a @ jacobian.T, 1e-4, 1e-5)


def test_coarse_residues_reach_further_and_export():
    run = complex_of(5, m=1)
    beads = run.atom_slice(run.top.select("name CA"))
    beads.xyz[:] = np.array([0, 0.2, 0.4, 0.75, 1.1])[:, None] * [1, 0, 0]
    with pytest.warns(UserWarning, match="dropped 2 that never come within 0.8 nm"):
        samples = feature_samples(beads, contacts="protein")
    (coordinate,) = from_features(describe_features(samples))
    assert (coordinate.kind, coordinate.atoms) == ("distance", (0, 3))


def test_processes_agree_on_the_contacts(tmp_path):
    near, far = complex_of(), complex_of(seed=1)
    near.xyz[0, -3:] = near.xyz[0, :3] + 0.1
    far.xyz[:, -3:] += 9
    for name, run in (("a.xtc", near), ("b.xtc", far)):
        run.save(tmp_path / name)
    options = Options(str(tmp_path / "*.xtc"), topology=near.top, contacts=BINDING, lagged=True)
    whole, share = read_files(options), read_files(options, lambda _: slice(1, 2))
    np.testing.assert_array_equal(share.samples.x, whole.samples.trajectories[1])


def test_contacts_are_described_and_have_structures(tmp_path):
    run = complex_of(angles=(60, 60, 90))
    samples = feature_samples(run, contacts=BINDING, contact_cutoff=9)
    feature = json.loads(json.dumps(describe_features(samples)))[0]
    assert (feature["kind"], feature["n_first"], feature["between_molecules"]) == (
        "contact",
        2,
        True,
    )
    assert [atom["name"] for atom in feature["atoms"]] == ["C1", "N1", "N", "CA", "C", "O"]
    assert len(write_structures(np.eye(2)[np.arange(20) % 2], samples, run, tmp_path)) == 2


def test_the_command_counts_contacts_and_says_why_they_do_not_export(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run = complex_of(m=300)
    run.xyz[:, -3:] = run.xyz[:, -3:] * 0.05 - [0.3, 0, 0]
    run.save("run.xtc"), run[0].save("top.pdb")
    flags = ["--contacts", *BINDING, "--select", "not resid 1", "--contact-cutoff", "0.5"]
    main(["fit", "run.xtc", "--top", "top.pdb", *flags, "--basis-size", "3", "--out", "out"])
    assert "Kept 1 of 5 contacts, and dropped 4" in capsys.readouterr().out
    assert [each["kind"] for each in tg.io.read_run("out").features] == ["contact"]
    with pytest.raises(ValueError, match="the least of many distances"):
        tg.export.plumed("out")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"contacts": ("protein", "resid 0 6")}, "share 4 heavy atom"),
        ({"contacts": ("resname", "LIG", "protein")}, "one or two selections, and got 3"),
        ({"contacts": "resname LIG"}, "no two are 3 or more apart"),
        ({"contacts": ("type H", "protein")}, "no heavy atom"),
        ({"contacts": ("resname BEN", "protein")}, "selects no atom.* residues LIG ALA"),
        ({"contacts": BINDING, "contact_cutoff": 1e-3}, "raise `contact_cutoff`"),
        ({"contacts": BINDING, "select": "protein"}, "`select` leaves no atom"),
        ({"contact_cutoff": 1}, "needs `contacts`"),
        ({"select": " "}, "empty selection"),
        ({"select": "protein and ("}, "not a selection"),
        ({"select": "resid 1 to A"}, "not a selection"),
        ({"select": "(" * 200 + "all" + ")" * 200}, "not a selection"),
        ({"select": "__import__('os').getcwd()"}, "not a selection"),
        ({"select": 'name """"+str(1)+""""'}, "out of place"),
        ({"select": "resname LIG"}, "`select` have no peptide backbone"),
        ({"select": "resid 0", "distances": "ca"}, "`select` leaves 1 atom"),
        ({"select": "resid 0", "distances": [[0, 9]]}, "leaves none of the rows"),
    ],
)
def test_bad_selections_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        feature_samples(complex_of(), **keywords)


def test_too_many_pairs_are_refused():
    with pytest.raises(ValueError, match=r"2,003,001 pairs of residues.*Narrow"):
        feature_samples(complex_of(2001, m=1), contacts="all")


def test_the_refusal_for_lack_of_memory_names_the_mend(monkeypatch):
    monkeypatch.setattr("tgedmd_jax.molecules._features.host_memory", lambda: 1000)
    with pytest.raises(ValueError, match=r"GB of memory.*`select`.*`contacts`"):
        feature_samples(complex_of(), distances="heavy")


def test_benzamidine_and_trypsin_match_mdtraj(shared):
    run = md.load(shared / "trypsin/run-01.xtc", top=shared / "trypsin/top.pdb")
    pairs = [(223, k) for k in range(223)]
    exact, _ = md.compute_contacts(run, pairs, scheme="closest-heavy")
    cutoffs = [0.625 if run.top.residue(k).n_atoms == 1 else 0.45 for k in range(223)]
    samples = feature_samples(run, contacts=("resname BEN", "protein"), lagged=True)
    np.testing.assert_allclose(samples.x, exact[:, exact.min(axis=0) < cutoffs], atol=1e-4)
