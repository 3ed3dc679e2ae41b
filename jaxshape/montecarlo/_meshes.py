"""A study's own mesh of devices, which it keeps apart from any mesh that the caller has set.

A replication runs whole on one device, so the axes of the caller's mesh mean nothing to it.
"""

from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding


def read_mesh(mesh: Any) -> Mesh:
    """The devices of this mesh, or else of the one that is set, or else all, along one axis."""
    mesh = jax.sharding.get_mesh() if mesh is None else mesh
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return Mesh(np.array(jax.devices()) if mesh.empty else mesh.devices.ravel(), ("replications",))


def no_mesh_set() -> jax.set_mesh:
    """A context that suspends `jax.set_mesh`. The oldest JAX that we allow does not take None."""
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def without_a_mesh(program: ClosedJaxpr) -> ClosedJaxpr:
    """A program that `shard_map` can call, whatever it reads.

    Every array that is made under a mesh has that mesh in its type, and `shard_map` refuses a
    program that holds one. Such a program is traced again, with plain copies of those arrays.
    """
    return _retraced(program) if any(map(_has_a_mesh, program.consts)) else program


def _retraced(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with no mesh in its constants, its types or the programs inside it."""

    def plain(parameter: Any) -> Any:
        if isinstance(parameter, ClosedJaxpr):
            return _retraced(parameter)
        if type(parameter) is tuple:
            return tuple(map(plain, parameter))
        return None if isinstance(parameter, NamedSharding) else parameter

    equations = [
        equation.replace(params={name: plain(value) for name, value in equation.params.items()})
        for equation in program.eqns
    ]
    constants = [_off_the_mesh(c) if _has_a_mesh(c) else c for c in program.consts]
    function = jaxpr_as_fun(ClosedJaxpr(program.jaxpr.replace(eqns=equations), constants))
    forms = [
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in program.in_avals
    ]
    return jax.make_jaxpr(function)(*forms)


def _has_a_mesh(array: Any) -> bool:
    return not jax.typeof(array).sharding.mesh.empty


def _off_the_mesh(array: jax.Array) -> Any:
    if not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return np.asarray(array)
    words = np.asarray(jax.random.key_data(array))
    return jax.random.wrap_key_data(jax.device_put(words), impl=jax.random.key_impl(array))
