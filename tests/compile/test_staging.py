"""A function that is run in stages gives what its `jit` gives, and compiles each stage once."""

import functools
import gc
import sys

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxshape._compile import compiler_options, host_loops, memory_maps
from jaxshape._compile.staging import (
    as_stage,
    can_be_staged,
    in_stages,
    minor_stage,
    only_if,
    stage,
)
from tests.compiled import compilations


@stage
def halve(values):
    return values / 2, values.sum()


@minor_stage
def total(values):
    return values.sum()


def with_loops(rows, limit):
    def step(carry, row):
        half, size = halve(row + carry)
        return half, size * limit

    last, sizes = lax.scan(step, rows[0], rows, reverse=True)
    shrunk = lax.while_loop(lambda v: v.max() > limit, lambda v: halve(v)[0], last)
    each = lax.map(lambda row: halve(row)[1], rows)
    return {"sizes": sizes, "shrunk": shrunk, "each": each, "given": limit, "one": 1}


def with_calls(rows, limit):
    inner = jax.custom_jvp(jax.jit(lambda row: halve(row)[0] + np.arange(4.0)))
    inner.defjvp(lambda at, along: (inner(*at), along[0] / 2))
    shrink = functools.partial(lax.while_loop, lambda v: v.max() > limit, lambda v: halve(v)[0])
    batched = jax.vmap(total)(rows), jax.vmap(shrink)(rows)
    return as_stage(lambda: inner(rows[1]) * limit), inner(rows[0]), batched


@pytest.mark.parametrize("function", [with_loops, with_calls])
def test_gives_the_results_of_jit(function, rng, precision):
    rows, limit = rng.random((5, 4)).astype(precision), precision(0.01)
    assert can_be_staged(rows)
    found, expected = in_stages(function)(rows, limit), jax.jit(function)(rows, limit)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, strict=True), found, expected)


def test_a_stage_serves_every_length_of_the_loop_around_it(rng):
    jax.clear_caches()
    run = in_stages(with_loops)
    with compilations() as programs:
        for length in 2, 3, 7, 7:
            run(rng.random((length, 4)), 0.01)
    assert sum("halve" in name for name in programs) == 1
    with compilations() as programs:
        run(rng.random((3, 4)), 0.5)
    assert programs == []


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's maps")
def test_a_long_session_stays_within_the_memory_maps_that_it_may_have(monkeypatch, rng):
    jax.clear_caches()
    gc.collect()
    limit = memory_maps.in_use() + 400
    monkeypatch.setattr(memory_maps, "allowed", lambda: limit)
    monkeypatch.setattr(memory_maps.ledger, "kept", limit - 400)
    run, counts = in_stages(with_loops), []
    for width in range(2, 42):
        rows = rng.random((3, width))
        run(rows, 0.01)
        counts.append(memory_maps.in_use())
    assert np.maximum(np.diff(counts), 0).sum() > 400
    assert max(counts) < limit


def test_what_is_seldom_needed_is_compiled_when_it_first_is():
    jax.clear_caches()

    def function(row):
        return only_if(total(row) > 0, lambda: halve(row)[0], row, seldom=True)

    run, counts = in_stages(function), []
    for value, expected in (-2.0, -2), (2.0, 1), (4.0, 2):
        with compilations() as programs:
            assert_allclose(run(np.full(3, value)), expected)
        counts.append(sum("halve" in name for name in programs))
    assert counts == [0, 1, 0]
    assert_allclose(jax.vmap(run)(np.array([[-2.0], [2.0]])), [[-2], [1]])


def test_effects_happen_though_their_results_are_unused():
    seen = []

    def function(row):
        jax.debug.callback(seen.append, total(row))
        return total(2 * row)

    assert in_stages(function)(np.ones(3)) == 6
    jax.effects_barrier()
    assert seen == [3]


def test_transformations_and_debugging_get_the_whole_program():
    run, row = in_stages(lambda row: halve(row)[1] ** 2), np.ones(4)
    assert_allclose(jax.grad(run)(row), 8)
    assert jax.jit(lambda scale: scale * run(row))(2) == 32
    for setting in jax.debug_nans(True), jax.disable_jit():
        with setting:
            assert not can_be_staged(row)
            assert run(row) == 16


def test_a_jaxpr_that_cannot_be_read_is_compiled_whole_with_one_warning(monkeypatch):
    monkeypatch.setitem(host_loops._BODIES, "jit", "inline")
    run = in_stages(lambda row: total(row))
    with pytest.warns(RuntimeWarning, match="compiles each fit whole"):
        assert run(np.ones(3)) == 3
    assert run(np.zeros(3)) == 0
    with pytest.raises(AttributeError, match="mistake"):
        in_stages(lambda row: row.mistake)(np.ones(3))


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(compiler_options._QUICK, "xla_no_such_option", True)
    known = compiler_options._known_options.__wrapped__()
    assert "xla_no_such_option" not in known
    assert "xla_llvm_disable_expensive_passes" in known
