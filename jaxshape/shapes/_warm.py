"""Shapes whose solver starts each L from its own state at the last, which no fit need keep."""

import abc
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxshape._base.scans import maxima, take
from jaxshape.project._scaling import without_derivative
from jaxshape.shapes._landscape import Landscape, Trial
from jaxshape.shapes._shape import Shape, Solution

T = TypeVar("T")

# From (state, L, direction): a curve, its status, and the state for a nearby L.
Solver = Callable[[PyTree, Array, Array], tuple[PyTree, Array, PyTree]]


class WarmStarted(Shape):
    @abc.abstractmethod
    def _solver(self, design: PyTree, y: Array, weights: Array) -> tuple[Solver, PyTree]:
        """A solver for these rows, and the state that starts it cold."""

    def solve(
        self, design: PyTree, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        y, weights, L = without_derivative((y, weights, L))
        solver, cold = self._solver(design, y, weights)
        return Solution(*solver(cold, L, direction)[:2])

    def _along(
        self,
        summarise: Callable[[PyTree], T],
        design: PyTree,
        y: Array,
        weights: Array,
        Ls: Array,
        direction: Array,
    ) -> tuple[T, Int[Array, " J"]]:
        y, weights, Ls = without_derivative((y, weights, Ls))
        solver, cold = self._solver(design, y, weights)

        def step(state: PyTree, L: Array) -> tuple[PyTree, tuple[T, Array]]:
            curve, status, state = solver(state, L, direction)
            return state, (summarise(curve), status)

        if len(Ls) == 1:
            return lax.scan(step, cold, Ls)[1]
        # Raising L only loosens the constraints, so the last solution is a feasible start.
        rising = jnp.argsort(Ls.reshape(len(Ls), -1).sum(axis=1))
        return take(lax.scan(step, cold, Ls[rising])[1], jnp.argsort(rising))

    def _landscape(self, trial: Trial) -> Landscape:
        landscape = super()._landscape(trial)
        # Only L = 0 leaves a constant y flat between the rows, and no grid need hold that value.
        high, minus_low = maxima(trial.y, -trial.y)
        shrink = jnp.where(high + minus_low > 0, 1, jnp.finfo(high.dtype).eps ** 2)
        return landscape._replace(unit=shrink * self._typical_L(trial, landscape))

    def _typical_L(self, trial: Trial, landscape: Landscape) -> Array:
        return landscape.unit
