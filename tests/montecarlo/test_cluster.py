"""The GPUs that `--distributed` gives a task. JAX detects the cluster, but nothing connects."""

import os
from unittest import mock

import jax
import pytest
from jax._src import distributed

from jaxshape import cli

FOUR = {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}


def slurm(tasks_by_node, node, rank):
    return {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "16",
        "SLURM_PROCID": "3",
        "SLURM_STEP_TASKS_PER_NODE": tasks_by_node,
        "SLURM_NODEID": str(node),
        "SLURM_LOCALID": str(rank),
    }


def mpi(tasks, rank):
    return {
        "OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:1",
        "OMPI_COMM_WORLD_SIZE": "16",
        "OMPI_COMM_WORLD_RANK": "3",
        "OMPI_COMM_WORLD_LOCAL_SIZE": str(tasks),
        "OMPI_COMM_WORLD_LOCAL_RANK": str(rank),
    }


def gpus_used(environment):
    """The GPUs to which the command restricts JAX, in this environment and no other."""
    settings, state = {}, distributed.State()
    with (
        mock.patch.dict(os.environ, environment, clear=True),
        mock.patch.object(distributed, "_jax"),
        mock.patch.object(distributed.config, "update", settings.__setitem__),
        mock.patch.object(jax.distributed, "initialize", state.initialize),
        mock.patch.object(jax.config, "update"),
        mock.patch.object(cli._simulate, "simulate"),
    ):
        assert cli.main(["simulate", "univariate1", "--distributed"]) == 0
    assert (state.process_id, state.num_processes) == (3, 16)
    return settings.get("jax_cuda_visible_devices", "all")


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        (slurm("1(x16)", 3, 0) | FOUR, "all"),
        (slurm("1(x16)", 3, 0), "all"),
        (slurm("2(x8)", 1, 1) | FOUR, "2,3"),
        (slurm("4(x4)", 0, 3) | FOUR, "3"),
        (slurm("4(x3),1,3", 3, 0) | FOUR, "all"),
        (slurm("2(x8)", 1, 1) | {"ROCR_VISIBLE_DEVICES": "0,1,2,3"}, "2,3"),
        (slurm("2(x8)", 1, 1) | {"SLURM_GPUS_ON_NODE": "8"}, "4,5,6,7"),
        # Slurm has bound GPUs to the task, which numbers them from zero.
        (slurm("4(x4)", 0, 3) | {"CUDA_VISIBLE_DEVICES": "3"}, "all"),
        (slurm("2(x8)", 1, 1) | FOUR | {"SLURM_GPUS_PER_TASK": "a100:4"}, "all"),
        (slurm("2(x8)", 1, 1) | FOUR | {"SLURM_GPUS_PER_TASK": "2"}, "2,3"),
        # The user's choice stands, and so does JAX's where the GPUs cannot be counted.
        (slurm("1(x16)", 3, 0) | FOUR | {"JAX_LOCAL_DEVICE_IDS": "1,2"}, "1,2"),
        (slurm("2(x8)", 1, 1), "1"),
        (mpi(1, 0) | FOUR, "all"),
        (mpi(2, 1) | slurm("1(x8)", 1, 0) | FOUR, "2,3"),
    ],
)
def test_the_tasks_of_a_node_share_out_all_its_gpus(environment, expected):
    assert gpus_used(environment) == expected


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_gpus_that_do_not_divide_are_reported(capsys):
    assert gpus_used(slurm("3(x5),1", 1, 0) | FOUR) == "0"
    assert "leaves 1 idle" in capsys.readouterr().err
