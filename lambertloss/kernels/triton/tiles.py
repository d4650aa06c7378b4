"""The tile of logits that the forward and backward kernels both start from."""

import contextlib
import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels import interface
from lambertloss.kernels.interface import Head, Sample
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.alignment import aligned, is_aligned

LOWEST_LOGIT = tl.constexpr(interface.LOWEST_LOGIT)
EXP_FLOOR = tl.constexpr(interface.EXP_FLOOR)
LOG_UNIT = tl.constexpr(interface.LOG_UNIT)
LN_2 = tl.constexpr(math.log(2))
ROUNDER = tl.constexpr(12582912.0)  # adding 1.5 * 2^23 leaves the nearest integer in the low bits
BITS, ONE = tl.constexpr(22), tl.constexpr(1 << 22)  # chances are summed in fixed point, where a scan is exact
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


def on_device(tensor: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Triton launches on the current device, not on its arguments'."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else contextlib.nullcontext()


def counting_first(head: Head) -> Tensor:
    """An order of the tokens in which whole blocks of those that do not count leave the kernels at once."""
    return interface.false_first(head.targets < 0)


def reordered(head: Head, order: Tensor) -> Head:
    """With aligned hidden states, which are zero where they do not count, so that no NaN there reaches a product."""
    copy = head.some_tokens(order)
    hidden = copy.hidden.masked_fill_(copy.targets[:, None] < 0, 0).contiguous()
    return copy._replace(hidden=aligned(hidden, hidden.dtype), targets=copy.targets.int())


def is_ready(head: Head) -> bool:
    """Whether the matmul can read the weight as it lies, with wide and pipelined loads."""
    return head.weight.dtype == head.hidden.dtype and is_aligned(head.weight)


def slab_of(head: Head, vocab: slice) -> Head:
    """Some rows of the head, copied if they are not ready."""
    weight = aligned(head.weight[vocab], head.hidden.dtype)
    return head._replace(weight=weight, bias=None if head.bias is None else head.bias[vocab])


def tile_config(kernel: str, head: Head) -> configs.Config:
    return configs.matmul_config(kernel, head.hidden.device, head.hidden.dtype, head.bias is None and not head.softcap)


def precision_for(dtype: torch.dtype) -> str:
    """Three TF32 products give float32's precision on NVIDIA's tensor cores."""
    return "tf32x3" if dtype == torch.float32 and not torch.version.hip else "ieee"


def matmul_arguments(kernel: str, head: Head, rows: slice, vocab_start: int) -> dict[str, Any]:
    """What both matmul kernels take, for some packed rows and a slab."""
    hidden, weight = head.hidden[rows], head.weight
    return {
        "hidden_ptr": hidden,
        "weight_ptr": weight,
        "bias_ptr": head.bias,
        "targets_ptr": head.targets[rows],
        "inverse_temperature_ptr": head.inverse_temperature[rows],
        "tokens": hidden.shape[0],
        "vocab": weight.shape[0],
        "vocab_start": vocab_start,
        "stride_wv": weight.stride(0),
        "logit_scale": head.logit_scale,
        "softcap": head.softcap or None,
        "H": hidden.shape[1],
        "PRECISION": precision_for(hidden.dtype),
        "OFFSET": tl.int32 if 256 * (weight.stride(0) + 1) < 2**31 else tl.int64,
        "GROUP": configs.TOKEN_BLOCKS_PER_GROUP,
        **tile_config(kernel, head),
    }


@triton.jit
def grouped_position(token_blocks, vocab_blocks, GROUP: tl.constexpr):
    program = tl.program_id(0)
    first = program // (GROUP * vocab_blocks) * GROUP
    size = tl.minimum(token_blocks - first, GROUP)
    within = program % (GROUP * vocab_blocks)
    return first + within % size, within // size


@triton.jit
def add_dot(sums, left, right, PRECISION: tl.constexpr):
    if INTERPRETED and left.dtype != tl.int8:  # the interpreter's dot is wrong for bfloat16
        left, right = left.to(tl.float32), right.to(tl.float32)
    return tl.dot(left, right, sums, input_precision=PRECISION, out_dtype=sums.dtype)


@triton.jit
def project(
    hidden_ptr, weight_ptr, first_row, first_col, tokens, vocab, stride_wv, H: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr, BLOCK_H: tl.constexpr, PRECISION: tl.constexpr, OFFSET: tl.constexpr,
):  # fmt: skip
    """A tile of hidden @ weight.T, in float32 or int32. Rows and columns past the end repeat the last one."""
    # The tile's corner is a 64-bit scalar; offsets within it are 32-bit where they fit, which saves registers.
    hidden_ptr += tl.cast(first_row, tl.int64) * H
    weight_ptr += tl.cast(first_col, tl.int64) * stride_wv
    depth = tl.arange(0, BLOCK_H)
    hidden_offsets = tl.minimum(tl.arange(0, BLOCK_N), tokens - 1 - first_row)[:, None] * H + depth[None, :]
    cols = tl.minimum(tl.arange(0, BLOCK_V), vocab - 1 - first_col)
    weight_offsets = cols.to(OFFSET)[None, :] * stride_wv + depth[:, None]
    product = tl.zeros((BLOCK_N, BLOCK_V), tl.int32 if hidden_ptr.dtype.element_ty == tl.int8 else tl.float32)
    for start in range(0, H, BLOCK_H):
        if H % BLOCK_H == 0:
            hidden = tl.load(hidden_ptr + hidden_offsets)
            weight = tl.load(weight_ptr + weight_offsets)
        else:
            hidden = tl.load(hidden_ptr + hidden_offsets, mask=depth[None, :] < H - start, other=0)
            weight = tl.load(weight_ptr + weight_offsets, mask=depth[:, None] < H - start, other=0)
        product = add_dot(product, hidden, weight, PRECISION)
        hidden_ptr += BLOCK_H
        weight_ptr += BLOCK_H
    return product


@triton.jit
def tanh(x):
    # The series keeps the relative precision near 0 that a large softcap multiplies.
    square = x * x
    series = x + x * square * (-1 / 3 + square * (2 / 15 + square * (-17 / 315 + square * (62 / 2835))))
    return tl.where(square < 0.0625, series, 1 - 2 / (tl.exp(2 * x) + 1))


@triton.jit
def transform(product, bias_ptr, rows, vocab, inverse_temperature, logit_scale, softcap):
    """From products to logits. `rows`, of the head, and `inverse_temperature` broadcast to the products' shape."""
    if bias_ptr is not None:
        product += tl.load(bias_ptr + rows, mask=rows < vocab, other=0.0)
    if softcap is not None:
        logits = tanh(product * (logit_scale / softcap)) * (softcap * inverse_temperature)
    else:
        logits = product * (logit_scale * inverse_temperature)
    return logits


@triton.jit
def slope(logits, inverse_temperature, logit_scale, softcap):
    """d logit / d product."""
    result = logit_scale * inverse_temperature
    if softcap is not None:
        squashed = logits * (1 / (softcap * inverse_temperature))
        result = result * (1 - squashed * squashed)
    return result


@triton.jit
def floored(x):
    """Finite, so that exp(x) * x is never 0 * inf. A NaN stays."""
    return tl.maximum(x, EXP_FLOOR, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def nearest(x):
    """An int32 whose low 22 bits are those of the nearest integer."""
    return (x + ROUNDER).to(tl.int32, bitcast=True)


@triton.jit
def packed_logs(log_q, log_mass):
    """A sample's two int16, as one word. Both logarithms lie within 64 nats of 0."""
    return nearest(log_q * (1 / LOG_UNIT)) & 0xFFFF | nearest(log_mass * (1 / LOG_UNIT)) << 16


def logs_as_words(sample: Sample) -> Tensor:
    return sample.logs.view(torch.int32)


@triton.jit
def rounded(values, dtype: tl.constexpr):
    """To the nearest, as torch rounds."""
    if INTERPRETED and dtype == tl.bfloat16:  # the interpreter's cast truncates
        bits = values.to(tl.float32).to(tl.int32, bitcast=True)
        values = ((bits + 0x7FFF + (bits >> 16 & 1)) >> 16 << 16).to(tl.float32, bitcast=True)
    return values.to(dtype)
