"""A divergence between two heads, on the projection, the pickers and the sparse products of the logprobs."""
