"""A gradient from the two samples: the sparse products, the common rows exactly, and the offset that rows share."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lambertloss.kernels.interface import Backend, Gradients, Head, Needs, Samples, false_first, new_gradients

SURVEYED_ROWS = 63  # for that offset


class Source(NamedTuple):
    stats: Tensor
    grad_stats: Tensor
    samples: Samples
    common: int  # rows
    exact: Callable[[Tensor, Gradients], None]  # writes those rows' gradients, and adds to the tokens'
    true_sums: Callable[[], Tensor]  # of each token's factors, over all rows


def sampled_gradients(backend: Backend, head: Head, source: Source, needs: Needs, rows: int | None = None) -> Gradients:
    """`rows`: of dW and the bias's gradient, if they are to be longer than the head. The others are left alone."""
    stats = source.stats
    whole = new_gradients(head.weight, needs, None, rows)
    grads = whole.some_rows(slice(len(head.weight)))
    if needs.hidden:
        grads = grads._replace(hidden=stats.new_zeros(head.hidden.shape), token_sums=stats.new_zeros(len(head.hidden)))
    backend.sparse_backward(head, stats, source.grad_stats, grads, source.samples)
    if source.common:
        common = false_first(source.samples.by_row.counts >= 0)[: source.common]
        for some in common.split(max(1, backend.COPIED_ELEMENTS // head.weight.shape[1])):
            exact = new_gradients(head.weight, needs, grads.hidden, len(some))._replace(token_sums=grads.token_sums)
            source.exact(some, exact)
            for out, part in ((grads.weight, exact.weight), (grads.bias, exact.bias)):
                if out is not None and part is not None:
                    out.index_copy_(0, some, part)
    if grads.hidden is None or grads.token_sums is None:
        return whole
    if not head.softcap:  # under which the slopes differ, and the sums are not known
        _settle_shared_offset(head, grads.hidden, source.true_sums() - grads.token_sums)
    return whole._replace(hidden=grads.hidden.to(head.hidden.dtype))


def _settle_shared_offset(head: Head, grad_hidden: Tensor, missing: Tensor) -> None:
    """What all rows share enters dH by the sum of a token's factors, so it needs no sample."""
    surveyed = head.weight[:: -(-len(head.weight) // SURVEYED_ROWS)]
    offset = surveyed.float().nan_to_num(0, 0, 0).sort(0).values[len(surveyed) // 2]
    grad_hidden.addcmul_(missing.masked_fill_(head.targets < 0, 0)[:, None], offset)
