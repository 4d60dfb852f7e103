"""Independent implementations, against which the tests and the benchmarks compare."""
