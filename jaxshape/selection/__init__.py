"""Splits and selectors. They see losses, never a cone. Public names are in `jaxshape`."""
