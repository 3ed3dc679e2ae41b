"""The projection at a given L."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.floats import times_two_to
from jaxshape._compile.staging import in_stages
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import Status, flag, worst
from jaxshape.inputs._data import Sample
from jaxshape.procedures._assembly import alone, assemble, under_loss
from jaxshape.procedures._procedure import Procedure, fitted_by, procedure
from jaxshape.procedures._standard import Standard, standardised
from jaxshape.results._fit import Fit
from jaxshape.shapes.protocols._designs import design_of
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._vector_L import fit_known


@procedure
class Known(Procedure):
    Ls: Numbers  # a list of one L, in the user's units

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        # With no search to wait for, a batch is vectorised on a CPU too.
        return _vectorised(self, sample, shape)

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        return jax.tree.map(lambda a: a[0], _at_each(rows, shape, jnp.asarray(self.Ls)))


def _at_each(rows: Standard, shape: Shape, Ls: Array) -> Fit:
    standard = times_two_to(Ls, -rows.exponent)
    safe = jnp.where(jnp.isfinite(standard), standard, 0)
    solving, data = under_loss(shape, rows), rows.for_shape()
    solutions, directions = fit_known(solving, design_of(solving, data), data, safe)

    def member(L: Array, standard: Array, direction: Array, solution: Solution) -> Fit:
        status = worst(
            flag(~jnp.isfinite(L), Status.BAD_L),
            flag(~jnp.isfinite(standard), Status.OVERFLOW),
            *(flag(jnp.isnan(a).any(), Status.OVERFLOW) for a in jax.tree.leaves(solution.curve)),
        )
        return assemble(shape, rows, alone(solution), L, direction, None, status)

    return jax.vmap(member)(Ls, standard, directions, solutions)


def _path(sample: Sample, shape: Shape, Ls: Array) -> Fit:
    return _at_each(standardised(sample, shape), shape, Ls)


_vectorised, fit_at_each = in_stages(fitted_by), in_stages(_path)
