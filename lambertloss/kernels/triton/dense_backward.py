"""The exact gradient: a kernel writes the logits' gradient for a block of the logits, and BLAS does the rest."""

import torch
import triton
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Held
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.logit_gradient import add_product, write_gradient
from lambertloss.kernels.triton.projection import spans
from lambertloss.kernels.triton.tiles import counting_first, on_device, reordered, slab_of


def _float16_scale(head: Head, grad_stats: Tensor) -> Tensor:
    """A power of two that puts the logits' gradient at the top of float16's narrow range, whatever the loss scale."""
    # |q (log q + entropy)| < 16 for any vocabulary under 8 million.
    bound = (grad_stats[:2].abs().amax(0) + 16 * grad_stats[2].abs()) * head.inverse_temperature * head.logit_scale
    return torch.exp2((14 - bound.amax().log2().ceil()).clamp(-100, 100))


def _unscaled(sums: Tensor, scale: Tensor | None) -> Tensor:
    return sums if scale is None else sums.div_(scale)


def dense_backward(
    head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, *, held: Held | None, counting: int
) -> None:
    order = counting_first(head)[: triton.cdiv(max(counting, 1), 128) * 128]
    packed, out = reordered(head, order), grads.hidden
    # A 16-bit dH is no partial sum, so its memory is free until the end.
    lends_room = out is not None and out.itemsize == 2 and out.shape[1] == packed.hidden.shape[1]
    if out is not None and lends_room:
        packed = packed._replace(hidden=out[: len(order)].copy_(packed.hidden))
    with on_device(head.hidden):
        sums = _fill(packed, stats[:3, order], grad_stats[:3, order], grads, held)
    if out is not None and lends_room:
        out.zero_()
    if grads.hidden is not None and sums.hidden is not None:
        grads.hidden.index_add_(0, order, sums.hidden[:, : head.hidden.shape[1]].to(grads.hidden.dtype))
    if grads.token_sums is not None and sums.token_sums is not None:
        grads.token_sums.index_add_(0, order, sums.token_sums)


def _fill(head: Head, stats: Tensor, grad_stats: Tensor, grads: Gradients, held: Held | None) -> Gradients:
    """Of reordered tokens. It fills the rows' gradients, and returns the tokens' in float32."""
    (tokens, padded_size), (vocab, hidden_size), dtype = head.hidden.shape, head.weight.shape, head.hidden.dtype
    grad_stats = grad_stats.masked_fill_(head.targets < 0, 0)
    scale = _float16_scale(head, grad_stats) if dtype == torch.float16 else None
    stats, grad_stats = stats.T.contiguous(), (grad_stats if scale is None else grad_stats * scale).T.contiguous()

    # A float32 slab of dW and a block of the logits' gradient each fit the budget. Neither shrinks as tokens are
    # added, so launches and traffic grow in proportion to them.
    width = min(max(configs.SLAB_BYTES // (padded_size * 4) // 256, 1), 64, triton.cdiv(vocab, 256)) * 256
    chunks = triton.cdiv(tokens, max(configs.SLAB_BYTES // (width * dtype.itemsize) // 128, 1) * 128)
    chunk = triton.cdiv(tokens, chunks * 128) * 128
    buffer = head.hidden.new_empty((chunk, width))
    hidden_sums = None if grads.hidden is None else stats.new_zeros((tokens, padded_size))
    weight_sums = None if grads.weight is None else stats.new_empty((width, padded_size))
    token_sums = None if grads.token_sums is None else stats.new_zeros(tokens)

    for start in range(0, vocab, width):
        span = slice(start, min(start + width, vocab))
        slab, size = slab_of(head, span), span.stop - start
        for rows, part in spans(tokens, chunk, held):
            if part:
                tiles = slice(start // part.gaps.shape[2], None)
                part = Held(part.gaps[tiles], part.tops[tiles])
            grad = write_gradient(buffer, slab.some_tokens(rows), start, stats[rows], grad_stats[rows], part)
            if hidden_sums is not None:
                add_product(hidden_sums[rows], grad, slab.weight)
            if weight_sums is not None:
                add_product(weight_sums[:size], grad.T, head.hidden[rows], beta=int(rows.start > 0))
            if grads.bias is not None:
                grads.bias[span] += _unscaled(grad.sum(0, dtype=torch.float32), scale)
            if token_sums is not None:
                token_sums[rows] += _unscaled(grad.sum(1, dtype=torch.float32), scale)
        if grads.weight is not None and weight_sums is not None:
            grads.weight[span] = _unscaled(weight_sums[:size, :hidden_size], scale)
    return Gradients(None if hidden_sums is None else _unscaled(hidden_sums, scale), None, None, token_sums)
