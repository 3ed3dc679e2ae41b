"""The penalised procedure: every term chooses its own penalty, by marginal likelihood.

A term brings a basis, a penalty and any constraints, through the interface `Penalised`. `_terms.py`
tunes and solves a sum of them for one least squares, and `_penalised.py` repeats that under the
true loss. Terms are solved in turn and never jointly, so time is linear in the columns and in a
factor's levels.
"""
