"""A call's arguments, read and checked on the host: columns, shapes, L, splits and keys."""
