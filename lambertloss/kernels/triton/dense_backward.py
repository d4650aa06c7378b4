"""The exact gradient: a kernel writes the logits' gradient for a slab of the vocabulary, and BLAS does the rest."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head, Needs
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.tiles import (
    EXP_FLOOR,
    floored,
    grouped_position,
    matmul_arguments,
    pack_rows,
    project,
    slope,
    transform,
)


@triton.jit(do_not_specialize=["tokens", "vocab_start"])
def logit_gradient_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, stats_ptr, grad_stats_ptr, grad_ptr,
    tokens, vocab, vocab_start, stride_wv, stride_wh, stride_gn, logit_scale, softcap,
    H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    block, tile = grouped_position(tl.cdiv(tokens, BLOCK_N), tl.cdiv(vocab, BLOCK_V))
    if tl.load(targets_ptr + block * BLOCK_N) < 0:
        return
    rows = block * BLOCK_N + tl.arange(0, BLOCK_N)
    cols = tile * BLOCK_V + tl.arange(0, BLOCK_V)
    product = project(
        hidden_ptr, weight_ptr, block * BLOCK_N, tile * BLOCK_V, tokens, vocab, stride_wv, stride_wh,
        H, BLOCK_N, BLOCK_V, BLOCK_H, PRECISION, OFFSET,
    )  # fmt: skip

    safe_rows = tl.minimum(rows, tokens - 1)
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1)
    inverse_temperature = tl.load(inverse_temperature_ptr + safe_rows)
    logits = transform(product, bias_ptr, cols, vocab, inverse_temperature, logit_scale, softcap)
    log_q = floored(logits - tl.load(stats_ptr + tokens + safe_rows)[:, None])
    q = tl.where(log_q <= EXP_FLOOR, 0.0, tl.exp(log_q))
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy)
    grad_entropy = tl.load(grad_stats_ptr + 2 * tokens + safe_rows)
    constant = tl.load(grad_stats_ptr + tokens + safe_rows) - grad_entropy * tl.load(stats_ptr + 2 * tokens + safe_rows)
    grad = q * (constant[:, None] - grad_entropy[:, None] * log_q)
    grad = tl.where(
        cols[None, :] == (targets - vocab_start)[:, None], tl.load(grad_stats_ptr + safe_rows)[:, None], grad
    )
    grad *= slope(logits, inverse_temperature[:, None], logit_scale, softcap)
    grad_ptr += tl.cast(block * BLOCK_N, tl.int64) * stride_gn
    tl.store(grad_ptr + tl.arange(0, BLOCK_N)[:, None] * stride_gn + cols[None, :], grad, mask=targets[:, None] >= 0)


def _add_product(sums: Tensor, left: Tensor, right: Tensor, beta: int = 1) -> Tensor:
    """sums = beta * sums + left @ right, accumulated in float32 and rounded at most once."""
    if sums.dtype == left.dtype and sums.is_cuda:
        return sums.addmm_(left, right, beta=beta)
    if sums.is_cuda:
        return torch.addmm(sums, left, right, out_dtype=torch.float32, beta=beta, out=sums)
    product = left.float() @ right.float()  # under the interpreter: CPU matmuls have no out_dtype
    return sums.add_(product) if beta else sums.copy_(product)


def _float16_scale(head: Head, grad_stats: Tensor) -> Tensor:
    """A power of two that puts the logits' gradient at the top of float16's narrow range, whatever the loss scale."""
    # |q (log q + entropy)| < 16 for any vocabulary under 8 million.
    bound = (grad_stats[:2].abs().amax(0) + 16 * grad_stats[2].abs()) * head.inverse_temperature * head.logit_scale
    return torch.exp2((14 - bound.amax().log2().ceil()).clamp(-100, 100))


def dense_backward(head: Head, stats: Tensor, grad_stats: Tensor, needs: Needs) -> Gradients:
    head, order = pack_rows(head)
    (tokens, hidden_size), vocab, dtype = head.hidden.shape, head.weight.shape[0], head.hidden.dtype
    stats, grad_stats = (
        stats[:, order].contiguous(),
        torch.where(head.targets >= 0, grad_stats[:, order], 0).contiguous(),
    )
    scale = _float16_scale(head, grad_stats) if dtype == torch.float16 else None
    if scale is not None:
        grad_stats *= scale

    # The slab of the logits' gradient, and a float32 slab of dW, must each fit the budget.
    width = configs.SLAB_BYTES // max(tokens * dtype.itemsize, hidden_size * 8) // 256 * 256
    width = min(max(width, 256), 1 << 20, triton.cdiv(vocab, 256) * 256)
    buffer = head.hidden.new_zeros((tokens, width))  # rows that do not count stay 0
    hidden_sums = stats.new_zeros((tokens, hidden_size)) if needs.hidden else None
    grad_weight = head.weight.new_empty(head.weight.shape) if needs.weight else None
    grad_bias = stats.new_empty(vocab) if needs.bias else None

    for start in range(0, vocab, width):
        slab = slice(start, min(start + width, vocab))
        arguments = matmul_arguments(head, slice(None), slab)
        programs = triton.cdiv(tokens, arguments["BLOCK_N"]) * triton.cdiv(arguments["vocab"], arguments["BLOCK_V"])
        logit_gradient_kernel[(programs,)](
            stats_ptr=stats, grad_stats_ptr=grad_stats, grad_ptr=buffer, stride_gn=width, **arguments
        )
        grad = buffer[:, : arguments["vocab"]]
        if hidden_sums is not None:
            _add_product(hidden_sums, grad, head.weight[slab].to(dtype))
        if grad_weight is not None and scale is None and grad_weight.dtype == dtype:
            _add_product(grad_weight[slab], grad.T, head.hidden, beta=0)
        elif grad_weight is not None:
            sums = _add_product(stats.new_empty((grad.shape[1], hidden_size)), grad.T, head.hidden, beta=0)
            grad_weight[slab] = sums if scale is None else sums.div_(scale)
        if grad_bias is not None:
            grad_bias[slab] = grad.sum(0, dtype=torch.float32)

    if grad_bias is not None and scale is not None:
        grad_bias /= scale
    if hidden_sums is None:
        return Gradients(None, grad_weight, grad_bias)
    # The packed copy of the hidden states is no longer needed, so the rounded sums take its place.
    rounded = head.hidden.copy_(hidden_sums if scale is None else hidden_sums.div_(scale))
    del hidden_sums
    return Gradients(torch.empty_like(rounded).index_copy_(0, order, rounded), grad_weight, grad_bias)
