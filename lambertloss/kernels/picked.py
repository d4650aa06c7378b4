"""Each token's products with a few rows of the head, as torch.library operators. Nothing is as large as [N, K, H]."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.kernels import without_autocast

BLOCK_ELEMENTS = 1 << 22


def _gathered_rows(weight: Tensor, ids: Tensor) -> Iterator[tuple[slice, Tensor]]:
    step = max(1, BLOCK_ELEMENTS // max(1, ids.shape[1] * weight.shape[1]))
    for first in range(0, len(ids) if len(weight) else 0, step):
        some = ids[first : first + step]
        yield slice(first, first + step), weight[some.clamp(min=0)].float().masked_fill_(some[..., None] < 0, 0)


@torch.library.custom_op("lambertloss::picked_products", mutates_args=())
def picked_products(hidden: Tensor, weight: Tensor, ids: Tensor) -> Tensor:
    """`[N, K]` in float32: `hidden[n] @ weight[ids[n, k]]`, and 0 where the id is negative."""
    products = hidden.new_zeros(ids.shape, dtype=torch.float32)
    for tokens, rows in _gathered_rows(weight, ids):
        products[tokens] = rows.mul_(hidden[tokens, None]).sum(2)  # no matmul, which might round to TF32
    return products.masked_fill_(ids < 0, 0)


@picked_products.register_fake
def _(hidden: Tensor, weight: Tensor, ids: Tensor) -> Tensor:
    return hidden.new_empty(ids.shape, dtype=torch.float32)


@torch.library.custom_op("lambertloss::picked_hidden_gradient", mutates_args=())
def _hidden_gradient(hidden: Tensor, weight: Tensor, ids: Tensor, grad: Tensor) -> Tensor:
    out = hidden.new_zeros(hidden.shape)
    for tokens, rows in _gathered_rows(weight, ids):
        out[tokens] = rows.mul_(grad[tokens, :, None]).sum(1)
    return out


@torch.library.custom_op("lambertloss::picked_weight_gradient", mutates_args=())
def _weight_gradient(weight: Tensor, hidden: Tensor, ids: Tensor, grad: Tensor) -> Tensor:
    """Sorted, so that it repeats bit for bit, and a slice of columns at a time, so that no float32 copy is whole."""
    out, vocab = weight.new_zeros(weight.shape), len(weight)
    if not ids.numel():
        return out
    rows, order = torch.where(ids < 0, vocab, ids).flatten().sort(stable=True)
    offsets = torch.searchsorted(rows, torch.arange(vocab + 1, device=ids.device))
    tokens, factors, width = order // ids.shape[1], grad.flatten()[order], max(16, 2 * BLOCK_ELEMENTS // (vocab + 1))
    with without_autocast(hidden.device):
        for part, source in zip(out.split(width, 1), hidden.split(width, 1), strict=True):
            sums = F.embedding_bag(tokens, source.float().contiguous(), offsets, mode="sum", per_sample_weights=factors)
            part.copy_(sums[:vocab])
    return out


for _operator in (_hidden_gradient, _weight_gradient):
    _operator.register_fake(lambda like, *_: like.new_empty(like.shape))


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    hidden, weight, ids = ctx.saved_tensors
    grad = torch.where(ids < 0, 0, grad)
    return (
        _hidden_gradient(hidden, weight, ids, grad) if ctx.needs_input_grad[0] else None,
        _weight_gradient(weight, hidden, ids, grad) if ctx.needs_input_grad[1] else None,
        None,
    )


picked_products.register_autograd(_differentiate, setup_context=_save)
