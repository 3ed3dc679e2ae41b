"""A consistent mix of constraints, as the solvers take it."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constraint:
    """The values of the bounds travel apart from this, as an array with infinity for none."""

    trend: int = 0  # the sign of the slope, or zero for any
    bend: int = 0  # the sign of the second derivative, or zero for any
    peak: bool = False  # whether it is unimodal, if the others do not imply that
    lower: bool = False
    upper: bool = False
    cyclic: bool = False  # whether its ends meet, in value and in slope; then nothing else holds

    @property
    def capped(self) -> bool:
        """Whether clipping to the bounds could break the bend."""
        return (self.bend > 0 and self.upper) or (self.bend < 0 and self.lower)
