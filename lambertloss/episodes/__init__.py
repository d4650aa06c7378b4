"""A prompt's turns, between the model and tools or an environment. Start at episode.py."""
