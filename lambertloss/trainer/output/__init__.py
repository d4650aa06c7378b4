"""A run's folder: its checkpoints, metrics and exported model."""
