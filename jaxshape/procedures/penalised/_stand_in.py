"""A *stand-in* takes a term's place while its sum is fitted. `_onto_cones.py` then replaces it."""

from jaxtyping import Array, PyTree

from jaxshape.shapes.protocols._penalised import Penalised
from jaxshape.shapes.protocols._shape import Solution

# On the scale of log odds or log rates, no coefficient of a paired term has a prior standard
# deviation above this. That keeps it finite where there are no events.
WIDEST_EFFECTS = 4


class StandIn(Penalised):
    """Its design is the term's own. Its curve holds what it has learnt, with a `freedom`."""

    def freedom(self, smoother: PyTree, curve: PyTree, L: Array) -> Array:
        return curve.freedom

    def solve(
        self, design: PyTree, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        raise TypeError("A stand-in is only ever a term.")

    def evaluate(self, curve: PyTree, x: Array) -> Array:
        raise TypeError("A stand-in is only ever read at its rows.")
