from pathlib import Path

import mdtraj as md
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peptides import peptide

import tgedmd_jax as tg
from tgedmd_jax._samples.rounded_times import true_times
from tgedmd_jax.molecules import _trajectories, feature_samples, frame_spacing, torsion_samples

FAULTS = Path(__file__).parents[1] / "data" / "faults"
TOP = FAULTS / "cells" / "top.pdb"
SELECTIONS = [
    {},
    {"columns": ["phi_ALA2"]},
    {"torsions": [[0, 1, 3, 4]]},
    {"distances": "heavy"},
    {"distances": [[0, 4]]},
]
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*netCDF4")


@pytest.mark.parametrize("selection", SELECTIONS)
def test_a_placeholder_cell_is_no_cell(selection):
    dummy, none = (
        feature_samples(FAULTS / "cells" / name, topology=TOP, **selection)
        for name in ("dummy-box.dcd", "no-box.dcd")
    )
    np.testing.assert_array_equal(dummy.x, none.x)


@pytest.mark.parametrize(
    ("lengths", "angles"), [(0, 90), (0, 0), (0.1, 90), ([3, 3, 0], 90), (np.nan, 90), (3, 0)]
)
def test_placeholders_in_some_frames(lengths, angles):
    run = peptide()
    expected = torsion_samples(run).x
    run.unitcell_lengths[::2], run.unitcell_angles[::2] = lengths, angles
    run.xyz[1::2, 6:] += peptide().unitcell_vectors[1::2, :1]
    np.testing.assert_allclose(torsion_samples(run).x, expected, atol=1e-4)


@pytest.mark.parametrize("selection", SELECTIONS)
def test_a_split_molecule_is_noticed_whichever_features_are_chosen(selection):
    with pytest.warns(UserWarning, match="split.dcd: .* spans a bond .* is split"):
        feature_samples(FAULTS / "cells" / "split.dcd", topology=TOP, **selection)


@pytest.mark.parametrize("bonds", [True, False])
@pytest.mark.parametrize("selection", [{"distances": [[0, 11]]}, {"torsions": [[0, 1, 2, 3]]}])
def test_a_split_chain_of_beads_is_noticed(bonds, selection):
    topology = md.Topology()
    chain = topology.add_chain()
    beads = [topology.add_atom("B", None, topology.add_residue("BEA", chain)) for _ in range(12)]
    for k in range(11 * bonds):
        topology.add_bond(beads[k], beads[k + 1])
    run = md.Trajectory(peptide(200).xyz * 0.38 / 0.15, topology)
    selection = selection if bonds or "torsions" in selection else {"distances": [[0, 1], [1, 2]]}
    feature_samples(run, **selection)
    run.xyz[::7, 2:, 0] += 4
    with pytest.warns(UserWarning, match="too long in 29 of 200 frames"):
        feature_samples(run, **selection)


def test_faulty_positions():
    run = peptide()
    faulty = run[:]
    faulty.xyz = run.xyz[:, np.random.default_rng(0).permutation(12)]
    for selection in ({}, {"distances": "ca"}):
        with pytest.raises(ValueError, match="does not match the topology"):
            feature_samples(faulty, **selection)
    faulty.xyz = run.xyz.copy()
    faulty.xyz[3, 9:] += 0.4
    with pytest.warns(UserWarning, match=r"torsion 4 spans .*frame 3.* 1 more trajector"):
        torsion_samples([faulty, run, faulty])
    faulty.xyz[7, 2] = np.nan
    with pytest.raises(ValueError, match="Trajectory 1, frame 7: psi_GLY1"):
        torsion_samples([run, faulty])


def test_late_times_in_float32():
    path = FAULTS / "clocks" / "late.xtc"
    assert frame_spacing(path, TOP) == 0.1
    times = tg.io.read_samples(path, top=TOP, skip=1, stride=3).times[0]
    np.testing.assert_allclose(times, 1e6 + 0.1 * np.arange(1, 3000, 3), rtol=0, atol=1e-8)


@settings(max_examples=100)
@given(
    st.sampled_from([0, 777.7, 1e5, 1e6, 2**21 - 50, 2e7]),
    st.sampled_from([0.002, 0.1, 0.25, 1 / 3, 2, 10]),
    st.integers(3000, 9000),
)
def test_an_even_clock_comes_back_even(start, step, count):
    error = float(np.spacing(np.float32(start + step * count))) + 1e-5
    times = true_times(np.float32(start + step * np.arange(count)))
    assert np.ptp(np.diff(times)) < 1e-7
    np.testing.assert_allclose(times, start + step * np.arange(count), rtol=0, atol=2 * error)


@pytest.mark.parametrize("start", [0, 1e5, 1e6])
@pytest.mark.parametrize(
    "middle", [[0.5] * 400, [0.2] * 400, [0.4], [-20], [0], [0.1, 7, 3, 0.1]], ids=str
)
def test_changes_of_spacing_survive_the_rounding(start, middle):
    true = start + np.cumsum([0, *[0.1] * 700, *middle, *[0.1] * 500])
    steps = np.diff(true_times(np.float32(true)))
    # Where rounding is as coarse as the change, it blurs at which frame the spacing changed.
    assert np.count_nonzero(~np.isclose(steps, np.diff(true))) <= (
        0.01 * len(steps) if start else 0
    )


def test_each_file_keeps_its_own_spacing(tmp_path):
    run = peptide()
    run.time = np.r_[0.5 * np.arange(20), 10 + 2.0 * np.arange(5)]
    run.save(str(tmp_path / "a.xtc"))
    peptide()[::4].save(str(tmp_path / "b.xtc"))
    paths = [tmp_path / "a.xtc", tmp_path / "b.xtc"]
    first, second = torsion_samples(paths, topology=run).times
    np.testing.assert_array_equal(first, run.time)
    np.testing.assert_array_equal(second, 2.0 * np.arange(7))
    with pytest.warns(UserWarning, match="from 0.5 to 2 ps"):
        assert frame_spacing(paths[0], run) == 0.5
    with pytest.warns(UserWarning, match="Drop `dt`"):
        samples = feature_samples(paths, topology=run, dt=3, stride=2)
    np.testing.assert_array_equal(samples.times[1], [0, 6, 12, 18])


def test_files_with_no_times(tmp_path):
    run = peptide()
    with md.formats.XTCTrajectoryFile(str(tmp_path / "still.xtc"), "w") as file:
        file.write(run.xyz, time=np.zeros(25, np.float32))
    with md.formats.NetCDFTrajectoryFile(str(tmp_path / "none.nc"), "w") as file:
        file.write(10 * run.xyz)
    run.save(str(tmp_path / "run.dcd"))
    for name in ("still.xtc", "none.nc", "run.dcd"):
        assert frame_spacing(tmp_path / name, run) is None
    assert torsion_samples(md.load(tmp_path / "run.dcd", top=run)).times is None
    with pytest.warns(UserWarning, match="run.dcd records no times"):
        assert torsion_samples([run, tmp_path / "run.dcd"], topology=run).times is None


@pytest.mark.parametrize(
    "rows",
    [np.r_[:13, 12:25], np.r_[:18, 3:25], np.r_[:25, :25], np.repeat(np.arange(25), 2)],
    ids=["join", "restart", "whole", "each"],
)
def test_frames_written_twice_are_used_once(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(_trajectories, "_CHUNK_FRAMES", 4)
    run = peptide()
    run.save(str(tmp_path / "clean.xtc"))
    run[rows].save(str(tmp_path / "twice.xtc"))
    clean = torsion_samples(tmp_path / "clean.xtc", topology=run, skip=2, stride=3)
    with pytest.warns(UserWarning, match=f"{len(rows) - 25} frame.* written twice"):
        samples = torsion_samples(tmp_path / "twice.xtc", topology=run, skip=2, stride=3)
    np.testing.assert_allclose(samples.x, clean.x, atol=1e-12)
    np.testing.assert_array_equal(samples.times, clean.times)


def test_other_frames_at_the_same_times_are_kept():
    with pytest.warns(UserWarning, match="from 12 back to 0 ps"):
        samples = torsion_samples(peptide().join(peptide(seed=1)))
    np.testing.assert_array_equal(samples.times[0], np.tile(peptide().time, 2))


def test_repeats_in_a_file_with_no_times_are_named(tmp_path):
    run = peptide()
    run[np.repeat(np.arange(25), 2)].save(str(tmp_path / "run.dcd"))
    with pytest.warns(UserWarning, match="25 of 50 frames have the positions of the frame before"):
        assert len(torsion_samples(tmp_path / "run.dcd", topology=run)) == 50
