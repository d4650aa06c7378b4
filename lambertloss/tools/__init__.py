"""What stands on the library and the trainer."""
