"""Curves that keep a `constraint` everywhere: rising, falling, convex, concave, unimodal, bounded.

`projection` is the exact least squares at the points. It reduces each mix of constraints to the
isotonic or the convex solver, and holds `bounds` by the method of multipliers.

The smooth fit is a `penalised_spline`, with 32 quadratic pieces and up to 8 jumps, whose
constraints are signs on its coefficients. A pass over the points reduces them to three rows for
each piece, and the rest is dense algebra of a fixed size. The penalty's weight comes from the
marginal likelihood, and `adaptation` finds the jumps, and where the curve may bend most.

The same code serves a CPU and an accelerator.
"""
