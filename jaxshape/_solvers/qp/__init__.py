"""Convex quadratic programs, for cones that have no pooling algorithm.

`interior_point` is Mehrotra's predictor and corrector. It takes some tens of Newton steps, on data
that `scaling` has brought to unit size. A lattice solves each step by `banded_cholesky`.
`supporting_planes` is convex regression in d dimensions, at n**3 / 3 operations a step. Of its n**2
constraints it holds only a `working_set`, which it exchanges as they are violated.
`least_norm` is a small active-set method, for the flattest plane and the nearest point of a hull.
"""
