"""Benchmarks and experiments. `python -m benchmarks` compares the head with its peers."""
