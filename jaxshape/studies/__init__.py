"""Worked studies that the `jaxshape` command runs."""
