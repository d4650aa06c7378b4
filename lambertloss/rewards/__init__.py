"""From a completion to its reward."""
