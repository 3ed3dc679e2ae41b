"""The shape of a curve that inference has drawn at random."""

import dataclasses

from jaxshape.shapes._monotone import Monotone


@dataclasses.dataclass(frozen=True)
class Drawn(Monotone):
    """A broken line. Chance may make it wander, so its inverse is any x that has the level."""
