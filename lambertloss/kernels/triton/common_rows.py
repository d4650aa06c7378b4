"""The exact gradient of the common rows. Only the device knows how many they are, so every slab of the vocabulary is
launched, with the common rows first, and the programs past their end return at once."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.interface import Gradients, Head
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.dense_backward import LogitGradient
from lambertloss.kernels.triton.tiles import INTERPRETED, add_dot, precision_for, rounded

TILE = 256  # the common rows are made whole tiles, by adding others


@triton.jit(do_not_specialize=["count", "start"])
def copy_rows_kernel(
    weight_ptr, rows_ptr, live_ptr, out_ptr, count, start, width, stride_wv, stride_wh,
    H: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """out[i] = weight[rows[i]], with zeros after `count` rows and `width` columns."""
    if start + tl.program_id(0) * BLOCK_R >= tl.load(live_ptr):
        return
    places = tl.program_id(0) * BLOCK_R + tl.arange(0, BLOCK_R)[:, None]
    rows = tl.load(rows_ptr + places, mask=places < count, other=0)
    for first in range(0, H, BLOCK_H):
        cols = first + tl.arange(0, BLOCK_H)[None, :]
        source_ptrs = weight_ptr + rows * stride_wv + cols.to(tl.int64) * stride_wh
        values = tl.load(source_ptrs, mask=(places < count) & (cols < width), other=0.0)
        tl.store(out_ptr + places * H + cols, rounded(values, out_ptr.dtype.element_ty), mask=cols < H)


@triton.jit(do_not_specialize=["tokens", "count", "start"])
def common_product_kernel(
    grad_ptr, source_ptr, out_ptr, out_rows_ptr, live_ptr, scale_ptr, tokens, count, start, out_cols, stride_gn,
    H: tl.constexpr, BY_ROW: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr,
):  # fmt: skip
    """For a slab's grad[tokens, count]: out[out_rows] = grad.T @ source if `BY_ROW`, and else += grad @ source.

    The tile is BLOCK_N rows of `out` by BLOCK_V columns, and BLOCK_H deep.
    """
    live = tl.minimum(tl.load(live_ptr) - start, count)
    first = tl.program_id(0) // tl.cdiv(H, BLOCK_V) * BLOCK_N
    lines, depth = (live, tokens) if BY_ROW else (tokens, live)
    if (live <= 0) | (first >= lines):
        return
    rows, steps = tl.arange(0, BLOCK_N), tl.arange(0, BLOCK_H)
    cols = tl.program_id(0) % tl.cdiv(H, BLOCK_V) * BLOCK_V + tl.arange(0, BLOCK_V)
    if BY_ROW:
        grad_ptr += first
        grad_offsets, grad_step = rows[:, None] + steps[None, :] * stride_gn, BLOCK_H * stride_gn
    else:
        grad_ptr += first.to(tl.int64) * stride_gn
        grad_offsets, grad_step = rows[:, None] * stride_gn + steps[None, :], BLOCK_H
    source_offsets = steps[:, None] * H + cols[None, :]
    sums = tl.zeros((BLOCK_N, BLOCK_V), tl.float32)
    for done in range(0, depth, BLOCK_H):
        inside = (steps < depth - done)[:, None] & (cols < H)[None, :]
        source = tl.load(source_ptr + source_offsets, mask=inside, other=0.0)
        sums = add_dot(sums, tl.load(grad_ptr + grad_offsets), source, PRECISION)
        grad_ptr += grad_step
        source_ptr += BLOCK_H * H
    if scale_ptr is not None:
        sums /= tl.load(scale_ptr)
    wanted = first + rows < lines
    out_ptrs = out_ptr + tl.load(out_rows_ptr + first + rows, mask=wanted, other=0)[:, None] * out_cols + cols[None, :]
    inside = wanted[:, None] & (cols < out_cols)[None, :]
    if not BY_ROW:
        sums += tl.load(out_ptrs, mask=inside)
    tl.store(out_ptrs, sums, mask=inside)


class _Slab(NamedTuple):
    grad: Tensor  # of the logits, times `scale`, in whole tiles
    tokens: int
    rows: int
    start: int
    scale: Tensor | None


class CommonRows:
    def __init__(self, counts: Tensor) -> None:
        """`counts`: of the rows' sample."""
        self.order = torch.argsort((counts >= 0).to(torch.uint8), stable=True)
        self.live = ((counts < 0).sum(dtype=torch.int32) + TILE - 1) // TILE * TILE
        places = torch.arange(len(counts) + 1, dtype=torch.int32, device=counts.device)
        self.places = places.index_copy(0, self.order, places[:-1])  # of each row in the order, and V for V
        self.is_common = self.places[:-1] < self.live

    def fill(self, grads: Gradients, head: Head, stats: Tensor, grad_stats: Tensor) -> None:
        """Writes their rows of dW and of the bias's gradient, and adds their part to a float32 dH."""
        gradient = LogitGradient(head, stats, grad_stats)
        head = gradient.head
        head = head._replace(targets=torch.where(head.targets < 0, -1, self.places[head.targets]))
        (tokens, padded_size), vocab = head.hidden.shape, len(head.weight)
        padded_tokens = triton.cdiv(tokens, 128) * 128
        most_tiles = configs.SLAB_BYTES // (max(padded_tokens, padded_size) * head.hidden.itemsize) // TILE
        width = min(max(most_tiles, 1), triton.cdiv(vocab, TILE)) * TILE
        buffer = head.hidden.new_empty((padded_tokens, width))
        weight = head.hidden.new_empty((width, padded_size))
        bias = None if head.bias is None else head.bias[self.order]
        ones = head.hidden.new_ones((tokens, 16))

        for start in range(0, vocab, width):
            rows = self.order[start : start + width]
            self._copy(weight, head.weight, rows, start)
            slab = head._replace(weight=weight[: len(rows)], bias=None if bias is None else bias[start : start + width])
            gradient.write(buffer, slab, start, slice(None), live=self.live)
            part = _Slab(buffer, tokens, len(rows), start, gradient.scale)
            if grads.hidden is not None:
                self._multiply(grads.hidden, gradient.order, part, weight, by_row=False)
            if grads.weight is not None:
                self._multiply(grads.weight, rows, part, head.hidden, by_row=True)
            if grads.bias is not None:
                self._multiply(grads.bias[:, None], rows, part, ones, by_row=True)

    def _copy(self, out: Tensor, weight: Tensor, rows: Tensor, start: int) -> None:
        config = configs.COPY_ROWS | configs.COMPILER | ({"BLOCK_R": TILE} if INTERPRETED else {})
        config["BLOCK_H"] = min(config["BLOCK_H"], triton.next_power_of_2(out.shape[1]))
        copy_rows_kernel[(triton.cdiv(len(rows), config["BLOCK_R"]),)](
            weight_ptr=weight,
            rows_ptr=rows,
            live_ptr=self.live,
            out_ptr=out,
            count=len(rows),
            start=start,
            width=weight.shape[1],
            stride_wv=weight.stride(0),
            stride_wh=weight.stride(1),
            H=out.shape[1],
            **config,
        )

    def _multiply(self, out: Tensor, out_rows: Tensor, slab: _Slab, source: Tensor, by_row: bool) -> None:
        grad = slab.grad
        config = configs.matmul_config("logit_gradient", grad.device, grad.dtype, light=False)
        if out.shape[1] % config["BLOCK_V"]:  # masks need registers too
            config["BLOCK_V"] = 64
        blocks = triton.cdiv(len(out_rows), config["BLOCK_N"]) * triton.cdiv(source.shape[1], config["BLOCK_V"])
        common_product_kernel[(blocks,)](
            grad_ptr=grad,
            source_ptr=source,
            out_ptr=out,
            out_rows_ptr=out_rows,
            live_ptr=self.live,
            scale_ptr=slab.scale,
            tokens=slab.tokens,
            count=slab.rows,
            start=slab.start,
            out_cols=out.shape[1],
            stride_gn=grad.stride(0),
            H=source.shape[1],
            BY_ROW=by_row,
            PRECISION=precision_for(grad.dtype),
            **config,
        )
