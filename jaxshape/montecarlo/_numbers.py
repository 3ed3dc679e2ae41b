"""A traced program whose floats are inputs, so that it serves for any values of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

Flat = Callable[[list[Array], list[Array]], list[Array]]


def without_its_numbers(program: ClosedJaxpr) -> tuple[Flat, list[np.ndarray]]:
    """`function(inputs, numbers)`, and the numbers with which that is the program.

    Those inside an inner `jit` or loop stay there. A number that is passed to one comes out.
    """
    jaxpr, constants = program.jaxpr, list(program.consts)
    variables = list(jaxpr.constvars)

    def as_variable(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not _is_float(atom):
            return atom
        variables.append(Var(atom.aval))
        constants.append(atom.val)
        return variables[-1]

    steps = [step.replace(invars=[*map(as_variable, step.invars)]) for step in jaxpr.eqns]
    results = [*map(as_variable, jaxpr.outvars)]
    opened = jaxpr.replace(constvars=variables, eqns=steps, outvars=results)
    places = [k for k, variable in enumerate(variables) if _is_float(variable)]

    def function(inputs: list[Array], numbers: list[Array]) -> list[Array]:
        given = dict(zip(places, numbers, strict=True))
        values = [given.get(k, constant) for k, constant in enumerate(constants)]
        return jaxpr_as_fun(ClosedJaxpr(opened, values))(*inputs)

    return function, [np.array(constants[k], variables[k].aval.dtype) for k in places]


def _is_float(atom: Any) -> bool:
    return jax.dtypes.issubdtype(atom.aval.dtype, jnp.inexact)
