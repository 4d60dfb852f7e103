"""Benchmarks. Each peer is measured in the same run, on one thread. `make bench` runs them all."""
