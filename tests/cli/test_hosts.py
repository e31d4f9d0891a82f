"""The choice of GPUs under a scheduler, with mock environments. No GPU is involved."""

import argparse

import jax
import pytest

import tgedmd_jax as tg
from tgedmd_jax._cli import hosts
from tgedmd_jax._cli.local_devices import local_device_ids

ALL = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}


def slurm(tasks, rank, node=0, **more):
    names = ("STEP_TASKS_PER_NODE", "LOCALID", "NODEID", "STEP_NODELIST")
    values = (tasks, rank, node, "localhost")
    return {f"SLURM_{name}": str(value) for name, value in zip(names, values, strict=True)} | more


LAYOUTS = {
    "one task with four GPUs": (slurm("1(x2)", 0, 1, **ALL), [0, 1, 2, 3]),
    "one task, GPUs not listed": (slurm(1, 0), []),
    "four tasks that see all": (slurm(4, 2, **ALL), [2]),
    "two tasks that see all": (slurm(2, 1, **ALL), [2, 3]),
    "more tasks than GPUs, on CPUs": (slurm(8, 5, JAX_PLATFORMS="cpu", **ALL), None),
    "bound to one each": (slurm(4, 3, CUDA_VISIBLE_DEVICES="3"), [0]),
    "bound, in a cgroup": (slurm(4, 3, CUDA_VISIBLE_DEVICES="0", SLURM_GPUS_ON_NODE="4"), [0]),
    "bound to two each": (slurm(2, 1, **ALL | {"CUDA_VISIBLE_DEVICES": "2,3"}), [0, 1]),
    "two a task": (
        slurm(2, 1, ROCR_VISIBLE_DEVICES="0,1", SLURM_GPUS_PER_TASK="mi:2"),
        [0, 1],
    ),
    "one for each task, not bound": (slurm(4, 1, SLURM_GPUS_PER_TASK="1", **ALL), [1]),
    "a last node with fewer tasks": (slurm("4(x3),1", 0, 3, **ALL), [0, 1, 2, 3]),
    "only the totals": (slurm("", 1, SLURM_NTASKS="4", SLURM_NNODES="2", **ALL), [2, 3]),
    "mpirun in a Slurm job": (
        slurm(1, 0, OMPI_COMM_WORLD_LOCAL_SIZE="4", OMPI_COMM_WORLD_LOCAL_RANK="3", **ALL),
        [3],
    ),
    "the user's own choice": (slurm(1, 0, JAX_LOCAL_DEVICE_IDS="2", **ALL), None),
    "no scheduler": (ALL, None),
}


@pytest.mark.parametrize(("environment", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_process_takes_its_own_gpus(environment, expected):
    assert local_device_ids(environment) == expected


def test_the_choice_reaches_jax_and_the_devices_are_printed(monkeypatch, capsys):
    passed = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **settings: passed.update(settings))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    for name, value in slurm(1, 0, **ALL).items():
        monkeypatch.setenv(name, value)
    hosts.connect(argparse.Namespace(distributed=True, coordinator=None))
    assert passed["local_device_ids"] == [0, 1, 2, 3]
    assert capsys.readouterr().out == f"Devices: {jax.device_count()} × cpu\n"


@pytest.mark.parametrize(
    "seen", [ALL, ALL | {"CUDA_VISIBLE_DEVICES": "1"}, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}]
)
def test_tasks_that_would_share_a_gpu_are_refused(seen):
    with pytest.raises(ValueError, match=r"8 tasks .* share 4 GPU.*--ntasks-per-node 4"):
        local_device_ids(slurm(8, 5, **seen))


def test_a_tpu_gets_float32_from_python_too(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    chosen = []
    monkeypatch.setattr(jax.config, "update", lambda name, value: chosen.append((name, value)))
    tg.set_precision()
    assert chosen == [("jax_enable_x64", False)]
    with pytest.raises(ValueError, match="tpu backend has no float64"):
        tg.set_precision("float64")
