"""How a fit is tuned. `_choose.py` picks one of these procedures for each call."""
