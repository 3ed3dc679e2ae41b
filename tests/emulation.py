"""Runs on a CPU the branches that an accelerator would take, with a model of its arithmetic."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

from jaxshape._compile.dispatch import target

_INLINED = {"custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


def _branch(equation, platform):
    """The branch of a `platform_dependent` that runs, or None for any other equation."""
    choices = zip(
        equation.params.get("branches", ()),
        equation.params.get("branches_platforms") or (),
        strict=False,
    )
    return next((branch for branch, names in choices if not names or platform in names), None)


def equations(jaxpr, platform):
    """Every equation that is lowered for a platform, at any depth."""
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "deferred", "Trace with that device as the `target`."
        yield equation
        branch = _branch(equation, platform)
        for inner in jaxprs_in_params(equation.params) if branch is None else [branch.jaxpr]:
            yield from equations(inner, platform)


def emulated(function, platform, alter):
    """`function`, with each value replaced by `alter(name of its operation, value)`."""
    rewritten = {}

    def rewrite(parameter):
        if type(parameter) is tuple:
            return tuple(map(rewrite, parameter))
        if not isinstance(parameter, ClosedJaxpr):
            return parameter
        if parameter not in rewritten:
            rewritten[parameter] = jax.make_jaxpr(lambda *a: run(parameter, a))(*parameter.in_avals)
        return rewritten[parameter]

    def run(closed, arguments):
        jaxpr, constants = closed.jaxpr, [alter("constant", jnp.asarray(a)) for a in closed.consts]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom):
            if isinstance(atom, Literal):
                return alter("constant", jnp.asarray(atom.val, atom.aval.dtype))
            return values[atom]

        for equation in jaxpr.eqns:
            inputs, primitive = list(map(read, equation.invars)), equation.primitive
            if (branch := _branch(equation, platform)) is not None:
                results = run(branch, inputs[1:])
            elif primitive.name in _INLINED:
                results = run(equation.params[_INLINED[primitive.name]], inputs)
            else:
                parameters = {name: rewrite(value) for name, value in equation.params.items()}
                results = primitive.bind(*inputs, **parameters)
                results = results if primitive.multiple_results else [results]
                results = [alter(primitive.name, result) for result in results]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    @jax.jit
    def call(*arguments):
        with target("accelerator"):
            closed, form = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = [alter("argument", a) for a in jax.tree.leaves(arguments)]
        return jax.tree.unflatten(jax.tree.structure(form), run(closed, leaves))

    return call


def as_on_a_tpu(function):
    """Every float64 keeps only float32's exponent and twice its digits, as a pair of them does."""

    def narrow(_, value):
        return lax.reduce_precision(value, 8, 46) if value.dtype == jnp.float64 else value

    return emulated(function, "tpu", narrow)


def with_inexact_division(function, ulps):
    """Every quotient of floats is off by about this many units in the last place, as on a GPU."""

    def spoil(name, value):
        if name != "div" or not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        return lax.optimization_barrier(value) * (1 + ulps * jnp.finfo(value.dtype).eps)

    return emulated(function, "cuda", spoil)
