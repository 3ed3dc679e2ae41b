import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.compiled import compilations


def table(columns):
    rng = np.random.default_rng(columns)
    x = rng.random((50, columns)).round(2)
    return x, np.sin(4 * x).sum(axis=1) + rng.normal(0, 0.1, 50)


def test_tables_of_other_widths_compile_no_solver():
    js.fit(*table(2))
    with compilations() as programs:
        fits = [js.fit(*table(columns)) for columns in (3, 8)]
    assert [name for name in programs if "trimmed" not in name] == []
    assert [fit.L.shape for fit in fits] == [(3,), (8,)]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (3, {}),
        (1, {"shape": js.Additive()}),
        (9, {"shape": js.Additive(js.Convex())}),
    ],
)
@pytest.mark.slow
def test_idle_columns_change_no_part_of_the_fit(columns, options):
    x, y = table(columns)
    x[:, -1] = x[:, -1] if columns == 1 else 7  # A constant column is real, and is searched.
    eager, traced = js.fit(x, y, **options), jax.jit(lambda *a: js.fit(*a, **options))(x, y)
    assert jax.tree.map(np.shape, eager.selection.scores) == traced.selection.scores.shape
    assert_allclose(eager.components(x), traced.components(x), atol=1e-9)
    assert_allclose(eager.selection.loss, traced.selection.loss)
    assert_allclose(eager.L, traced.L, atol=1e-7)
