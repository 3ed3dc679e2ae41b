"""Scenarios, replication, sharding, checkpoints and results. Public names are in `jaxshape`."""
