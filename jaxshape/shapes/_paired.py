"""A term of a sum that reads two columns: a curve for each group, or a surface.

A sum's j-th term has column j of the matrix that is fitted. The second columns of its paired terms
come after all of those, in the order of the terms.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxshape._base.floats import divide, held_within
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._shape import Shape, Solution

# The slope at an edge is that of a chord over this share of the range.
_CHORD = 2.0**-10


class Paired(Shape):
    """Its x has shape (n, 2). The penalised procedure fits it, through a stand-in."""

    @property
    def univariate(self) -> bool:
        return False

    def solve(
        self, design: PyTree, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        raise TypeError(f"{self!r} is fitted only by js.fit, as a term of a sum.")

    def past(self, curve: PyTree, x: Float[Array, "m 2"], low: Array, high: Array) -> Beyond:
        """What lies beyond the box from `low` to `high`. A limited course holds the edge."""
        edge = held_within(x, low[None], high[None])
        rise = jnp.zeros_like(x[:, 0])
        for j in range(2):
            run = x[:, j] - edge[:, j]
            step = _CHORD * (high[j] - low[j]) * jnp.sign(run)
            inner = edge.at[:, j].add(-step)
            slope = divide(self.evaluate(curve, edge) - self.evaluate(curve, inner), step)
            rise += slope * jnp.where(slope == 0, 0, run)
        return Beyond(jnp.any(x != edge, axis=1), rise, jnp.zeros_like(rise))


def partners(terms: Sequence[Shape]) -> dict[int, int]:
    """For each paired term, its second column."""
    paired = [j for j, term in enumerate(terms) if isinstance(term, Paired)]
    return {j: len(terms) + k for k, j in enumerate(paired)}
