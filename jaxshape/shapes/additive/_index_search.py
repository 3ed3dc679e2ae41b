"""The directions of a multi-index model, by least squares with smooth links.

The loss of a fit in a cone has a kink or a jump wherever two rows swap places along an index,
which no gradient method survives. So while the directions move, each link is a small penalised
spline. Its coefficients are solved for exactly, which leaves a smooth loss of the directions alone.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.linear_algebra import eigh, solve_positive
from jaxshape._compile.dispatch import by_platform
from jaxshape._io.status import Status, flag

_SEGMENTS = 10
_ROUGHNESS = 1e-4
_RIDGE = 1e-5
_MOST_STEPS = 500
# The starts that run side by side hold about this many rows between them.
_BATCH_ROWS = 1 << 20


class Whitening(NamedTuple):
    """The map `(x - mean) @ matrix`, after which neither units nor correlation steer a search."""

    mean: Float[Array, " d"]
    spread: Float[Array, " d"]
    matrix: Float[Array, "d d"]

    @classmethod
    def of(cls, x: Float[Array, "n d"], weights: Float[Array, " n"]) -> Self:
        share = weights / weights.sum()
        mean = share @ x
        # Columns share one unit, so a small one could underflow if squared as it is.
        reach = jnp.abs(x - mean).max(axis=0)
        spread = reach * jnp.sqrt(share @ divide(x - mean, reach) ** 2)
        scaled = divide(x - mean, spread)
        sizes, axes = eigh((share * scaled.T) @ scaled)
        # Constant and duplicated columns leave axes along which nothing varies.
        varies = sizes > from_limits(x.dtype, lambda limits: 64 * limits.eps) * sizes[-1]
        root = (axes * jnp.where(varies, lax.rsqrt(sizes), 0)) @ axes.T
        return cls(mean, spread, divide(root, spread[:, None]))


class Profile(NamedTuple):
    """Whitened rows, y of mean zero and variance one, and weights that sum to one."""

    z: Float[Array, "d n"]
    y: Float[Array, " n"]
    share: Float[Array, " n"]

    @classmethod
    def of(cls, whitening: Whitening, x: Array, y: Array, weights: Array) -> Self:
        share = weights / weights.sum()
        y = y - share @ y
        z = (x - whitening.mean) @ whitening.matrix
        return cls(z.T, divide(y, jnp.sqrt(share @ y**2)), share)

    def scores(self, directions: Float[Array, "m d"]) -> Float[Array, "m n"]:
        return unit(directions) @ self.z

    def links(self, directions: Float[Array, "m d"]) -> tuple[Float[Array, "m n"], Array]:
        """The best smooth links at the rows, and their penalty."""
        basis = _basis(self.scores(directions))
        penalty = jnp.asarray(_penalty(len(basis)), basis.dtype)
        # The coefficients are optimal, so the loss's gradient need not pass through them.
        fixed = lax.stop_gradient(basis).reshape(len(penalty), -1)
        weighted = fixed * self.share
        coefficients = solve_positive(weighted @ fixed.T + penalty, weighted @ self.y)
        links = jnp.einsum("mk,mkn->mn", coefficients.reshape(len(basis), -1), basis)
        return links, coefficients @ penalty @ coefficients

    def loss(self, directions: Float[Array, "m d"]) -> Float[Array, ""]:
        links, penalty = self.links(directions)
        return self.share @ (self.y - links.sum(axis=0)) ** 2 + penalty


def unit(directions: Float[Array, "*m d"]) -> Float[Array, "*m d"]:
    """Each row at length one. A row of zeros becomes the first axis."""
    size = lax.stop_gradient(jnp.abs(directions).max(axis=-1, keepdims=True))
    scaled = jnp.where(size > 0, divide(directions, size), np.arange(directions.shape[-1]) == 0)
    return scaled * lax.rsqrt(jnp.sum(scaled**2, axis=-1, keepdims=True))


def _basis(scores: Float[Array, "m n"]) -> Float[Array, "m K n"]:
    """Cubic B-splines, whose knots thin out with the data toward the tails, and a straight line."""
    place = (jnp.tanh(scores / 2) + 1) * (_SEGMENTS / 2)
    distance = jnp.abs(place[:, None] - jnp.arange(-1, _SEGMENTS + 2, dtype=place.dtype)[:, None])
    splines = (jax.nn.relu(2 - distance) ** 3 - 4 * jax.nn.relu(1 - distance) ** 3) / 6
    return jnp.concatenate([splines, scores[:, None]], axis=1)


def _penalty(m: int) -> np.ndarray:
    bends = np.pad(np.diff(np.eye(_SEGMENTS + 3), 2, axis=0), [(0, 0), (0, 1)])
    return np.kron(np.eye(m), _ROUGHNESS * bends.T @ bends + _RIDGE * np.eye(_SEGMENTS + 4))


class Minimum(NamedTuple):
    directions: Float[Array, "m d"]  # in whitened coordinates, at length one
    loss: Float[Array, ""]
    status: Int[Array, ""]


class _Step(NamedTuple):
    number: Int[Array, ""]
    directions: Float[Array, "m d"]
    optimiser: optax.OptState
    moving: Array


@jax.jit
def _descend(profile: Profile, start: Float[Array, "m d"]) -> Minimum:
    optimiser = optax.lbfgs()
    recall = optax.value_and_grad_from_state(profile.loss)
    tolerance = jnp.finfo(start.dtype).eps ** 0.7

    def advance(step: _Step) -> _Step:
        loss, slope = recall(step.directions, state=step.optimiser)
        update, state = optimiser.update(
            slope, step.optimiser, step.directions, value=loss, grad=slope, value_fn=profile.loss
        )
        steep = jnp.abs(optax.tree.get(state, "grad")).max() > tolerance
        moving = steep & (jnp.abs(update).max() > tolerance)
        directions = jnp.where(
            jnp.isfinite(update).all(), step.directions + update, step.directions
        )
        return _Step(step.number + 1, directions, state, moving)

    first = _Step(jnp.int32(0), start, optimiser.init(start), jnp.array(True))
    last = lax.while_loop(lambda s: s.moving & (s.number < _MOST_STEPS), advance, first)
    loss = optax.tree.get(last.optimiser, "value")
    return Minimum(unit(last.directions), loss, flag(last.moving, Status.NOT_CONVERGED))


# (profile, start): L-BFGS to a local minimum. On a CPU, no start waits for the slowest.
descend = by_platform(_descend, _descend, scalar=False)


def _starts(profile: Profile, m: int, count: int) -> Float[Array, "count m d"]:
    """Half as the data's moments suggest, so far as those go; the others from a fixed draw."""
    z, y, share = profile
    d = len(z)
    slope = z @ (share * y)
    # A symmetric link has no slope, but shows in the axes of the mean curvature.
    bends, axes = eigh((z * (share * (y - slope @ z))) @ z.T)
    axes = axes.T[jnp.argsort(-jnp.abs(bends))]
    hints = jnp.concatenate([slope[None], axes])
    windows = np.arange(min(d + 2 - m, -(-count // 2)))[:, None] + np.arange(m)
    drawn = np.random.RandomState(0).normal(size=(count - len(windows), m, d))
    return unit(jnp.concatenate([hints[windows], jnp.asarray(drawn, z.dtype)]))


def best_descent(profile: Profile, m: int, starts: int) -> Minimum:
    """The lowest of the local minima that are reached from `starts` starts."""
    batch = max(size for size in range(1, starts + 1) if _fits(size, starts, len(profile.y)))
    batches = _starts(profile, m, starts).reshape(-1, batch, m, len(profile.z))
    found = lax.map(jax.vmap(functools.partial(descend, profile)), batches)
    found = jax.tree.map(lambda a: a.reshape(starts, *a.shape[2:]), found)
    losses = jnp.where(jnp.isnan(found.loss), jnp.inf, found.loss)
    return jax.tree.map(lambda a: a[jnp.argmin(losses)], found)


def _fits(batch: int, starts: int, rows: int) -> bool:
    return batch == 1 or (starts % batch == 0 and batch * rows <= _BATCH_ROWS)
