"""The exact gradient: a kernel writes the logits' gradient for a block of the logits, and BLAS does the rest."""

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
    slab_of,
    slope,
    transform,
)


@triton.jit
def _store_tile(corner_ptr, tile, stride):
    tl.store(corner_ptr + (tl.arange(0, tile.shape[0])[:, None] * stride + tl.arange(0, tile.shape[1])[None, :]), tile)


@triton.jit(do_not_specialize=["tokens", "vocab", "vocab_start"])
def logit_gradient_kernel(
    hidden_ptr, weight_ptr, bias_ptr, targets_ptr, inverse_temperature_ptr, stats_ptr, grad_stats_ptr, grad_ptr,
    live_ptr, tokens, vocab, vocab_start, stride_wv, stride_gn, logit_scale, softcap,
    H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr, GROUP: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    block, tile = grouped_position(tl.cdiv(tokens, BLOCK_N), tl.cdiv(vocab, BLOCK_V), GROUP)
    if live_ptr is not None:  # noqa: SIM102, as the first is decided at compile time
        if vocab_start + tile * BLOCK_V >= tl.load(live_ptr):
            return
    rows = block * BLOCK_N + tl.arange(0, BLOCK_N)
    cols = tile * BLOCK_V + tl.arange(0, BLOCK_V)
    grad_ptr += tl.cast(block * BLOCK_N, tl.int64) * stride_gn + tile * BLOCK_V
    if tl.load(targets_ptr + block * BLOCK_N) < 0:  # the buffer still holds the last chunk's values
        _store_tile(grad_ptr, tl.zeros((BLOCK_N, BLOCK_V), tl.float32), stride_gn)
        return
    product = project(
        hidden_ptr, weight_ptr, block * BLOCK_N, tile * BLOCK_V, tokens, vocab, stride_wv,
        H, BLOCK_N, BLOCK_V, BLOCK_H, PRECISION, OFFSET,
    )  # fmt: skip

    safe_rows = tl.minimum(rows, tokens - 1)
    targets = tl.load(targets_ptr + rows, mask=rows < tokens, other=-1)
    inverse_temperature = tl.load(inverse_temperature_ptr + safe_rows)
    logits = transform(product, bias_ptr, cols[None, :], vocab, inverse_temperature[:, None], logit_scale, softcap)
    log_q = floored(logits - tl.load(stats_ptr + 3 * safe_rows + 1)[:, None])
    q = tl.where(log_q <= EXP_FLOOR, 0.0, tl.exp(log_q))
    # d logsumexp / d logit = q and d entropy / d logit = -q (log q + entropy)
    grad_entropy = tl.load(grad_stats_ptr + 3 * safe_rows + 2)
    constant = tl.load(grad_stats_ptr + 3 * safe_rows + 1) - grad_entropy * tl.load(stats_ptr + 3 * safe_rows + 2)
    grad = q * (constant[:, None] - grad_entropy[:, None] * log_q)
    grad = tl.where(
        cols[None, :] == (targets - vocab_start)[:, None], tl.load(grad_stats_ptr + 3 * safe_rows)[:, None], grad
    )
    grad *= slope(logits, inverse_temperature[:, None], logit_scale, softcap)
    _store_tile(grad_ptr, tl.where(targets[:, None] >= 0, grad, 0.0), stride_gn)


def _add_product(sums: Tensor, left: Tensor, right: Tensor, beta: int = 1) -> None:
    """sums = beta * sums + left @ right. Always into float32: into 16 bits, cuBLAS may round its partial sums."""
    if left.dtype == torch.float32 or left.device.type == "cpu":  # under the interpreter: CPUs have no out_dtype
        sums.addmm_(left.float(), right.float(), beta=beta)
    else:
        torch.addmm(sums, left, right, out_dtype=torch.float32, beta=beta, out=sums)


def _float16_scale(head: Head, grad_stats: Tensor) -> Tensor:
    """A power of two that puts the logits' gradient at the top of float16's narrow range, whatever the loss scale."""
    # |q (log q + entropy)| < 16 for any vocabulary under 8 million.
    bound = (grad_stats[:2].abs().amax(0) + 16 * grad_stats[2].abs()) * head.inverse_temperature * head.logit_scale
    return torch.exp2((14 - bound.amax().log2().ceil()).clamp(-100, 100))


def _unscaled(sums: Tensor, scale: Tensor | None) -> Tensor:
    return sums if scale is None else sums.div_(scale)


class LogitGradient:
    """The gradient by the products, for packed tokens, times `scale`."""

    def __init__(self, head: Head, stats: Tensor, grad_stats: Tensor) -> None:
        self.head, self.order = pack_rows(head)
        grad_stats = torch.where(self.head.targets >= 0, grad_stats[:3, self.order], 0)
        self.scale = _float16_scale(self.head, grad_stats) if head.hidden.dtype == torch.float16 else None
        self.stats = stats[:3].T[self.order].contiguous()
        self.grad_stats = (grad_stats if self.scale is None else grad_stats * self.scale).T.contiguous()

    def write(self, buffer: Tensor, slab: Head, start: int, rows: slice, live: Tensor | None = None) -> Tensor:
        """For some tokens, and the slab that begins at row `start`. Tiles from row `live` on are left out."""
        arguments = matmul_arguments("logit_gradient", slab, rows, start)
        tokens, size = arguments["tokens"], len(slab.weight)
        logit_gradient_kernel[(triton.cdiv(tokens, arguments["BLOCK_N"]) * triton.cdiv(size, arguments["BLOCK_V"]),)](
            stats_ptr=self.stats[rows],
            grad_stats_ptr=self.grad_stats[rows],
            grad_ptr=buffer,
            live_ptr=live,
            stride_gn=buffer.stride(0),
            **arguments,
        )
        return buffer[:tokens, :size]


def dense_backward(head: Head, stats: Tensor, grad_stats: Tensor, needs: Needs) -> Gradients:
    gradient = LogitGradient(head, stats, grad_stats)
    head, scale = gradient.head, gradient.scale
    tokens, padded_size = head.hidden.shape
    vocab, hidden_size = head.weight.shape
    dtype = head.hidden.dtype

    # A float32 slab of dW and a block of the logits' gradient each fit the budget. Neither shrinks as tokens are
    # added, so launches and traffic grow in proportion to them.
    width = min(max(configs.SLAB_BYTES // (padded_size * 4) // 256, 1), 64, triton.cdiv(vocab, 256)) * 256
    chunks = triton.cdiv(tokens, max(configs.SLAB_BYTES // (width * dtype.itemsize) // 128, 1) * 128)
    chunk = triton.cdiv(tokens, chunks * 128) * 128
    buffer = head.hidden.new_empty((chunk, width))
    hidden_sums = stats.new_zeros((tokens, padded_size)) if needs.hidden else None
    weight_sums = stats.new_empty((width, padded_size)) if needs.weight else None
    grad_weight = head.weight.new_empty(head.weight.shape) if needs.weight else None
    grad_bias = stats.new_zeros(vocab) if needs.bias else None

    for start in range(0, vocab, width):
        span = slice(start, min(start + width, vocab))
        slab, size = slab_of(head, span), span.stop - start
        for first in range(0, tokens, chunk):
            rows = slice(first, first + chunk)
            grad = gradient.write(buffer, slab, start, rows)
            if hidden_sums is not None:
                _add_product(hidden_sums[rows], grad, slab.weight)
            if weight_sums is not None:
                _add_product(weight_sums[:size], grad.T, head.hidden[rows], beta=int(first > 0))
            if grad_bias is not None:
                grad_bias[span] += grad.sum(0, dtype=torch.float32)
        if grad_weight is not None and weight_sums is not None:
            grad_weight[span] = _unscaled(weight_sums[:size, :hidden_size], scale)

    if grad_bias is not None:
        _unscaled(grad_bias, scale)
    if hidden_sums is None:
        return Gradients(None, grad_weight, grad_bias)
    # The packed copy of the hidden states is no longer needed, so the rounded sums take its place.
    rounded = head.hidden.copy_(_unscaled(hidden_sums, scale))[:, :hidden_size]
    del hidden_sums
    return Gradients(rounded.new_empty(rounded.shape).index_copy_(0, gradient.order, rounded), grad_weight, grad_bias)
