"""The cost of an OpenMM step with an exported variable under a bias, against one without."""

import time
from pathlib import Path

import mdtraj
import numpy as np
import openmm

import tgedmd_jax as tg

from .dipeptide import FIELD, short_runs
from .measure import in_new_process, print_table
from .peptides import peptide, simulation_of, system_of

DATA = Path(__file__).parents[1] / "notebooks" / "data"
SECONDS, ROUNDS = 0.1, 5  # Each system's turn, and how many it takes.


def dipeptide_models():
    """Fitted on short runs from both basins."""
    runs = short_runs(500)
    torsions = tg.molecules.feature_samples(runs)
    distances = tg.molecules.feature_samples(runs, distances="heavy")
    series = tg.TensorBasis([tg.Fourier(12), tg.Fourier(4)])
    yield "φ, ψ: Fourier series", tg.fit(series, torsions, tg.GlobalSVD(tol=1e-3)), torsions
    yield "φ, ψ: autofit", tg.autofit(torsions, 2, progress=False).model, torsions
    yield "45 distances: autofit", tg.autofit(distances, 2, progress=False).model, distances


def deca_alanine_models():
    run = mdtraj.load(DATA / "ala10-1.xtc", top=DATA / "ala10.pdb")
    samples = tg.molecules.feature_samples(run)
    phi = tg.PeriodicGaussians([-2.0, 1.0], np.sqrt([0.8, 0.5]), constant=True)
    psi = tg.PeriodicGaussians([-0.5, 0.0, 2.0], np.sqrt([0.8, 4.0, 0.8]), constant=True)
    model = tg.fit(tg.TensorBasis([phi, psi] * 5), samples, tg.GlobalSVD(max_rank=50))
    yield "10 torsions: the paper's basis, rank 50", model, samples
    yield "10 torsions: autofit", tg.autofit(samples, 2, progress=False).model, samples


def step_costs(molecule, files, platform, force):
    """Microseconds a step without and with a restraint on the variable, and seconds to set up."""
    systems = [system_of(molecule, *files) for _ in range(2)]
    restraint = openmm.CustomCVForce("0.1 * cv^2")
    start = time.perf_counter()
    restraint.addCollectiveVariable("cv", openmm.XmlSerializer.deserialize(force))
    systems[1].addForce(restraint)
    simulations = [simulation_of(molecule, system, platform) for system in systems]
    set_up = time.perf_counter() - start

    def cost(simulation):
        start, steps = time.perf_counter(), 0
        while time.perf_counter() < start + SECONDS:
            simulation.integrator.step(50)
            steps += 50
        return 1e6 * (time.perf_counter() - start) / steps

    # Taking turns, both meet the same load on a shared machine.
    return *np.median([list(map(cost, simulations)) for _ in range(ROUNDS)], axis=0), set_up


def stored_atoms(molecule):
    """Where the stored atoms of deca-alanine are. Its residues are alike, so names do not tell."""
    index = {(int(each.residue.id), each.name): each.index for each in molecule.topology.atoms()}
    stored = mdtraj.load_topology(DATA / "ala10.pdb")
    return [index[each.residue.resSeq, each.name] for each in stored.atoms]


def rows():
    small, large = peptide(1, -80, 70), peptide(10, -60, -45)
    cases = [
        ("dipeptide in vacuum", small, [FIELD], dipeptide_models(), {"onto": small.topology}),
        (
            "deca-alanine in implicit water",
            large,
            ["amber03.xml", "amber03_obc.xml"],
            deca_alanine_models(),
            {"atoms": stored_atoms(large)},
        ),
    ]
    found = []
    for name, molecule, files, models, placement in cases:
        for variable, model, samples in models:
            force = tg.export.openmm(model, samples, **placement)
            kind = "Python" if isinstance(force, openmm.PythonForce) else "native"
            text = openmm.XmlSerializer.serialize(force)
            row = {"system": name, "variable": variable, "force": kind, "MB": len(text) / 1e6}
            for platform in ("Reference", "CPU"):
                plain, biased, set_up = step_costs(molecule, files, platform, text)
                row |= {
                    f"{platform}, µs": f"{plain:.0f} → {biased:.0f}",
                    f"{platform}, ratio": biased / plain,
                }
            found.append(row | {"set-up, s": set_up})
    return found


def run():
    print_table("A step without and with an exported variable, on one thread", in_new_process(rows))


if __name__ == "__main__":
    run()
