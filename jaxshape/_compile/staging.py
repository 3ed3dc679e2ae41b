"""Compile an eager call in stages, side by side, and share them with later calls.

A first fit is nearly all compilation, and much of that is of parts that other fits need too: the
sort of one column, say, or one order of `Auto`. Such a part is marked as a `stage`. Under a user's
transformation a stage is a plain `jit`, and the fit is one program.

An eager call on a CPU is traced whole as well, and then cut at its stages by `host_loops`. Each
stage, and each stretch between two, becomes a program of its own. Other threads compile those while
tracing goes on. A stage is compiled once for each type of its arguments, whichever fit calls it.
"""

import contextlib
import dataclasses
import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxshape._compile.compiler_options import FEW_ROWS, quick_options, wide_options
from jaxshape._compile.cores import usable_cores
from jaxshape._compile.dispatch import target
from jaxshape._compile.host_loops import LATE_MARK, MARK, MINOR_MARK, Step, cut
from jaxshape._compile.memory_maps import ledger
from jaxshape._compile.placement import host_device, is_eager
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.scalar import named_as
from jaxshape._compile.sharding import is_local, shardable
from jaxshape._compile.tracing import is_traced

T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class _Program:
    jaxpr: ClosedJaxpr
    compiled: Future[Any]

    def __call__(self, arrays: Sequence[Any]) -> Sequence[Any]:
        return self.compiled.result()(*arrays)


# By the `id` of the jaxpr, which its program keeps alive. JAX traces a stage once for each type of
# its arguments. Only plans hold programs, so `jax.clear_caches` frees them.
_programs: "weakref.WeakValueDictionary[int, _Program]" = weakref.WeakValueDictionary()


@dataclasses.dataclass
class _Workshop:
    """Lowers the programs of one eager call, and has other threads compile them."""

    threads: Executor
    small: bool
    begun: list[_Program] = dataclasses.field(default_factory=list)

    def begin(self, jaxpr: ClosedJaxpr, name: str) -> Step:
        def function(*arrays: Any) -> Any:
            return jaxpr_as_fun(jaxpr)(*arrays)

        if name.startswith(LATE_MARK):
            plan = functools.cache(functools.partial(_cut_now, jaxpr, small=self.small))
            return lambda arrays: plan()(arrays)
        program = _programs.get(id(jaxpr))
        if program is None:
            function.__name__ = name
            forms = (
                jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
                for a in jaxpr.in_avals
            )
            lowered = jax.jit(function).lower(*forms)
            options = quick_options(optimised=not name.startswith(MINOR_MARK)) if self.small else {}
            program = _Program(jaxpr, self.threads.submit(lowered.compile, options))
            _programs[id(jaxpr)] = program
        self.begun.append(program)
        return program


def _cut_now(jaxpr: ClosedJaxpr, *, small: bool) -> Step:
    with ThreadPoolExecutor(usable_cores()) as threads:
        return cut(jaxpr, _Workshop(threads, small).begin)


class _Thread(threading.local):
    # It is set while an eager call is traced, except inside a stage.
    workshop: _Workshop | None = None


_thread = _Thread()


@contextlib.contextmanager
def _using(workshop: _Workshop | None) -> Iterator[None]:
    outer, _thread.workshop = _thread.workshop, workshop
    try:
        yield
    finally:
        _thread.workshop = outer


def shares_stages() -> bool:
    """Whether this is a small eager call, which gains most from a stage that is compiled already.

    The answer may decide where a program is cut and how long its arrays are, but never a result.
    """
    return _thread.workshop is not None and _thread.workshop.small


def undivided() -> contextlib.AbstractContextManager[None]:
    """Compile no stage ahead of time that is traced in here, as when `vmap` will rewrite it."""
    return _using(None)


def stage(
    function: Callable[..., T], *, optimised: bool = True, early: bool = True
) -> Callable[..., T]:
    """`jit`, for a part that an eager call compiles on its own. Stages inside it stay inside.

    Its arguments are pytrees, and it should close over nothing that is traced.

    Args:
        function: The part.
        optimised: Whether its machine code is optimised even on few rows.
        early: Whether it starts to compile as soon as it is traced, as a long compilation should.
    """

    def marked(*args: Any) -> T:
        with undivided():
            return function(*args)

    marked.__name__ = (MARK if optimised else MINOR_MARK) + function.__name__.lstrip("_")
    jitted = jax.jit(marked)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if _thread.workshop is not None and early:
            _thread.workshop.begin(jitted.trace(*args).jaxpr, marked.__name__)
        return jitted(*args)

    return call


def minor_stage(function: Callable[..., T]) -> Callable[..., T]:
    """A stage that is so small a share of its call's time that on few rows it is not optimised."""
    return stage(function, optimised=False, early=False)


def as_stage(function: Callable[[], T]) -> T:
    """Call a function that closes over traced values, as a stage that no other call shares."""
    if _thread.workshop is None:
        return function()
    with undivided():
        program, form = jax.make_jaxpr(function, return_shape=True)()

    def closed(closure: list[Any]) -> Sequence[Any]:
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, closure))()

    results = stage(named_as(function, closed))(list(program.consts))
    return jax.tree.unflatten(jax.tree.structure(form), results)


def only_if(
    condition: jax.Array, function: Callable[[], T], otherwise: T, *, seldom: bool = False
) -> T:
    """`lax.cond`, for a function that calls stages. In a small eager call they remain stages.

    If it is `seldom` needed, an eager call of any size compiles them only when it first is.
    """

    def late() -> T:
        with undivided():
            return function()

    if _thread.workshop is None or not (seldom or shares_stages()):
        return lax.cond(condition, late, lambda: otherwise)
    late.__name__ = LATE_MARK + "part"
    body = jax.jit(late) if seldom else function
    # The host runs a loop. XLA would not do: it hoists a body that ignores the loop's state.
    return lax.fori_loop(np.int32(0), condition.astype("int32"), lambda *_: body(), otherwise)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    run: Step
    structure: Any


def in_stages(
    function: Callable[..., T], batching: Callable[..., Any] = lambda function: function
) -> Callable[..., T]:
    """An entry point: in stages where that is possible, and otherwise under `jit` and `shardable`.

    In the second case `batching` wraps the function first.
    """

    def noted(*args: Any) -> T:
        ledger.has_compiled = True
        return function(*args)

    named_as(function, noted)
    whole = jax.jit(shardable(named_as(function, batching(noted))))
    traced = jax.make_jaxpr(with_standard_promotion(noted), return_shape=True)

    # The plan is a static result, so JAX's own cache finds it, by types and by every setting.
    @jax.jit
    def plan_for(*args: Any) -> _Plan | None:
        small = _is_small(args)
        try:
            with ThreadPoolExecutor(usable_cores()) as threads:
                workshop = _Workshop(threads, small)
                with (
                    _using(workshop),
                    target("cpu"),
                    is_local(True),
                ):
                    program, form = traced(*args)
                return _Plan(cut(program, workshop.begin), jax.tree.structure(form))
        except (AttributeError, KeyError, TypeError) as error:
            # The inside of a jaxpr changes between versions. A fault elsewhere is raised here.
            jax.eval_shape(whole, *args)
            message = f"With this JAX, jaxshape compiles each fit whole, which is slower: {error!r}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            return None

    def call(*args: Any) -> T:
        if ledger.has_compiled and is_eager(*args):
            ledger.make_room()
        plan = plan_for(*args) if can_be_staged(*args) else None
        if plan is None:
            return whole(*args)
        results = plan.run(jax.tree.leaves(args))
        results = [a if isinstance(a, jax.Array) else jax.device_put(a) for a in results]
        return jax.tree.unflatten(plan.structure, results)

    return call


def quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jit`, which compiles a small eager call with the options that take least time."""
    usual = jax.jit(function)
    quick = functools.cache(lambda options: jax.jit(function, compiler_options=dict(options)))

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if _is_small(args) and can_be_staged(*args):
            return quick(tuple(quick_options(optimised=True).items()))(*args)
        return usual(*args)

    return call


def wide_jit(function: Callable[..., T], **settings: Any) -> Callable[..., T]:
    """`jit`, which compiles an eager call with the widest vectors. A traced call has no options."""
    usual = jax.jit(function, **settings)
    wide = functools.cache(lambda: jax.jit(function, compiler_options=wide_options(), **settings))

    @functools.wraps(function)
    def call(*args: Any, **statics: Any) -> T:
        return (wide() if is_eager(*args) else usual)(*args, **statics)

    return call


def _is_small(args: Any) -> bool:
    return all(max(np.shape(a), default=0) <= FEW_ROWS for a in jax.tree.leaves(args))


def can_be_staged(*args: Any) -> bool:
    """Whether this is an eager call on the first CPU, under no setting that stages upset."""
    config: Any = jax.config
    leaves, least = jax.tree.leaves(args), config.jax_persistent_cache_min_compile_time_secs
    # A persistent cache that keeps only slow compilations would keep the whole, but not its parts.
    forgetful = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir and least
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if forgetful or debugging or is_traced(leaves):
        return False
    host = host_device()
    return (
        (config.jax_default_device or jax.local_devices()[0]) == host
        and jax.sharding.get_abstract_mesh().empty
        and all(a.devices() == {host} for a in leaves if isinstance(a, jax.Array))
        and is_eager()
    )
