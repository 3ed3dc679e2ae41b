"""The estimators, and the checking of users' input. Public names are in `jaxshape`."""
