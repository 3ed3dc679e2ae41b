"""All that knows XLA's habits: a kernel for each device, native loops, stages and sharding."""
