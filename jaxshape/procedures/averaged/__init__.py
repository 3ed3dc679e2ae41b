"""The default search, which averages held-out choices over splits. `_search.py` has its steps."""
