"""The interface of a selector, and the scale on which the built-in ones search."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxshape._base.floats import times_two_to
from jaxshape._compile.tracing import Numbers
from jaxshape._io.checks import check_parameter
from jaxshape._io.reading import read_numbers
from jaxshape._io.settings import Settings, frozen
from jaxshape._io.status import Status, flag
from jaxshape.shapes.protocols._landscape import Choice, Landscape

# L is searched as `unit * sinh(t)`: evenly near zero, geometrically far from it. This many steps
# of t, a quarter of them below zero, run from about -8 to 1,600 units.
GRID_SIZE = 128
GRID_STEP = 0.085
GRID_LOW = -GRID_STEP * (GRID_SIZE // 4)
GRID_HIGH = GRID_LOW + GRID_STEP * (GRID_SIZE - 1)


class Selector(Settings, abc.ABC):
    """A rule that chooses L from held-out losses. Subclass it as a frozen dataclass.

    Write `choose` in JAX. It then serves every shape: for a vector L it is asked about each entry
    in turn. A selector is static under `jit`, so its fields must be hashable.

    >>> isinstance(js.Mean(), js.Selector)
    True
    """

    @abc.abstractmethod
    def choose(self, landscape: Landscape, key: PRNGKeyArray) -> Choice:
        """Choose an L and a direction, from a `js.extend.Landscape`, as a `js.extend.Choice`."""


def read_candidates(value: Any) -> Numbers | None:
    if value is None:
        return None
    candidates = read_numbers("candidates", value)
    if candidates.ndim != 1 or len(candidates) == 0:
        raise ValueError(
            f"candidates must be a list of values for L, but has shape {candidates.shape}. "
            "For one known value, pass L= to the fit."
        )
    check_parameter("candidates", candidates, np.float64)
    return frozen(candidates)


def standard_candidates(
    candidates: Numbers, landscape: Landscape
) -> tuple[Float[Array, " J"], Int[Array, " J"]]:
    """Candidates in the landscape's units, with a stand-in and a status in place of any bad one."""
    Ls = times_two_to(jnp.asarray(candidates, landscape.unit.dtype), -landscape.exponent)
    valid = jnp.isfinite(Ls) & ((Ls >= 0) | (not landscape.positive))
    return jnp.where(valid, Ls, landscape.unit), flag(~valid, Status.BAD_L)


def smallest_of(Ls: Float[Array, " J"], tied: Array) -> Int[Array, ""]:
    """Which of the tied candidates has the smallest L; of several such, the first."""
    return jnp.argmin(jnp.where(tied, Ls, jnp.inf))
