"""Fixtures for the tests and the docstring examples. Tests run in float64 unless they ask."""

import os
import sys

# Before NumPy loads: idle BLAS threads spin, and starve the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers share a GPU, so none may reserve its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# For the workers and subprocesses: glibc keeps what the compiler frees, and asks for large pages.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    "glibc.malloc.tcache_count=1024:glibc.malloc.top_pad=67108864:glibc.malloc.hugetlb=1",
)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings
from jax._src import compiler

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels, target
from tests import compiling

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# It keys JAX's caches, so that an `optimised` test never meets another's plain code.
_is_quick = jax.make_user_context(False)


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="trace and compile every test as users do"
    )


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Generate plain machine code, in a third of the time, unless a test is marked `optimised`.

    XLA's passes that fuse and rewrite arithmetic run in any case.
    """
    quick = not (request.config.option.optimised or request.node.get_closest_marker("optimised"))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))
    jax.config.update("jax_disable_most_optimizations", quick)
    extra, usual = compiling.quick_xla_options(), compiler.get_compile_options
    if quick:

        def options(*arguments, env_options_overrides=None, **rest):
            overrides = extra | (env_options_overrides or {})
            return usual(*arguments, env_options_overrides=overrides, **rest)

        # JAX has no public way to set an option for a while. The variable is for subprocesses.
        monkeypatch.setattr(compiler, "get_compile_options", options)
        flags = [f"--{name}={str(value).lower()}" for name, value in extra.items()]
        monkeypatch.setenv("XLA_FLAGS", " ".join([*os.getenv("XLA_FLAGS", "").split(), *flags]))
    with _is_quick(quick):
        yield


@pytest.fixture(autouse=True)
def _trace_quickly(request):
    """Trace only the kernels that will run. The checks of other devices undo this."""
    is_known = jax.default_backend() == "cpu" and not request.config.option.optimised
    with target("cpu" if is_known else None):
        yield


def pytest_collection_finish():
    compiling.collect_garbage_seldom()


def pytest_configure(config):
    """Compiling is most of the suite's time, so workers, subprocesses and reruns share it."""
    cache = str(config.rootpath / ".pytest_cache" / "jax")
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
    jax.config.update("jax_compilation_cache_dir", cache)
    # Eager calls are compiled in stages only if the cache keeps quick compilations too.
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Source locations are a quarter of a large program's text.
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True)
def _make_room():
    yield
    compiling.make_room()


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, js=js, np=np)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["serial", "parallel"])
def kernel(request):
    """Run the test on the CPU's kernels, and again on the accelerator's."""
    with parallel_kernels(request.param == "parallel"):
        yield request.param


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """Run the test with each of JAX's two default float types."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
