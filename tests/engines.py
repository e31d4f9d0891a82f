"""Exported variables in the real engines, and what they should give by `jax.grad`."""

import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tgedmd_jax as tg


def random_model(basis, x, rank=3, seed=0):
    """Eigenfunction 1 has unit norm over `x`. No fit is needed to test what is made of a model."""
    random, cores = np.random.default_rng(seed), []
    y = x[0] if basis.descriptor is None else jax.eval_shape(basis.descriptor, x[0])
    for mode, read in zip(basis.modes, basis.coords or range(y.shape[0]), strict=True):
        (n,) = jax.eval_shape(mode, np.zeros(np.shape(read))).shape
        decay = 1 / (1 + np.arange(n) / 4)[:, None]
        cores.append(decay * random.normal(size=(rank if cores else 1, n, rank)))
    return model_of(basis, cores, x)


def model_of(basis, cores, x):
    def scaled(scale):
        rank = cores[-1].shape[2]
        return tg.Model(
            basis=basis,
            train=tg.TensorTrain(cores),
            matrix=jnp.asarray(-np.diag(np.arange(float(rank)))),
            eigenvalues=jnp.asarray(-np.arange(float(rank))),
            eigenvectors=jnp.asarray(scale * np.eye(rank)),
            singular_values=(),
            report=None,
            reversible=True,
            dim=x.shape[1],
            n_samples=len(x),
        )

    return scaled(1 / np.sqrt(np.mean(np.asarray(scaled(1.0).eigenfunctions(x, 2))[:, 1] ** 2)))


def eigenfunction(model, k=1, coordinates=lambda flat: flat):
    return lambda flat: model.eigenfunctions(coordinates(flat)[None], k + 1)[0, k].real


def by_jax(function, frames):
    """The values and the forces of a function of flat positions."""
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(
        frames.reshape(len(frames), -1)
    )
    return np.asarray(values), -np.asarray(slopes).reshape(frames.shape)


def in_openmm(force, frames, box=None, platform="Reference"):
    """From the force's XML, and inside a `CustomCVForce`."""
    import openmm

    text = force if isinstance(force, str) else openmm.XmlSerializer.serialize(force)
    system, outer = openmm.System(), openmm.CustomCVForce("cv")
    for _ in range(frames.shape[1]):
        system.addParticle(1.0)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    outer.addCollectiveVariable("cv", openmm.XmlSerializer.deserialize(text))
    system.addForce(outer)
    platform = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system, openmm.VerletIntegrator(1.0), platform)
    values, forces = [], []
    for frame in frames:
        context.setPositions(frame)
        state = context.getState(getEnergy=True, getForces=True)
        values.append(state.getPotentialEnergy()._value)
        forces.append(state.getForces(asNumpy=True)._value)
    return np.array(values), np.array(forces)


def in_plumed(text, frames, folder, box=None, before="", label="cv"):
    """By `plumed driver`, with the variable as the bias. `before` comes before the INCLUDE."""
    if shutil.which("plumed") is None:
        pytest.skip("needs `plumed` on the PATH")
    installed = subprocess.check_output(["plumed", "--no-mpi", "info", "--version"], text=True)
    needed = re.search(r"needs PLUMED 2\.(\d+)", text)[1]
    if int(installed.split(".")[1]) < int(needed):
        pytest.skip(f"needs PLUMED 2.{needed}")
    (folder / "cv.dat").write_text(text)
    (folder / "plumed.dat").write_text(
        f"{before}\nINCLUDE FILE=cv.dat\nBIASVALUE ARG={label}\n"
        f"PRINT ARG={label} FILE=values FMT=%.12g\n"
    )
    cell = " ".join(map(str, np.ravel(np.zeros((3, 3)) if box is None else box)))
    with (folder / "frames.xyz").open("w") as file:
        for frame in frames:
            np.savetxt(
                file, frame, "X %.17g %.17g %.17g", header=f"{len(frame)}\n{cell}", comments=""
            )
    (folder / "values").unlink(missing_ok=True)
    flags = "--ixyz frames.xyz --dump-forces forces --dump-forces-fmt %.12g"
    done = subprocess.run(
        ["plumed", "--no-mpi", "driver", *flags.split()],
        cwd=folder,
        timeout=120,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    if "COMMITTED" in done.stdout:
        raise RuntimeError(f"PLUMED stopped: {done.stdout.partition('Finished setup')[2]}")
    lines = (folder / "forces").read_text().splitlines()
    forces = np.array([line.split()[1:] for line in lines if line.startswith("X")], float)
    return np.loadtxt(folder / "values", ndmin=2)[:, 1], forces.reshape(frames.shape)


def run_engine(engine, model, samples, frames, folder, box=None, **options):
    if engine == "openmm":
        pytest.importorskip("openmm")
        return in_openmm(tg.export.openmm(model, samples, **options), frames, box)
    return in_plumed(tg.export.plumed(model, samples, **options), frames, folder, box)


def assert_agree(found, expected):
    """Values to 10⁻⁴, and forces to 10⁻³ of their root mean square."""
    np.testing.assert_allclose(found[0], expected[0], rtol=0, atol=1e-4)
    scale = np.sqrt(np.mean(np.sum(expected[1] ** 2, axis=(1, 2))))
    assert scale > 0
    np.testing.assert_allclose(found[1], expected[1], rtol=0, atol=1e-3 * scale)
