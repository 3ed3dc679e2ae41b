"""How sure a fit is: intervals for the curve, and for a new response."""
