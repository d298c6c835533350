"""Long simulations and timings. `python -m benchmarks` runs them and rewrites docs/benchmarks/."""
