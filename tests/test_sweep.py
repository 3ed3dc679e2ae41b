"""Part of `benchmarks/sweep.py`, in float32: no fit is clearly worse than a constant or a line."""

import pytest

from benchmarks.sweep import DESIGNS, KINDS, LOSSES, Cell, measure


@pytest.mark.parametrize(
    "loss",
    [pytest.param(name, marks=() if name == "Squared" else pytest.mark.slow) for name in LOSSES],
)
@pytest.mark.parametrize("shape", ["default", pytest.param("increasing", marks=pytest.mark.slow)])
def test_fits_converge_and_are_never_clearly_worse_than_a_line(shape, loss, float32):
    """Each design meets one kind of y, which differs from loss to loss."""
    kinds, shift = list(KINDS), list(LOSSES).index(loss)
    for j, design in enumerate(DESIGNS):
        outcome = measure(Cell(shape, loss, "120", design, kinds[(j + shift) % len(kinds)]))
        assert outcome.unconverged == 0
        assert outcome.ratio < 1.1, outcome.cell
