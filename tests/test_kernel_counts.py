"""How many kernels a GPU compiles, which is what its user first waits for."""

import jax
import pytest

from benchmarks.accelerator.compiler import compile_for_h100
from benchmarks.accelerator.workloads import USUAL, WORKLOADS

pytestmark = pytest.mark.meter


@pytest.mark.parametrize(
    ("name", "most"), [("isotonic", 70), ("default", 330), ("convex", 350), ("additive", 490)]
)
def test_a_batch_compiles_to_few_kernels(name, most, float32):
    work = dict(WORKLOADS)[name]
    program = jax.make_jaxpr(jax.vmap(work.function))(*work.sample(USUAL))
    assert most / 2 < compile_for_h100(program).text.count(" fusion(") <= most
