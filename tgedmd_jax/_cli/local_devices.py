"""Which of a node's GPUs belong to this process, from what the scheduler says of the job."""

import re
from collections.abc import Mapping

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


def local_device_ids(environment: Mapping[str, str]) -> list[int] | None:
    """The GPUs that this process should use, as indices among those that it sees.

    An empty list means all of them, and None leaves the choice to JAX. JAX takes the GPU with the
    process's number on its node, which is right only if each node has as many processes as GPUs and
    every process sees them all.
    """
    place = _place_on_node(environment)
    if place is None or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    rank, n_tasks = place
    lists = [environment[name] for name in _VISIBLE if environment.get(name)]
    on_node = _number(environment, "SLURM_GPUS_ON_NODE")
    visible = len(lists[0].split(",")) if lists else on_node
    if not visible or environment.get("JAX_PLATFORMS") == "cpu":
        return [] if n_tasks == 1 else None
    # One visible GPU may be the task's own, unless the scheduler tells how many the node has.
    available = max(on_node, visible * (visible > 1))
    if 0 < available < n_tasks and not _is_bound(environment, visible):
        raise ValueError(
            f"{n_tasks} tasks on this node would share {available} GPU(s), which NCCL refuses. "
            f"Start at most {available} a node, as with `srun --ntasks-per-node {available}`; "
            "one task can use them all. To run on CPUs instead, set JAX_PLATFORMS=cpu."
        )
    # Either the task was bound to GPUs of its own, or all tasks see the same ones.
    per_task = max(_number(environment, "SLURM_GPUS_PER_TASK"), on_node // n_tasks)
    if visible <= max(1, per_task):
        return list(range(visible))
    share = visible // n_tasks
    return list(range(rank * share, (rank + 1) * share))


def _is_bound(environment: Mapping[str, str], visible: int) -> bool:
    """Whether each task was given GPUs of its own, and Slurm may count only those."""
    return _number(environment, "SLURM_GPUS_PER_TASK") >= visible


def _place_on_node(environment: Mapping[str, str]) -> tuple[int, int] | None:
    """This process's number on its node, and how many are there."""
    # Under mpirun in a Slurm job, Slurm's variables describe only Open MPI's own daemons.
    if n_tasks := _number(environment, "OMPI_COMM_WORLD_LOCAL_SIZE"):
        return _number(environment, "OMPI_COMM_WORLD_LOCAL_RANK"), n_tasks
    if "SLURM_STEP_NODELIST" not in environment or "SLURM_LOCALID" not in environment:
        return None
    # As in `2(x3),1`: two tasks on each of three nodes, and one on the fourth.
    layout = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    rank, node = _number(environment, "SLURM_LOCALID"), _number(environment, "SLURM_NODEID")
    for count, repeats in re.findall(r"([1-9]\d*)(?:\(x(\d+)\))?", layout or ""):
        if (node := node - int(repeats or 1)) < 0:
            return rank, int(count)
    n_nodes = _number(environment, "SLURM_STEP_NUM_NODES") or _number(environment, "SLURM_NNODES")
    return rank, max(rank + 1, -(-_number(environment, "SLURM_NTASKS") // (n_nodes or 1)))


def _number(environment: Mapping[str, str], name: str) -> int:
    """The count at the end of a variable, as in `4` or `a100:4`, or 0."""
    match = re.search(r"\d+$", environment.get(name, ""))
    return int(match[0]) if match else 0
