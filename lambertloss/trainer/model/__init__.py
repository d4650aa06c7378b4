"""The model that is trained: loading, sharding, adapters, attention and packing."""
