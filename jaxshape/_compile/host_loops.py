"""Run a jaxpr as several compiled programs, with the loops around its stages on the host.

`staging` says what a stage is. This file alone reads the inside of a jaxpr.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxshape._compile.cores import usable_cores

# A part of a computation, from a list of arrays to a list of arrays.
Step = Callable[[Sequence[Any]], Sequence[Any]]
# From a jaxpr and its name to the compiled program.
Compiler = Callable[[ClosedJaxpr, str], Step]

# A stage is a `jit` whose name begins so.
MARK = "stage_"
# One that is not worth optimising on few rows.
MINOR_MARK = MARK + "minor_"
# One that holds others, and is neither cut nor compiled until it first runs.
LATE_MARK = MARK + "late_"
# The primitives that are looked into for stages, and the parameter that holds each one's body.
_BODIES = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "scan": "jaxpr",
    "while": "body_jaxpr",
}


def _is_stage(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(MARK)


def _holds_a_stage(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "while" and equation.params["cond_jaxpr"].out_avals[0].ndim:
        return False  # `vmap` has given each member a condition of its own.
    body = equation.params.get(_BODIES.get(equation.primitive.name, ""))
    return body is not None and (_is_stage(equation) or any(map(_holds_a_stage, body.jaxpr.eqns)))


def _may_be_slow(equation: JaxprEqn) -> bool:
    """Whether it holds a loop or a sort. Anything else is a few passes over the rows."""
    bodies = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(equation.params))
    inside = (own for body in bodies for own in getattr(body, "eqns", ()))
    return equation.primitive.name in ("while", "scan", "sort") or any(map(_may_be_slow, inside))


class _Part(NamedTuple):
    step: Step
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    spent: set[Var]  # the inputs that nothing later reads


def cut(program: ClosedJaxpr, compiled: Compiler) -> Step:
    """A function that runs the program, as its stages and the stretches between them."""
    jaxpr, groups = program.jaxpr, []
    for staged, stretch in itertools.groupby(jaxpr.eqns, _holds_a_stage):
        equations = list(stretch)
        groups += [[equation] for equation in equations] if staged else [equations]

    # Going backward shows which results are still needed, and so where each can be let go.
    needed, parts = {v for v in jaxpr.outvars if isinstance(v, Var)}, []
    for group in reversed(groups):
        made = dict.fromkeys(v for equation in group for v in equation.outvars)
        if needed.isdisjoint(made) and not any(equation.effects for equation in group):
            continue
        if _holds_a_stage(group[0]):
            inputs, outputs, step = group[0].invars, group[0].outvars, _on_host(group[0], compiled)
        else:
            read = dict.fromkeys(v for e in group for v in e.invars if isinstance(v, Var))
            inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
            names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            own = type(jaxpr)([], inputs, outputs, group, debug_info=names)
            light = not any(map(_may_be_slow, group))
            step = compiled(ClosedJaxpr(own, []), MINOR_MARK * light + "between_stages")
        spent = {v for v in inputs if isinstance(v, Var)} - needed
        parts.append(_Part(step, inputs, outputs, spent))
        needed |= spent
    return functools.partial(_run, program, parts[::-1])


def _run(program: ClosedJaxpr, parts: list[_Part], arrays: Sequence[Any]) -> Sequence[Any]:
    given = [*program.jaxpr.constvars, *program.jaxpr.invars]
    values = dict(zip(given, [*program.consts, *arrays], strict=True))

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, Var) else np.asarray(atom.val, atom.aval.dtype)

    for part in parts:
        values.update(zip(part.outputs, part.step([*map(read, part.inputs)]), strict=True))
        for variable in part.spent:
            del values[variable]
    return [*map(read, program.jaxpr.outvars)]


def _on_host(equation: JaxprEqn, compiled: Compiler) -> Step:
    """A function that runs a stage, or the call or loop around one."""
    kind = equation.primitive.name
    body = equation.params[_BODIES[kind]]
    if _is_stage(equation):
        return compiled(body, equation.params["name"])
    step = cut(body, compiled)
    if kind == "while":
        return _while_loop(equation, cut(equation.params["cond_jaxpr"], compiled), step)
    return _scan(equation, step) if kind == "scan" else step


def _while_loop(equation: JaxprEqn, condition: Step, body: Step) -> Step:
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]

    def run(arrays: Sequence[Any]) -> Sequence[Any]:
        state = arrays[second:]
        while np.asarray(condition([*arrays[:first], *state])[0]):
            state = body([*arrays[first:second], *state])
        return state

    return run


def scan_parts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's arguments are constants, and how many of the next are its state.

    Ranks tell those from the stacked arrays in every version of JAX, where the parameters do not.
    """

    def count_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(v.aval.ndim == a.ndim for v, a in zip(outside, inside, strict=True))

    program = equation.params["jaxpr"]
    carried = count_unstacked(equation.outvars, program.out_avals)
    return count_unstacked(equation.invars, program.in_avals) - carried, carried


def _scan(equation: JaxprEqn, body: Step) -> Step:
    shared, carried = scan_parts(equation)
    unstacked = shared + carried
    way = -1 if equation.params["reverse"] else 1
    order = range(equation.params["length"])[::way]

    def run(arrays: Sequence[Any]) -> Sequence[Any]:
        constants, state = arrays[:shared], arrays[shared:unstacked]
        inputs, rows = [np.asarray(a) for a in arrays[unstacked:]], []
        if carried or equation.effects:
            for i in order:
                results = body([*constants, *state, *(a[i] for a in inputs)])
                state = results[:carried]
                rows.append(results[carried:])
        else:
            rows = _side_by_side(body, [[*constants, *(a[i] for a in inputs)] for i in order])
        return [*state, *(np.stack(column) for column in zip(*rows[::way], strict=True))]

    return run


def _side_by_side(step: Step, calls: list[list[Any]]) -> list[Sequence[Any]]:
    wide, device = (jax.config.values[f"jax_{name}"] for name in ("enable_x64", "default_device"))

    def finish(arrays: list[Any]) -> Sequence[Any]:
        # A thread starts with the global settings, which may round float64 or name an accelerator.
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(step(arrays))

    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(finish, calls))
