"""Checks on compiled programs, which stand in for timing."""

import contextlib
import re

import jax

from jaxshape._compile.dispatch import target


def _computations(text):
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    return dict(blocks)


def _callees(body):
    lists = re.findall(
        r"(?:to_apply|body|condition|calls)=(%[\w.\-]+)|computations=\{(.*?)\}", body
    )
    return {name.strip(" %") for one, many in lists for name in (one or many).split(",")}


def _reachable(computations, roots):
    found, pending = set(), list(roots)
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending += _callees(computations[name])
    return found


def _as_users_compile(function, *args):
    lowered = jax.jit(function).lower(*args)
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": True})
    except jax.errors.JaxRuntimeError:  # This JAX has only the one code generator.
        return lowered.compile()


def innermost_loops(function, *args):
    """For each compiled loop with no loop inside it: (is it native code, the text of its body)."""
    computations = _computations(_as_users_compile(function, *args).as_text())
    text = "\n".join(computations.values())
    native = _reachable(computations, re.findall(r"to_apply=%([\w.\-]+).*xla_cpu_small_call", text))
    bodies = {
        name: "\n".join(computations[part] for part in _reachable(computations, [name]))
        for name in re.findall(r"body=%([\w.\-]+)", text)
    }
    return [(name in native, body) for name, body in bodies.items() if " while(" not in body]


def largest_copy(body):
    """The most elements of a buffer that one `copy` in a loop's body moves."""
    sizes = [1]
    for dimensions, source in re.findall(r"= \w+\[([\d,]+)\]\S* copy\(([^)]*)", body):
        # A step that has just computed the whole array is not made much slower by copying it.
        if "fusion" in source and "update-slice" not in source:
            continue
        sizes.append(1)
        for length in dimensions.split(","):
            sizes[-1] *= int(length)
    return max(sizes)


def assert_scalar_loops_are_fast(function, *args, rows):
    """There are native loops, and none copies a buffer that grows with the `rows` of the data."""
    native = [body for is_native, body in innermost_loops(function, *args) if is_native]
    assert native
    assert max(map(largest_copy, native)) < rows // 8


def assert_lowers_for_accelerators(function, *args):
    """It lowers for both, with no host callback and none of the CPU's serial kernels."""
    with target(None):
        exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args)
    module = exported.mlir_module()
    assert "callback" not in module
    assert "xla_cpu_small_call" not in module


def scratch_bytes(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program that is compiled, or read from the disk cache."""
    names = []

    def note(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
