"""A batch that is sharded over four devices stays sharded, and gives the results of one device."""

import contextlib
import functools
import multiprocessing

import pytest

from tests import sharded
from tests.entry_points import CALLS


@pytest.fixture(scope="module")
def on_four_devices():
    """Runs a check in one other process, where each reuses the kernels that earlier ones traced."""
    with contextlib.ExitStack() as stack:
        # It starts within a test, so that it compiles with that test's options.
        @functools.cache
        def process():
            return stack.enter_context(multiprocessing.get_context("spawn").Pool(1, sharded.set_up))

        yield lambda check, *arguments: process().apply_async(check, arguments).get(timeout=900)


@pytest.mark.parametrize("check", [sharded.projections, sharded.derivatives, sharded.fits])
@pytest.mark.slow
def test_on_four_devices(check, on_four_devices):
    on_four_devices(check)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_call_on_four_devices(name, on_four_devices):
    on_four_devices(sharded.call, name)
