"""Speed and scale, measured beside other masters. Run with `python -m benchmarks`."""
