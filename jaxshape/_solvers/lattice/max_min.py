"""The block max-min estimator: at x, the max over u <= x of the min over v >= x of a mean.

The mean is that of the block from u to v, and blocks without weight are left out. For one corner
u, the minimum for every x at once is a running minimum over v, so the work is the number of blocks.
Sums over blocks are built by addition alone: differences of running sums would lose light cells
beside heavy ones.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.cumulative import running
from jaxshape._base.scans import indices
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, at
from jaxshape._solvers.lattice.binning import along


def _digits(number: Array, bases: list[Array]) -> list[Array]:
    digits = []
    for base in reversed(bases[1:]):
        digits.append(lax.rem(number, base))
        number = lax.div(number, base)
    return [number, *reversed(digits)]


def _serial(sums: Array, weights: Array, counts: Array) -> Array:
    """Loops over corners on the leading axes. A vector holds every corner u on the last axis."""
    *sizes, m = sums.shape
    lines, lanes, length = math.prod(sizes), indices(m), counts[-1]
    strides = [math.prod(sizes[j + 1 :]) for j in range(len(sizes))]
    leading = [counts[j] for j in range(len(sizes))]
    cells = tuple(a.reshape(lines, m) for a in (sums, weights))
    zeros = jnp.zeros(m, sums.dtype)
    nothing: tuple[Array, ...] = zeros, zeros

    memory = Memory()
    # For each line v: the sum of the lines from u to v along the first axis, the first two, etc.
    partial = [memory.zeros(nothing, lines) for _ in sizes]
    # A row for each cell v, and a lane for each last coordinate of u.
    means = memory.zeros(zeros, m)
    least = memory.zeros(zeros, lines * m)
    most = memory.buffer(jnp.full((lines * m, m), -jnp.inf, sums.dtype))

    def from_corner(number: Array) -> None:
        corner = _digits(number, leading)
        extents = [count - u for count, u in zip(leading, corner, strict=True)]
        volume = math.prod(extents[1:], start=extents[0])

        def locate(number: Array) -> tuple[Array, list[Array]]:
            offsets = _digits(number, extents)
            places = ((u + t) * s for u, t, s in zip(corner, offsets, strides, strict=True))
            return sum(places, jnp.int32(0)), offsets

        def add_line(number: Array) -> None:
            line, offsets = locate(number)
            total = at(cells, line)
            for buffer, offset, stride in zip(partial, offsets, strides, strict=True):
                before = buffer[line - stride]
                buffer[line] = tuple(
                    a + jnp.where(offset > 0, b, 0) for a, b in zip(total, before, strict=True)
                )
                total = buffer.peek(line)

        def compare_line(number: Array) -> None:
            line, offsets = locate(volume - 1 - number)
            columns = partial[-1].peek(line)

            def extend(v: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
                total, weight = (
                    a + jnp.where(lanes <= v, b, 0)
                    for a, b in zip(totals, at(columns, v), strict=True)
                )
                means[v] = jnp.where(weight > 0, total / weight, jnp.inf)
                return total, weight

            def compare(step: Array, running: Array) -> Array:
                v = length - 1 - step
                cell = line * m + v
                running = _smaller(running, means.peek(v))
                for offset, extent, stride in zip(offsets, extents, strides, strict=True):
                    beyond = least[cell + stride * m]
                    running = jnp.where((offset + 1 < extent) & (beyond < running), beyond, running)
                least[cell] = running
                old = most.peek(cell)
                raises = (lanes <= v) & (running < jnp.inf) & (running > old)
                most[cell] = jnp.where(raises, running, old)
                return running

            memory.for_loop(0, length, extend, nothing)
            memory.for_loop(0, length, compare, zeros + jnp.inf)

        memory.each(0, volume, add_line)
        memory.each(0, volume, compare_line)

    memory.each(0, math.prod(leading[1:], start=leading[0]), from_corner)
    return most.arrays.reshape(*sums.shape, m)


def _smaller(a: Array, b: Array) -> Array:
    # `minimum` would also test for NaN.
    return jnp.where(b < a, b, a)


def _parallel(sums: Array, weights: Array, counts: Array) -> Array:
    """A round for each corner u on the leading axes, with all blocks from it at once."""
    d, m = sums.ndim, sums.shape[-1]
    leading = [counts[j] for j in range(d - 1)]

    def from_corner(number: Array, most: Array) -> Array:
        inside = indices(m) <= indices(m)[:, None]
        for j, u in enumerate(_digits(number, leading)):
            inside = inside & along(indices(sums.shape[j]) >= u, j, d + 1)
        totals = jnp.where(inside, jnp.stack([sums, weights])[..., None], 0)
        for j in range(d):
            totals = running(lax.add, totals, j + 1)
        least = jnp.where(totals[1] > 0, totals[0] / totals[1], jnp.inf)
        for j in range(d):
            least = running(lax.min, least, j, reverse=True)
        return jnp.where(inside & (least < jnp.inf), jnp.maximum(most, least), most)

    nothing = jnp.full((*sums.shape, m), -jnp.inf, sums.dtype)
    return lax.fori_loop(jnp.int32(0), counts[:-1].prod(dtype=jnp.int32), from_corner, nothing)


_kernel = by_platform(_serial, _parallel)


def block_max_min(
    means: Float[Array, "*sizes"], weights: Float[Array, "*sizes"], counts: Int[Array, " d"]
) -> Float[Array, "*sizes"]:
    """The estimate at the first `counts` cells of each axis. The others must have no weight."""
    if means.ndim == 1:
        return block_max_min(
            means[None], weights[None], jnp.pad(counts, (1, 0), constant_values=1)
        )[0]
    return _kernel(weights * means, weights, counts).max(axis=-1)
