"""Benchmarks and experiments. `python -m benchmarks` compares the head with its peers."""

from lambertloss import moves

moves.redirect(__name__)
