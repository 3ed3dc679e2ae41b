"""What the GPU's and the TPU's compilers and arithmetic ask of a program, checked with neither."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Literal
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._base.cumulative import running
from jaxshape._base.floats import exponent_of, times_two_to, with_fewer_digits
from jaxshape._compile import dispatch
from jaxshape._compile.scalar import at, window
from jaxshape._solvers.lattice.binning import Lattice, _scaled_down
from jaxshape.inputs._data import read_data
from tests.emulation import as_on_a_tpu, equations, with_inexact_division
from tests.entry_points import CALLS, arguments, floats_of, traced_strictly

SINGLE = np.finfo(np.float32)
# These do compile in float64, but take minutes each.
UNROLLED = "cumsum", "cummax", "cummin"


def faults(equation):
    """The reasons why a TPU could not compile an operation, or would compute it wrongly."""
    name, inputs = equation.primitive.name, [atom.aval for atom in equation.invars]
    wide = any(atom.aval.dtype == np.float64 for atom in (*equation.invars, *equation.outvars))
    if wide and name in ("bitcast_convert_type", "reduce_precision", "lu", *UNROLLED):
        yield f"{name} in float64"
    if name.startswith(("gather", "scatter")) and inputs[1].dtype.kind == "u":
        yield f"{name} with unsigned indices"
    for atom in equation.invars:
        if isinstance(atom, Literal) and atom.aval.dtype == np.float64:
            size = abs(float(atom.val))
            if 0 < size < float(SINGLE.tiny) or float(SINGLE.max) < size < np.inf:
                yield f"the constant {atom.val} in {name}"


def tpu_faults(program):
    return {fault for equation in equations(program.jaxpr, "tpu") for fault in faults(equation)}


@pytest.mark.parametrize("name", ["default", "convex", "blocks"])
@pytest.mark.slow
def test_nothing_that_a_tpu_refuses_is_lowered_for_it(name, monkeypatch):
    monkeypatch.setattr(dispatch, "_has_an_accelerator", lambda: True)
    jax.clear_caches()
    try:
        assert tpu_faults(traced_strictly(name)) == set()
    finally:
        jax.clear_caches()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_call_suits_a_tpu_under_strict_promotion(name):
    # JAX's own sampler casts bits, in a way that the compiler knows.
    allowed = {"bitcast_convert_type in float64"} if name.startswith("density") else set()
    program = traced_strictly(name, "accelerator")  # The test above names no device.
    assert tpu_faults(program) <= allowed
    assert floats_of(program) == {np.dtype(np.float64)}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("combine", "reference"), [(lax.add, np.add), (lax.max, np.maximum), (lax.min, np.minimum)]
)
def test_running_totals_on_a_tpu(combine, reference, reverse, rng):
    order = slice(None, None, -1 if reverse else 1)
    for shape in (11,), (3, 5):
        values = rng.integers(-9, 9, shape).astype(float)
        result = as_on_a_tpu(lambda a: running(combine, a, a.ndim - 1, reverse=reverse))(values)
        assert_array_equal(result, reference.accumulate(values[..., order], -1)[..., order])


def test_rows_out_of_range_read_the_last_outside_native_code():
    values, rows = jnp.arange(5), jnp.array([-7, -1, 0, 3, 9])
    assert jax.vmap(at, (None, 0))(values, rows).tolist() == [4, 4, 0, 3, 4]
    assert window(values, 2, 2).tolist() == [2, 3]


def test_scaling_on_a_tpu_is_exact_over_its_range(rng):
    exponents = np.arange(-120, 121)
    for fraction in 0.5, 1 - 2.0**-40, np.round(rng.uniform(0.5, 1) * 2**44) / 2**44:
        values = np.ldexp(-fraction, exponents)
        assert_array_equal(as_on_a_tpu(exponent_of)(values), exponents)
        assert_array_equal(as_on_a_tpu(times_two_to)(values, -2 * exponents), values[::-1])
    assert as_on_a_tpu(exponent_of)(np.zeros(1)) == 0


def test_digits_are_dropped_on_a_tpu_as_elsewhere(rng):
    values = np.r_[
        0, np.inf, np.ldexp(rng.integers(-(2**40), 2**40, 200), rng.integers(-99, 9, 200))
    ]
    rounded = as_on_a_tpu(lambda a: with_fewer_digits(a, 34))(values)
    assert_array_equal(rounded, with_fewer_digits(jnp.asarray(values), 34))
    assert (rounded != values).any()


def assert_a_tpu_agrees(name):
    columns, call = CALLS[name]
    data = arguments(columns)
    if name == "planes":
        # An iterative solver's last digits depend on its problem, so rows are dealt as they come.
        data = *data, js.Holdout().divide(data[3], data[2] > 0).train[0]
    ours, theirs = (jax.tree.leaves(run(call)(*data)) for run in (as_on_a_tpu, jax.jit))
    for result, expected in zip(ours, theirs, strict=True):
        assert_allclose(result, expected, rtol=0, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize("name", ["isotonic", "default"])
@pytest.mark.slow
def test_float64_with_the_range_of_a_tpu_gives_the_same_fit(name):
    assert_a_tpu_agrees(name)


@pytest.mark.parametrize("name", ["convex", "additive", "density", "lattice", "blocks", "planes"])
@pytest.mark.slow
def test_every_solver_keeps_to_the_range_of_a_tpu(name):
    assert_a_tpu_agrees(name)


@pytest.mark.slow
def test_a_spline_from_a_tpu_predicts_on_a_cpu():
    def fit(x, y):
        return js.fit(x, y, js.Convex("convex"), L=0)

    curve = as_on_a_tpu(fit)(np.arange(4.0), np.array([3.0, 0, 3, 3]))
    assert_allclose(curve([0, 1, 2.5]), [3, 0.5, 2.75], rtol=0, atol=1e-12)


def test_data_beyond_the_range_of_a_tpu_raise_an_error_that_names_float32(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"y has 1 value that is too large.*row 2.*float32"):
        js.fit([0, 1, 2], [0, 1, 1e39], L=0)
    with pytest.raises(ValueError, match=r"L has 1 value.*float32"):
        js.fit([0, 1, 2], [0, 1, 2], L=1e39)
    with pytest.warns(RuntimeWarning, match="x is too small for float32"):
        read_data([0, 1e-50], [0, 1], None)


@pytest.mark.parametrize("ulps", [-2, 0, 2])
def test_bins_do_not_depend_on_how_a_quotient_is_rounded(ulps, precision):
    # With 6 values in 4 bins, the second and the fifth lie exactly on an edge. On the fine grid,
    # every sixth value lies midway between two of the steps at which close values are merged.
    step = 2.0 ** -(np.finfo(precision).nmant // 2)
    coarse, fine = np.arange(6.0), np.r_[np.arange(60.0), 6 / step]

    def cells(x, size, order):
        def compute(x):
            return Lattice.of(x[:, None], jnp.ones(len(x), bool), (size,), (order,)).cells

        return with_inexact_division(compute, ulps)(x.astype(precision)).tolist()

    assert cells(coarse, 4, 1) == [0, 1, 1, 2, 3, 3]
    assert cells(fine, 64, 2) == [*((np.arange(60) + 2) // 6), 11]


@pytest.mark.parametrize("ulps", [-2, 2])
def test_bins_are_exact_where_products_overflow(ulps, rng):
    count, distinct = rng.integers(2, 1025, 3000), rng.integers(2**22, 2**29, 3000)
    rank = rng.integers(1, count) * distinct // count + rng.integers(-1, 2, 3000)
    levels = with_inexact_division(_scaled_down, ulps)(*np.int32([rank, count, distinct]))
    assert_array_equal(levels, (2 * rank + 1) * count // (2 * distinct))
