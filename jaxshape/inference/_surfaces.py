"""The part of the linear model that is a surface: the pilot's products, with a weaker penalty.

Its draws are smooth, and are not held to any cone.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshape._solvers.beams import Warp, beam_energies
from jaxshape.inference._plan import LOOSER, WIDEST
from jaxshape.procedures.penalised._smooth_surface import Smoothed, products_of
from jaxshape.shapes._bivariate import MODES, Plane, SurfaceCurve

# The test compares products of cosines, of up to three half turns, from the slowest on.
_TURNS: np.ndarray = np.array(sorted(np.ndindex(4, 4), key=lambda pair: np.hypot(*pair))[1:])
_STOPS = np.array([2, 3, 8, 15])


class SurfaceBlock(NamedTuple):
    design: Plane
    shares: Float[Array, " n"]
    means: Float[Array, " p"]  # of the columns, over the rows
    precisions: Float[Array, " p"]  # for weights that sum to one

    @classmethod
    def of(cls, design: Plane, smoothed: Smoothed, shares: Array) -> Self:
        slopes, bends = beam_energies(MODES)
        plate = (np.add.outer(bends, bends) + 2 * np.outer(slopes, slopes)).astype(shares.dtype)
        precisions = jnp.minimum(smoothed.precisions / LOOSER**4, WIDEST**4 * plate.ravel())
        block = cls(design, shares, precisions, precisions)
        return block._replace(means=shares @ block.columns())

    def columns(self) -> Float[Array, "n p"]:
        """At the rows. The constant is the intercept's."""
        return products_of(self.design.modes()).at[:, 0].set(0)

    def values(self, coefficients: Float[Array, "B p"]) -> Float[Array, "B p"]:
        return coefficients.at[:, 0].set(0)

    def curve(self, values: Float[Array, " p"]) -> tuple[SurfaceCurve, Float[Array, ""]]:
        """One draw, and its mean over the rows."""
        return SurfaceCurve(self.design.warps, values.reshape(MODES, MODES)), values @ self.means

    def contrasts(self) -> list[tuple[Float[Array, "k p"], np.ndarray]]:
        """For the test that it is level, with its nested sizes."""
        places = jax.vmap(Warp.place)(self.design.warps, self.design.units())
        turns = jnp.asarray(np.pi * _TURNS, places.dtype)
        waves = jnp.cos(turns[:, :, None] * places[None]).prod(axis=1)
        waves -= (waves @ self.shares)[:, None]
        return [(waves * self.shares[None] @ self.columns(), _STOPS)]
