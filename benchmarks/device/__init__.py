"""Check and time jaxshape on whatever device JAX finds. Run `python -m benchmarks.device`.

Nearly all of the time is compilation, so each row has a process of its own. `timings` has the rows
of the accelerator table and a study, `checks` compares every estimator and loss with the CPU, and
`worker` sets up a process. If there is no accelerator, the CPU runs the accelerator's kernels.
"""
