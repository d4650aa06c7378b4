"""From hidden states and the head's weight to each token's values. Start at logprobs.py."""
