"""Qwen3-8B's real architecture with random weights, trained on this machine, beside its memory plan."""
