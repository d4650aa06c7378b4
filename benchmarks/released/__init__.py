"""Scripts that the manual no longer cites, and that a release offered."""
