"""Projection on the k-monotone cone, whose solutions are discrete splines of degree k - 1.

`projection` is the entry. The knots are found by Lawson and Hanson's `active_set` method, with many
changes a step, and each step is a least-squares fit on the knots so far. Polynomial `pieces` are
kept in a `newton_basis`, and combined by `givens` rotations, so no normal equations are formed.

On a CPU (`active_set_serial`) a refit takes log n for each knot, and a round of new knots one pass
over the rows. An accelerator (`active_set_parallel`) refits by `cyclic_reduction` in the
`hat_basis` for k = 2, and otherwise by `message_passing`. For k = 2 it takes about 2 log n steps.

Up to k = 2, a CPU scores many values of L in one `sweep`.
"""
