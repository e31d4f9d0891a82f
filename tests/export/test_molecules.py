"""Fitted peptides in the real engines, on frames that were not fitted."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engines import assert_agree, by_jax, eigenfunction, random_model, run_engine
from helpers import torsion_basis

import tgedmd_jax as tg
from tgedmd_jax.export._request import Request

md = pytest.importorskip("mdtraj")
pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning"),
    pytest.mark.filterwarnings("ignore:The fitted topology lacks hydrogens"),
]
engines = pytest.mark.parametrize("engine", ["openmm", "plumed"])

PEPTIDE = Path(__file__).parents[2] / "notebooks" / "data"
BOX = np.array([[2.6, 0, 0], [0.7, 2.5, 0], [-0.9, 0.8, 2.7]])


def scattered(frames):
    """Each atom in another image of the box."""
    return frames + np.random.default_rng(0).integers(-2, 3, frames.shape) @ BOX


def fitted(trajectory, held_out, basis, solver, **features):
    samples = tg.molecules.feature_samples(trajectory, **features)
    model = tg.fit(basis(samples), samples, solver)
    rows = [each["indices"] for each in tg.molecules.describe_features(samples)]
    kind = tg.molecules.Distances if "distances" in features else tg.molecules.Dihedrals
    frames = held_out.xyz.astype(float)
    return model, samples, frames, by_jax(eigenfunction(model, coordinates=kind(rows)), frames)


@functools.cache
def deca_alanine():
    one, other = (md.load(PEPTIDE / f"ala10-{k}.xtc", top=PEPTIDE / "ala10.pdb") for k in (1, 2))
    return fitted(one[::2], other[::100], lambda _: torsion_basis(5), tg.GlobalSVD(max_rank=20))


@functools.cache
def dipeptide(folder, kind):
    one, other = (md.load(folder / f"trajectory-{k}.dcd", top=folder / "ala2.pdb") for k in (0, 1))
    if kind == "torsions":
        basis = tg.TensorBasis([tg.Fourier(5)] * 2)
        return fitted(one[::3], other[::200], lambda _: basis, tg.GlobalSVD(tol=1e-3))

    def basis(samples):
        moments = zip(samples.x.mean(axis=0), samples.x.std(axis=0), strict=True)
        return tg.TensorBasis([tg.Gaussians([m + s], 2 * s, constant=True) for m, s in moments])

    features = {"distances": "heavy", "columns": range(5, 45, 5)}
    return fitted(one[::5], other[::200], basis, tg.GlobalSVD(max_rank=8), **features)


@engines
@pytest.mark.parametrize("kind", ["torsions", "distances"])
def test_dipeptide_in_pieces_across_a_box(engine, kind, shared, tmp_path):
    model, samples, frames, expected = dipeptide(shared / "ala2", kind)
    assert_agree(run_engine(engine, model, samples, scattered(frames), tmp_path, BOX), expected)


@engines
def test_deca_alanine(engine, tmp_path):
    model, samples, frames, expected = deca_alanine()
    assert_agree(run_engine(engine, model, samples, frames, tmp_path), expected)


def solvated(first_number=1, chains="A", n=10):
    """ACE-(ALA)ₙ-NME with hydrogens, between waters."""
    topology = md.Topology()

    def add(chain, residue, number, atoms):
        residue = topology.add_residue(residue, chain, number)
        for atom in atoms.split():
            topology.add_atom(atom, md.element.get_by_symbol(atom[0]), residue)

    add(topology.add_chain("W"), "HOH", 4, "O H1 H2")
    for name in chains:
        chain = topology.add_chain(name)
        add(chain, "ACE", first_number, "H1 CH3 C O")
        for k in range(1, n + 1):
            add(chain, "ALA", first_number + k, "H N HA CB CA O C")
        add(chain, "NME", first_number + n + 1, "N H C")
    add(topology.add_chain("X"), "HOH", 5, "O H1 H2")
    return topology


@engines
def test_onto_a_system_with_hydrogens_and_water(engine, tmp_path):
    model, samples, frames, (values, forces) = deca_alanine()
    large, small = solvated(chains="BA"), md.load_topology(PEPTIDE / "ala10.pdb")
    where = {str(atom): atom.index for atom in large.chain(2).atoms}
    atoms = [where[str(atom)] for atom in small.atoms]
    positions, expected = np.ones((2, len(frames), large.n_atoms, 3)) * [[[[1]]], [[[0]]]]
    positions[:, atoms], expected[:, atoms] = scattered(frames), forces
    found = run_engine(engine, model, samples, positions, tmp_path, BOX, onto=large)
    assert_agree(found, (values, expected))
    by_name = tg.export.plumed(model, samples, onto=large)
    assert by_name == tg.export.plumed(model, samples, atoms=atoms)


def test_atoms_are_not_guessed():
    model, samples, *_ = deca_alanine()

    def first_atom(onto):
        return Request(model, samples, onto=onto).variable().coordinates[0].atoms[0]

    # Seven alanines fit in one place only, however they are numbered.
    short = solvated(first_number=101, n=7)
    assert str(short.atom(first_atom(short))) == "ALA102-C"
    with pytest.raises(ValueError, match="fit 4 places"):
        first_atom(solvated(first_number=101))
    with pytest.raises(ValueError, match="no run of residues"):
        first_atom(solvated(n=5))


@engines
@pytest.mark.parametrize(
    ("kind", "size"), [("Distances", 2), ("Angles", 2), ("Angles", 5), ("Dihedrals", 1)]
)
def test_descriptors_of_cartesian_states(engine, kind, size, tmp_path):
    frames = deca_alanine()[2]
    model, samples, expected = cartesian(kind, size)
    assert_agree(run_engine(engine, model, samples, scattered(frames), tmp_path, BOX), expected)


@functools.cache
def cartesian(kind, size):
    frames, width = deca_alanine()[2], {"Distances": 2, "Angles": 3, "Dihedrals": 4}[kind]
    rows = 2 * np.arange(size)[:, None] + np.array([3, 0, 1, 2])[:width]
    x = frames.reshape(len(frames), -1)
    basis = tg.TensorBasis([tg.Fourier(1)] * size, None, getattr(tg.molecules, kind)(rows, BOX))
    model = random_model(basis, x)
    return model, tg.Samples(x, sigma=1.0), by_jax(eigenfunction(model), frames)


@engines
def test_a_long_distance_within_a_molecule_is_not_folded_into_the_box(engine, tmp_path):
    frames = deca_alanine()[2]
    rows = [[0, 16], [0, 1, 2, 3]]
    ends, torsion = tg.molecules.Distances(rows[0]), tg.molecules.Dihedrals(rows[1])

    def coordinates(flat):
        return jnp.concatenate([ends(flat), torsion(flat)])

    x = np.asarray(jax.jit(jax.vmap(coordinates))(frames.reshape(len(frames), -1)))
    assert x[:, 0].max() > 1.5
    model = random_model(tg.TensorBasis([tg.Monomials(2), tg.Fourier(1)]), x)
    # PLUMED may be given a molecule in pieces, and OpenMM is not.
    given = scattered(frames) if engine == "plumed" else frames
    options = {"coordinates": rows, "topology": PEPTIDE / "ala10.pdb", "table_unit": "nm"}
    found = run_engine(engine, model, tg.Samples(x, sigma=1.0), given, tmp_path, BOX, **options)
    assert_agree(found, by_jax(eigenfunction(model, coordinates=coordinates), frames))
