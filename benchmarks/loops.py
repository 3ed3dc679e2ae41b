"""How often a function's loops and branches would run on an accelerator, counted on any device.

The function's jaxpr is replayed with a counter for each loop body and each branch. Wherever the
program chooses by platform, the replay takes a GPU's choice. No GPU compiler is needed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxshape._compile.dispatch import target
from jaxshape._compile.host_loops import scan_parts

CONTROL_FLOW = ("while", "scan", "cond")
# Primitives that do nothing at run time but call their one jaxpr.
_CALLS = (
    "jit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
    "checkpoint",
    "remat2",
)

# A place in a program: an equation's index, then a key of `inner_jaxprs`, and so on inwards.
Path = tuple[int | str, ...]


class Counts(NamedTuple):
    round_trips: int
    runs: dict[Path, int]  # of each loop body and each branch


def round_trips(function, *args) -> int:
    """How often the host would wait for an accelerator during `function(*args)`.

    It waits for each conditional, and for each test of a `while_loop`'s condition: k iterations
    take k + 1 tests. A `scan` takes none. Under `vmap` a loop runs as long as its slowest member.
    XLA may yet find that a `while_loop` has a fixed length, so the compiled program can wait less.
    """
    return counter(trace(function, *args))(*jax.tree.leaves(args)).round_trips


def trace(function, *args) -> ClosedJaxpr:
    """The function's program for an accelerator, less the work whose results are unused."""
    with target("accelerator"):
        closed = jax.make_jaxpr(function)(*args)
    used, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return ClosedJaxpr(used, closed.consts)


def counter(program: ClosedJaxpr) -> Callable[..., Counts]:
    """A function that runs the program on its arguments, and counts. It compiles once."""
    replay = _Replay(program)
    zeros = jnp.zeros(len(replay.slots), jnp.int32)
    # The results are not returned, so XLA computes only what decides a count.
    counters = jax.jit(lambda *values: replay.run(program, values, zeros, ())[1])

    def count(*leaves):
        runs = dict(zip(replay.slots, counters(*leaves).tolist(), strict=True))
        return Counts(runs.pop(_WAITS), runs)

    return count


def inner_jaxprs(equation) -> dict[int | str, ClosedJaxpr | Jaxpr]:
    """The programs inside an equation: branches by number, and others by their parameter."""
    if equation.primitive.name == "cond":
        return dict(enumerate(equation.params["branches"]))
    return {k: v for k, v in equation.params.items() if isinstance(v, ClosedJaxpr | Jaxpr)}


def _places(program, path):
    """The path of each program that is directly inside a loop or a conditional."""
    for i, equation in enumerate(program.eqns):
        for key, inner in inner_jaxprs(equation).items():
            if equation.primitive.name in CONTROL_FLOW:
                yield (*path, i, key)
            yield from _places(inner, (*path, i, key))


_WAITS = ("waits",)


class _Replay:
    """An interpreter that passes a vector of counters through a program, beside its values."""

    def __init__(self, program):
        self.slots = {path: i for i, path in enumerate([_WAITS, *_places(program, ())])}
        self._has_control_flow = {path[:end] for path in self.slots for end in range(len(path))}

    def run(self, program, arguments, counters, path):
        jaxpr, constants = program, ()
        if isinstance(program, ClosedJaxpr):
            jaxpr, constants = program.jaxpr, program.consts
        values = dict(zip(jaxpr.constvars + jaxpr.invars, [*constants, *arguments], strict=True))

        def read(atom):
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        if path in self.slots:
            counters = self._tick(counters, path)
        for i, equation in enumerate(jaxpr.eqns):
            inputs = [read(atom) for atom in equation.invars]
            outputs, counters = self._apply(equation, inputs, counters, (*path, i))
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars], counters

    def _tick(self, counters, path):
        return counters + (jnp.arange(len(counters)) == self.slots[path]).astype(counters.dtype)

    def _apply(self, equation, inputs, counters, path):
        primitive, inner = equation.primitive, inner_jaxprs(equation)
        if primitive.name in CONTROL_FLOW:
            return getattr(self, f"_{primitive.name}")(equation, inputs, counters, path)
        plain = path not in self._has_control_flow
        if primitive.name in _CALLS and not (plain and primitive.name == "jit"):
            ((key, program),) = inner.items()
            return self.run(program, inputs, counters, (*path, key))
        if not plain or primitive.name == "custom_linear_solve":
            raise NotImplementedError(f"The loops inside {primitive.name} cannot be counted.")
        outputs = primitive.bind(*inputs, **equation.params)
        return (outputs if primitive.multiple_results else [outputs]), counters

    def _while(self, equation, inputs, counters, path):
        params = equation.params
        for_test, rest = _split(inputs, params["cond_nconsts"])
        for_body, start = _split(rest, params["body_nconsts"])

        def tested(state, counters):
            (going,), counters = self.run(
                params["cond_jaxpr"], for_test + state, counters, (*path, "cond_jaxpr")
            )
            return going, state, self._tick(counters, _WAITS)

        def iterate(carry):
            going, old, counters = carry
            new, counters = self.run(
                params["body_jaxpr"], for_body + old, counters, (*path, "body_jaxpr")
            )
            return tested(jax.tree.map(functools.partial(_where_going, going), new, old), counters)

        return lax.while_loop(lambda carry: jnp.any(carry[0]), iterate, tested(start, counters))[1:]

    def _scan(self, equation, inputs, counters, path):
        params, (shared, carried) = equation.params, scan_parts(equation)
        constants, rest = _split(inputs, shared)
        start, sequences = _split(rest, carried)

        def iterate(carry, items):
            state, counters = carry
            outputs, counters = self.run(
                params["jaxpr"], constants + state + items, counters, (*path, "jaxpr")
            )
            state, emitted = _split(outputs, len(state))
            return (state, counters), emitted

        (state, counters), stacked = lax.scan(
            iterate, (start, counters), sequences, params["length"], params["reverse"]
        )
        return state + stacked, counters

    def _cond(self, equation, inputs, counters, path):
        params, (index, *operands) = equation.params, inputs
        branches = [
            functools.partial(self.run, branch, path=(*path, k))
            for k, branch in enumerate(params["branches"])
        ]
        platforms = params.get("branches_platforms")
        if platforms is None:
            return lax.switch(index, branches, operands, self._tick(counters, _WAITS))
        on_gpu = [names is None or "cuda" in names for names in platforms]
        return branches[on_gpu.index(True)](operands, counters)


def _split(items, count):
    return list(items[:count]), list(items[count:])


def _where_going(going, new, old):
    """Under `vmap` the condition has the batch's axes, and a finished member keeps its state."""
    if not going.ndim:
        return new
    return lax.select(lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
