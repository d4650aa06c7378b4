"""The trainer. Needs the `train` extra."""
