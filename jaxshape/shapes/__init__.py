"""A file for each cone with its h_L, behind one protocol. Public names are in `jaxshape`."""
