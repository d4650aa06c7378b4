"""Benchmarks and experiments. `python -m benchmarks` compares the head with its peers."""

from lambertloss.released import moves

moves.redirect(__name__)
