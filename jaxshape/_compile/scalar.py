"""Scalar programs that XLA's CPU back end compiles to one native function.

Left alone, XLA runs a loop one operation at a time unless its body is tiny, and copies a whole
buffer at each step unless it can prove that every read precedes the next write. Either costs a
factor of 50 or more. `native` removes the first cliff and `Memory` the second. Both are hints
to the compiler: one that ignores them computes the same values, and `kernel_check` notices.

Inside a native function use only elementwise arithmetic, slices, gathers and control flow. XLA
cannot emit a sort, a scatter or a library call there, and it makes library calls of long
reductions and of `dot`.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxshape._compile.deferred import tracing_context

T = TypeVar("T")
State = TypeVar("State")

# Whether the code being traced is inside `native`, and so will only ever run on a CPU.
_is_native = tracing_context(False)


def named_as(model: Callable[..., Any], function: Callable[..., T]) -> Callable[..., T]:
    """`function`, under the name of `model` in profiles and compiled text."""
    function.__name__ = getattr(getattr(model, "func", model), "__name__", "kernel")
    return function


def _sealed(function: Callable[..., T]) -> Callable[..., T]:
    """A call that XLA neither inlines nor fuses across."""
    jitted = jax.jit(function)

    def call(*args: Any) -> T:
        # A JAX that has moved this must still import the package, and use the other kernels.
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")

    return call


@_sealed
def stored(arrays: T) -> T:
    """The same arrays, computed once into memory and not again inside each of their uses."""
    return arrays


def native(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function`, with all of its loops, as a single piece of machine code."""

    def body(*args: Any) -> T:
        with _is_native(True):
            return stored(function(*stored(args)))

    # If a nested call ends in a large elementwise operation, XLA tries to share that among
    # threads through a routine that it does not link. So no call ends in one.
    call = _sealed(named_as(function, body))
    # XLA aborts on a call that leaves a parameter unused. The inner `stored` uses them all, and
    # the barrier stops XLA from replacing those that are constants.
    return lambda *args: call(*lax.optimization_barrier(args))


def _start(index: ArrayLike) -> Array:
    """The start of a slice. XLA clamps it to the array, and a negative one counts as too large."""
    # Clamping an unsigned index takes one comparison and not two.
    unsigned = lax.convert_element_type(index, jnp.uint32)
    if _is_native.value:
        return unsigned
    # Under `vmap` a slice becomes a gather, and unsigned indices there abort the TPU's compiler.
    return lax.min(unsigned, np.uint32(2**31 - 1)).astype(jnp.int32)


def at(arrays: T, index: ArrayLike) -> T:
    """Row `index` of each array of a pytree that the loop never writes.

    An index out of range, a negative one too, reads the last row.
    """
    row = _start(index)
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, row, keepdims=False, allow_negative_indices=False),
        arrays,
    )


def window(arrays: T, index: ArrayLike, length: int) -> T:
    """As `at`, for `length` consecutive rows. They must all exist."""
    first = _start(index)
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, first, length, allow_negative_indices=False), arrays
    )


@_sealed
def _read(arrays: T, index: Array) -> tuple[T, T]:
    # Handing the arrays back makes later writes depend on this read, and the call stops XLA
    # from fusing the read into one of them.
    return at(arrays, index), arrays


class Buffer(Generic[T]):
    """A pytree of arrays of one length, whose rows are read and written in place."""

    def __init__(self, arrays: T) -> None:
        self.arrays = arrays

    def __getitem__(self, index: ArrayLike) -> T:
        row, self.arrays = _read(self.arrays, _start(index))
        return row

    def peek(self, index: ArrayLike) -> T:
        """A cheaper read, for when no write to this buffer follows in the same loop body.

        It may also feed the very next write, if that write is its only use.
        """
        return at(self.arrays, index)

    def write(self, index: ArrayLike, rows: T) -> None:
        """Overwrite consecutive rows from `index` on. They must all fit."""
        first = _start(index)
        self.arrays = jax.tree.map(
            lambda a, new: lax.dynamic_update_slice_in_dim(
                a, new, first, 0, allow_negative_indices=False
            ),
            self.arrays,
            rows,
        )

    def __setitem__(self, index: ArrayLike, values: T) -> None:
        row = _start(index)
        self.arrays = jax.tree.map(
            lambda a, value: lax.dynamic_update_index_in_dim(
                a, jnp.asarray(value, a.dtype), row, 0, allow_negative_indices=False
            ),
            self.arrays,
            values,
        )


class Memory:
    """The buffers of one scalar program, and control flow that carries them unseen.

    Allocate every buffer before the first loop that uses it, and touch buffers only under this
    object's control flow, never under `lax`'s.
    """

    def __init__(self) -> None:
        self._buffers: list[Buffer[Any]] = []

    def buffer(self, arrays: T) -> Buffer[T]:
        """A buffer that starts as `arrays`."""
        self._buffers.append(Buffer(arrays))
        return self._buffers[-1]

    def zeros(self, row: T, length: int) -> Buffer[T]:
        """A buffer of `length` zero rows, each structured like `row`."""
        return self.buffer(jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), row))

    def while_loop(
        self, condition: Callable[[State], Array], body: Callable[[State], State], state: State
    ) -> State:
        """`lax.while_loop`. The condition may read buffers; the body may also write them."""
        test, step = self._threaded(condition), self._threaded(body)
        carry = lax.while_loop(lambda carry: test(carry)[0], step, (state, self._contents()))
        return self._restore(carry)

    def for_loop(
        self, start: ArrayLike, stop: ArrayLike, body: Callable[[Array, State], State], state: State
    ) -> State:
        """`lax.fori_loop`, with an int32 counter."""
        end = jnp.asarray(stop, jnp.int32)
        return self.while_loop(
            lambda carry: carry[0] < end,
            lambda carry: (carry[0] + 1, body(*carry)),
            (jnp.asarray(start, jnp.int32), state),
        )[1]

    def unrolled(
        self, n: int, times: int, body: Callable[[Array, State], State], state: State
    ) -> State:
        """`for_loop` from 0 to n. The state passes through memory only once in so many `times`."""

        def several(i: Array, state: State) -> State:
            for k in range(times):
                state = body(i * times + k, state)
            return state

        state = self.for_loop(0, n // times, several, state)
        return self.for_loop(n - n % times, n, body, state) if n % times else state

    def each(self, start: ArrayLike, stop: ArrayLike, action: Callable[[Array], None]) -> None:
        """Run `action(i)` for its writes, for `start <= i < stop`."""
        self.for_loop(start, stop, lambda i, _: action(i), None)

    def _contents(self) -> list[Any]:
        return [buffer.arrays for buffer in self._buffers]

    def _restore(self, carry: tuple[State, list[Any]]) -> State:
        state, contents = carry
        for buffer, arrays in zip(self._buffers, contents, strict=True):
            buffer.arrays = arrays
        return state

    def _threaded(
        self, function: Callable[[State], T]
    ) -> Callable[[tuple[State, list[Any]]], tuple[T, list[Any]]]:
        return lambda carry: (function(self._restore(carry)), self._contents())
