"""Speed and memory against peers. Run `python -m benchmarks` with nothing else running."""
