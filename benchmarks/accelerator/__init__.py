"""What our work would cost on an H100, found with no GPU. Run `python -m benchmarks.accelerator`.

XLA's real GPU compiler builds each program (`compiler`), whose text lists the kernels (`hlo`) and
what each reads and writes (`traffic`). `benchmarks.loops` counts how often each loop runs, and
`cost` multiplies the two. `workloads` has the rows of the table.
"""
