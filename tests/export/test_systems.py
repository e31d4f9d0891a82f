"""Units, molecules and atom numbers: the engine must measure what the fit measured."""

import functools
import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
from engines import assert_agree, by_jax, eigenfunction, in_plumed, random_model, run_engine

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main
from tgedmd_jax.export._walks import branches

md = pytest.importorskip("mdtraj")
pytestmark = pytest.mark.usefixtures("quick_compilation")
engines = pytest.mark.parametrize("engine", ["openmm", "plumed"])

BOX = 3.0 * np.eye(3)


@functools.cache
def pair(low, high, scale=1.0):
    """A model of one distance, in a table's unit, and frames in nm with its values and forces."""
    x = scale * np.linspace(low, high, 50)[:, None]
    model = random_model(tg.TensorBasis([tg.Legendre(2, (x.min(), x.max()))]), x)
    frames = np.zeros((5, 2, 3))
    frames[:, 1] = np.linspace(low, high, 5)[:, None] * [0.6, 0.8, 0]
    distance = tg.molecules.Distances([[0, 1]])
    expected = by_jax(eigenfunction(model, coordinates=lambda y: scale * distance(y)), frames)
    return model, tg.Samples(x, sigma=1.0, names=["d"]), frames, expected


@pytest.mark.parametrize("engine", ["openmm", "python", "plumed"])
def test_a_table_in_angstrom(engine, tmp_path, monkeypatch):
    if engine == "python":
        monkeypatch.setattr("tgedmd_jax.export._openmm.native_force", lambda *_: None)
    model, samples, frames, expected = pair(0.3, 0.6, scale=10)
    options = {"coordinates": [[0, 1]], "table_unit": "Å"}
    engine = engine.replace("python", "openmm")
    assert_agree(run_engine(engine, model, samples, frames, tmp_path, BOX, **options), expected)


@pytest.mark.parametrize(("table", "scale", "unit"), [("nm", 1, "A"), ("A", 10, "Bohr")])
def test_plumed_in_another_unit(table, scale, unit, tmp_path):
    model, samples, frames, expected = pair(0.3, 0.6, scale)
    text = tg.export.plumed(
        model, samples, coordinates=[[0, 1]], table_unit=table, length_unit=unit
    )
    assert f"must have UNITS LENGTH={unit}." in text
    assert_agree(in_plumed(text, frames, tmp_path, before=f"UNITS LENGTH={unit}"), expected)


@engines
def test_positions_in_angstrom(engine, tmp_path):
    x = np.random.default_rng(0).uniform(-5, 5, (50, 3))
    model = random_model(tg.TensorBasis([tg.Legendre(2, (-5, 5))], [1]), x)
    frames, options = x[:4, None] / 10, {"coordinates": "positions", "table_unit": 0.1}
    found = run_engine(engine, model, tg.Samples(x, sigma=1.0), frames, tmp_path, **options)
    assert_agree(found, by_jax(eigenfunction(model, coordinates=lambda y: 10 * y), frames))


@pytest.mark.parametrize(("stated", "used", "start"), [("nm", "A", 0), ("A", "nm", -1)])
def test_plumed_stops_in_the_wrong_unit(stated, used, start, tmp_path):
    model, samples, frames, _ = pair(0.3, 1.4)
    text = tg.export.plumed(model, samples, coordinates=[[0, 1]], periodic=True, length_unit=stated)
    with pytest.raises(RuntimeError, match=f"lengths_are_not_in_{stated}"):
        in_plumed(text, frames[[start, 1, 2]], tmp_path, before=f"UNITS LENGTH={used}")


def test_a_bias_may_drive_a_distance_anywhere(tmp_path):
    model, samples, frames, _ = pair(0.3, 0.6)
    text = tg.export.plumed(model, samples, coordinates=[[0, 1]])
    assert len(in_plumed(text, np.concatenate([frames, 10 * frames]), tmp_path)[0]) == 10


def test_doubtful_units_are_reported():
    in_nm, in_angstrom = pair(0.3, 0.6)[:2], pair(0.3, 0.6, scale=10)[:2]
    with pytest.warns(UserWarning, match="from 3 to 6, which is taken to be in nm"):
        tg.export.plumed(*in_angstrom, coordinates=[[0, 1]], periodic=True)
    with pytest.warns(UserWarning, match="closer than atoms come"):
        tg.export.plumed(*in_nm, coordinates=[[0, 1]], table_unit="A")
    with pytest.raises(ValueError, match="'d' are not converted"):
        tg.export.plumed(*in_angstrom, table_unit="A")
    assert "ARG=d " in tg.export.plumed(*in_angstrom, table_unit="A", length_unit="A")
    for unit in ("inch", 0, "nan"):
        with pytest.raises(ValueError, match="Pass nm, A, Bohr"):
            tg.export.plumed(*in_nm, length_unit=unit)


def topology(chains, bonds=()):
    """A chain for each list of residues' names, with one bonded atom in each residue."""
    top = md.Topology()
    for names in chains:
        chain = top.add_chain()
        for k, name in enumerate(names):
            atom = top.add_atom("C1", md.element.carbon, top.add_residue(name, chain, k + 1))
            if k:
                top.add_bond(top.atom(atom.index - 1), atom)
    for a, b in bonds:
        top.add_bond(top.atom(a), top.atom(b))
    return top


@engines
def test_a_pair_of_ions_takes_the_nearest_image(engine, tmp_path):
    model, samples, frames, expected = pair(0.5, 1.4)
    frames = frames - [[0, 0, 0], BOX[0]]
    with pytest.raises(ValueError, match="not known whether its atoms are in one molecule"):
        run_engine(engine, model, samples, frames, tmp_path, BOX, coordinates=[[0, 1]])
    for answer in ({"topology": topology([["NA"], ["CL"]])}, {"periodic": True}):
        options = {"coordinates": [[0, 1]], **answer}
        assert_agree(run_engine(engine, model, samples, frames, tmp_path, BOX, **options), expected)


def bridged(before=(), middle="B"):
    """Two chains of 8 atoms, with a bond between their first atoms."""
    chains = [[f"{letter}{k}" for k in range(8)] for letter in "AB"]
    chains[1][3] = f"{middle}3"
    return topology([*before, *chains], [(len(before), len(before) + 8)])


@pytest.fixture(scope="module")
def bridge(tmp_path_factory):
    """A run on two distances across the bridge, its frames in pieces, and its values."""
    line = np.r_[np.arange(8), -1 - np.arange(8)][:, None] * [0.25, 0, 0]
    random = np.random.default_rng(0)
    whole = line + random.normal(0, 0.01, (40, 16, 3))
    run = md.Trajectory(whole, bridged())
    samples = tg.molecules.feature_samples(run, distances=[[7, 15], [14, 2]])
    basis = tg.TensorBasis([tg.Legendre(1, (x.min(), x.max())) for x in np.transpose(samples.x)])
    folder = tmp_path_factory.mktemp("bridge") / "run"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tg.io.write_run(folder, tg.fit(basis, samples, tg.GlobalSVD()), samples)
    frames = run.xyz[:6] + random.integers(-2, 3, (6, 16, 3)) @ BOX
    return folder, frames, np.load(folder / "eigenfunctions.npy")[:6, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"atoms": np.arange(1, 17)},
        {"onto": bridged([["ION"]])},
        {"onto": bridged([["ION"]], middle="X")},
        {"coordinates": [[7, 15], [14, 2]], "topology": bridged(), "table_unit": "nm"},
    ],
)
def test_molecules_are_made_whole_along_bonds(options, bridge, tmp_path):
    folder, frames, values = bridge
    if "atoms" in options or "onto" in options:
        frames = np.pad(frames, ((0, 0), (1, 0), (0, 0)))
    found = in_plumed(tg.export.plumed(folder, **options), frames, tmp_path, BOX)[0]
    np.testing.assert_allclose(found, values, atol=1e-3)


def test_no_branch_moves_an_atom_that_is_in_place():
    walks = [(5, 1, 0), (3, 2, 1, 5), (8, 7), (4, 2)]
    assert branches(walks) == [[0, 1, 2, 3], [2, 4], [1, 5], [7, 8]]


def edited(folder, tmp_path, edit):
    for name in ("model.npz", "eigenfunctions.npy"):
        (tmp_path / name).write_bytes((folder / name).read_bytes())
    summary = json.loads((folder / "summary.json").read_text())
    summary["features"] = list(map(edit, summary["features"]))
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    return tmp_path


def test_an_earlier_run_warns_unless_it_is_given_the_bonds(bridge, tmp_path):
    def earlier(feature):
        return {key: value for key, value in feature.items() if key not in ("tree", "stripped")}

    old = edited(bridge[0], tmp_path, earlier)
    with pytest.warns(UserWarning) as caught:
        assert "WHOLEMOLECULES ENTITY0=3-16\n" in tg.export.plumed(old)
    said = " ".join(str(each.message) for each in caught)
    assert "does not record the bonds" in said and "whether its topology was stripped" in said
    for name in ("topology", "onto"):
        assert tg.export.plumed(old, **{name: bridged()}) == tg.export.plumed(bridge[0])


def test_an_earlier_run_finds_its_residues_in_an_amber_topology(bridge, tmp_path):
    """Its residues were numbered from 0, and a sequence that repeats is told apart by numbers."""

    def earlier(feature):
        own = {"chain": 0, "residue": "ALA"}
        atoms = [a | own | {"residue_number": a["residue_index"]} for a in feature["atoms"]]
        return feature | {"tree": None, "atoms": atoms}

    onto = topology([["ALA"] * 20])
    for residue in onto.residues:
        residue.earlier_number = residue.index
    assert "ATOMS=8,16 " in tg.export.plumed(edited(bridge[0], tmp_path, earlier), onto=onto)


def test_a_stripped_topology_names_onto(bridge, tmp_path, capsys):
    folder = edited(bridge[0], tmp_path, lambda feature: feature | {"stripped": True})
    assert main(["export", str(folder), "--to", "plumed", "--out", str(tmp_path / "cv")]) == 0
    assert "stripped" in (said := capsys.readouterr().err) and "--onto" in said
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tg.export.plumed(folder, onto=bridged())
    top = topology([["NA"], ["CL"]])
    top.atom(0).serial, top.atom(1).serial = 1, 900
    with pytest.warns(UserWarning, match="gaps in its serial numbers"):
        tg.export.plumed(*pair(0.3, 0.6)[:2], coordinates=[[0, 1]], topology=top)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--to plumed --table-unit A", "Drop --table-unit"),
        ("--to openmm --length-unit A", "OpenMM always works in nm"),
        ("--to plumed --coordinates 7,15 14,2", "--periodic for the nearest image"),
    ],
)
def test_the_command_names_the_mend(flags, message, bridge, tmp_path, capsys):
    assert main(["export", str(bridge[0]), *flags.split(), "--out", str(tmp_path / "cv")]) == 1
    assert message in capsys.readouterr().err


def test_export_starts_no_accelerator_and_leaves_it_to_the_script(bridge, tmp_path):
    """A stand-in platform notes when JAX starts it."""
    script = f"""
import jax, jax.extend.backend
import tgedmd_jax as tg
from tgedmd_jax._cli.main import main

started, run = [], {str(bridge[0])!r}
jax.config.update("jax_platforms", None)
jax.extend.backend.register_backend_factory("card", lambda: started.append(1), priority=500)
bounds = tg.export.bounds(run)
text = tg.export.plumed(run)
assert main(["export", run, "--to", "plumed", "--out", "cv.dat"]) == 0
assert not started and jax.config.jax_platforms is None and not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 2)  # JAX refuses this once it has started.
own = jax.numpy.arange(3)
assert started and len(jax.devices("cpu")) == 2
assert tg.export.bounds(run) == bounds and tg.export.plumed(run) == text
assert (own + 1).sum() == 6 and len(started) == 1
"""
    script = f"import os\nos.environ.pop('JAX_ENABLE_X64', None)\n{script}"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
