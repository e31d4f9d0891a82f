import re

import mdtraj as md
import numpy as np
import pytest
from peptides import assert_same_angles, peptide, split

import tgedmd_jax as tg
from tgedmd_jax.molecules import feature_samples, write_structures

PSI = [[0, 1, 2, 3]]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two files of two split molecules. The first ψ is near −1 in one, and near 2 in the other."""
    folder, run = tmp_path_factory.mktemp("runs"), peptide(3000)
    run = run.stack(peptide(3000, residues=2, seed=1))
    psi = md.compute_dihedrals(run, PSI)[:, 0]
    for k, centre in enumerate((-1, 2)):
        chance = np.exp(8 * (np.cos(psi - centre) - 1))
        split(run[np.random.default_rng(k).random(3000) < chance]).save(str(folder / f"{k}.xtc"))
    return [str(folder / "0.xtc"), str(folder / "1.xtc")], run.topology


@pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")
def test_each_state_gets_a_whole_frame_from_its_centre(runs, tmp_path):
    files, topology = runs
    samples = feature_samples(files, torsions=PSI, topology=topology, skip=7, stride=2)[3:]
    states = tg.analysis.pcca(tg.fit(tg.TensorBasis([tg.Fourier(2)]), samples), samples, 2)
    paths = write_structures(states, samples, files, tmp_path / "new", topology=topology)
    assert [path.name for path in paths] == ["state-0.pdb", "state-1.pdb"]
    for state, path in enumerate(paths):
        structure = md.load(path)
        psi = md.compute_dihedrals(structure, PSI, periodic=False)
        assert states.assign(psi)[0] == state
        assert min(abs(psi.item() - centre) for centre in (-1, 2)) < 0.3
        bonds = [[a.index, b.index] for a, b in topology.bonds]
        np.testing.assert_allclose(md.compute_distances(structure, bonds, False), 0.15, atol=3e-3)

        number, k = map(int, re.search(r"frame (\d+) .* '(\d).xtc'", path.read_text()).groups())
        assert number >= 7 and number % 2 == 1
        frame = md.load_frame(files[k], number, top=topology)
        assert_same_angles(md.compute_phi(structure, False)[1], md.compute_phi(frame)[1], 5e-3)
        assert np.linalg.norm(structure.xyz[0, 12:].mean(0) - structure.xyz[0, :12].mean(0)) < 2


def test_weights_move_the_typical_frame(runs, tmp_path):
    files, topology = runs
    plain = feature_samples(files, torsions=PSI, topology=topology)
    for k, centre in enumerate((-1, 2)):
        weights = [np.full(m, 1.0 if j == k else 0.01) for j, m in enumerate(plain.lengths)]
        samples = tg.io.read_samples(files, torsions=PSI, top=topology, weights=weights)
        chi = np.tile([1.0, 0.0], (len(samples), 1))
        with pytest.warns(UserWarning, match="No sample belongs to state 1"):
            (path,) = write_structures(chi, samples, files, tmp_path, topology=topology)
        assert abs(md.compute_dihedrals(md.load(path), PSI).item() - centre) < 0.3


def test_bad_input_writes_nothing(runs, tmp_path):
    files, topology = runs
    samples = feature_samples(files, torsions=PSI, topology=topology)[:200]
    chi, plain = np.ones((200, 1)), tg.Samples(samples.x, sigma=1.0)
    for arguments, message in [
        ((chi, samples, files[::-1]), "does not hold the frames"),
        ((chi[1:], samples, files), r"memberships of shape \(200,"),
        ((chi, plain, files), "not read from molecular"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_structures(*arguments, tmp_path, topology=topology)
    assert not list(tmp_path.iterdir())
