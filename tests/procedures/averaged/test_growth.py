"""Counts that keep the default search's time in step with the number of columns."""

import jax
import numpy as np
import pytest

import jaxshape as js
from jaxshape.procedures._line import Line
from jaxshape.procedures.averaged import _search


def test_a_line_does_not_transpose_its_columns_for_each_response(rng):
    line = jax.jit(Line.of)(rng.random((30, 100)), np.ones(100))
    assert "transpose" not in str(jax.make_jaxpr(line.residual)(np.ones(100)))


@pytest.mark.slow
def test_columns_of_noise_do_not_prolong_the_search(monkeypatch, rng):
    visits, accepted = [], _search._accepted

    def counted(*arguments):
        jax.debug.callback(lambda column: visits.append(int(column)), arguments[-2])
        return accepted(*arguments)

    monkeypatch.setattr(_search, "_accepted", counted)
    # A size of its own, so that no other test meets this compiled code.
    x = rng.random((1000, 199))
    y = np.sin(5 * x[:, 0]) + rng.normal(0, 0.3, 1000)
    assert jax.jit(js.fit)(x, y).converged
    jax.effects_barrier()
    # Each of eight halves needs a round to find the curve, and another to find nothing more.
    assert 8 <= visits.count(0) <= 2 * 8
