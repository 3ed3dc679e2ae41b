"""Least-squares procedures under another loss, by way of working responses.

`_fisher_scoring.py` has the loop. `Penalised` runs it with a warm start, and `LocalScoring` runs it
around any other procedure.
"""
