"""Isotonic regression of `y + L x`: the nearest sequence whose slope in x is at least -L.

`projection` solves one L. A CPU pools adjacent violators on a stack (`pava`), in linear time. An
accelerator finds the greatest `convex_minorant` by merging hulls (`hull_tree`), in about log(n)**2
wide steps. A `density` uses the same two algorithms on other blocks. A short, unweighted sequence
takes a CPU less time by the `max_min` formula.

`path` gives held-out squared error at every real L, from the blocks of `path_start` and the algebra
of `path_merges`. A CPU takes the merges from a priority queue (`path_by_queue`), in n log n. An
accelerator finds all the `critical_values` by raising lower bounds, and then every merge at once
(`path_by_ranges`). A `stencil` reads the fit at the held-out rows.

`candidate_losses` scores any loss at J values of L, in time n J.
"""
