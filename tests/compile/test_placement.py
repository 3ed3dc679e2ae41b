import pathlib
import subprocess
import sys

import jax
import pytest

from jaxshape._compile.placement import host_device


@pytest.mark.slow
def test_small_eager_calls_on_host_data_leave_the_accelerator_out():
    root = pathlib.Path(__file__).parents[2]
    command = [sys.executable, "-m", "tests.placed"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_there_is_no_host_if_the_user_has_left_the_cpu_out():
    assert host_device().platform == "cpu"
    allowed = jax.config.jax_platforms
    jax.config.update("jax_platforms", "cuda")
    try:
        assert host_device() is None
    finally:
        jax.config.update("jax_platforms", allowed)
