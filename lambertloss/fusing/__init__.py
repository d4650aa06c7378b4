"""What `fuse_head` does to a transformers model. Start at attach.py."""
