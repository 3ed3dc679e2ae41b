"""Several processes as one: which GPUs each takes, and how they settle on one number."""

import os
import pickle
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxshape._io.warning import warn


def least_of_all(mesh: Mesh, value: int) -> int:
    """The least of the values that the mesh's processes give. Each of them must call this.

    Their memories and clocks differ, but they must all run the same programs in the same order.
    """
    if not mesh.is_multi_process:
        return value
    spread = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    values = jax.make_array_from_callback((mesh.size,), spread, lambda _: np.full(1, value, "i4"))
    return int(jax.jit(jnp.min, out_shardings=NamedSharding(mesh, PartitionSpec()))(values))


def from_all(mesh: Mesh, own: dict[Any, Any]) -> dict[Any, Any]:
    """The union of the dicts that the mesh's processes give. Each of them must call this."""
    if not mesh.is_multi_process:
        return own
    content = pickle.dumps(own)
    size = 1 << (-least_of_all(mesh, -len(content))).bit_length()
    row = np.frombuffer(content.ljust(size), np.uint8)[None]
    spread = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    rows = jax.make_array_from_callback((mesh.size, size), spread, lambda _: row)
    rows = jax.jit(jnp.copy, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
    return {key: v for sent in np.asarray(rows) for key, v in pickle.loads(sent).items()}


def join_processes() -> None:
    """Join the other tasks of a Slurm or Open MPI job, which share out each node's GPUs.

    Left to itself, JAX gives each task one GPU, however many its node has.
    """
    jax.distributed.initialize(local_device_ids=_own_gpus(os.environ))


def _own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's GPUs among those that it sees. JAX takes `[]` as all, and chooses for None."""
    place = _place_on_node(environment)
    if place is None or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    rank, tasks = place
    if tasks == 1:
        return []
    visible = _visible_gpus(environment)
    if not visible:
        return None
    # With `--gpus-per-task=2` or `=a100:2`, Slurm hides the other tasks' GPUs.
    bound = re.findall(r"(?:^|[:,])(\d+)(?=,|$)", environment.get("SLURM_GPUS_PER_TASK", ""))
    if visible < tasks or visible == sum(map(int, bound)):
        return []
    each, spare = divmod(visible, tasks)
    if spare and rank == 0:
        warn(
            f"{tasks} tasks cannot share a node's {visible} GPUs equally, which leaves {spare} "
            "idle. Run one task a node."
        )
    return list(range(rank * each, (rank + 1) * each))


def _place_on_node(environment: Mapping[str, str]) -> tuple[int, int] | None:
    """This task's rank among those of its node, and their number, if the launcher tells them."""
    try:
        # `mpirun` may run inside a Slurm job, whose variables then describe only its daemons.
        if "OMPI_COMM_WORLD_LOCAL_RANK" in environment:
            rank = environment["OMPI_COMM_WORLD_LOCAL_RANK"]
            return int(rank), int(environment["OMPI_COMM_WORLD_LOCAL_SIZE"])
        # "2(x3),1" is three nodes of two tasks, and then a node of one.
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
        by_node = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
        return int(environment["SLURM_LOCALID"]), by_node[int(environment["SLURM_NODEID"])]
    except LookupError:
        return None


def _visible_gpus(environment: Mapping[str, str]) -> int:
    """How many GPUs this task sees, or zero if that is not known."""
    for name in "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES":
        if environment.get(name):
            return len(environment[name].split(","))
    return int(environment.get("SLURM_GPUS_ON_NODE", 0))
