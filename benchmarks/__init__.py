"""Run from the root of the checkout, as `python -m benchmarks.speed`."""
