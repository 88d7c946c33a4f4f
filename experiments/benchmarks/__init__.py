"""The parts of the benchmark. Each module has a `main`."""
