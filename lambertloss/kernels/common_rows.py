"""The sampled gradient where the host may wait: exact for the common rows, and sparse products for the others."""

from collections.abc import Callable

import torch
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Needs, Samples

COPIED_ELEMENTS = 1 << 22  # of the common rows, at a time


def new_gradients(head: Head, needs: Needs, hidden_dtype: torch.dtype) -> Gradients:
    """For a back end to fill: dW in whole, and the others by adding to them."""
    return Gradients(
        hidden=head.hidden.new_zeros(head.hidden.shape, dtype=hidden_dtype) if needs.hidden else None,
        weight=head.weight.new_empty(head.weight.shape) if needs.weight else None,
        bias=head.weight.new_zeros(len(head.weight), dtype=torch.float32) if needs.bias else None,
    )


def sampled_gradients(
    head: Head,
    samples: Samples,
    needs: Needs,
    fill_dense: Callable[[Head, Gradients], None],
    fill_sparse: Callable[[Gradients], None],
) -> Gradients:
    grads = new_gradients(head, needs, torch.float32)
    fill_sparse(grads)
    common: Tensor = (samples.by_row.counts < 0).nonzero()[:, 0]
    for rows in common.split(max(1, COPIED_ELEMENTS // head.weight.shape[1])) if len(common) else ():
        shard = head.some_rows(rows)
        exact = new_gradients(shard, needs, torch.float32)
        fill_dense(shard, exact)
        if grads.hidden is not None and exact.hidden is not None:
            grads.hidden.add_(exact.hidden)
        for whole, part in ((grads.weight, exact.weight), (grads.bias, exact.bias)):
            if whole is not None and part is not None:
                whole.index_copy_(0, rows, part)
    return grads._replace(hidden=None if grads.hidden is None else grads.hidden.to(head.hidden.dtype))
