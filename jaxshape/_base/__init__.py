"""Numerical building blocks for every device: scans, sorts, sums, floats and units."""
