"""Each token's products with a few rows of the head, as torch.library operators. Nothing is as large as [N, K, H]."""

from typing import Any

import torch
from torch import Tensor

from lambertloss.kernels import load_backend, without_autocast
from lambertloss.kernels.interface import Terms
from lambertloss.kernels.ops import MAY_WAIT


def _picks(ids: Tensor, weight: Tensor) -> Tensor:
    return torch.where(ids < 0, len(weight), ids).int().contiguous()


@torch.library.custom_op("lambertloss::picked_products", mutates_args=(), tags=MAY_WAIT)
def picked_products(hidden: Tensor, weight: Tensor, ids: Tensor, backend: str) -> Tensor:
    """`[N, K]` in float32: `hidden[n] @ weight[ids[n, k]]`, and 0 where the id is negative."""
    if not (ids.numel() and len(weight)):
        return hidden.new_zeros(ids.shape, dtype=torch.float32)
    with without_autocast(hidden.device):
        return load_backend(backend).dot_rows(hidden, weight, _picks(ids, weight))


@picked_products.register_fake
def _(hidden: Tensor, weight: Tensor, ids: Tensor, backend: str) -> Tensor:
    return hidden.new_empty(ids.shape, dtype=torch.float32)


def _sums(like: Tensor, source: Tensor, terms: Terms, backend: str) -> Tensor:
    if not (len(like) and len(source)):
        return like.new_zeros(like.shape)
    out = like.new_empty(like.shape)
    with without_autocast(like.device):
        load_backend(backend).sum_rows(out, source, terms)
    return out


@torch.library.custom_op("lambertloss::picked_hidden_gradient", mutates_args=(), tags=MAY_WAIT)
def _hidden_gradient(hidden: Tensor, weight: Tensor, ids: Tensor, grad: Tensor, backend: str) -> Tensor:
    starts = torch.arange(len(ids) + 1, device=ids.device) * ids.shape[1]
    terms = Terms(_picks(ids, weight).flatten(), grad.contiguous().flatten(), starts[:-1], starts[1:])
    return _sums(hidden, weight, terms, backend)


@torch.library.custom_op("lambertloss::picked_weight_gradient", mutates_args=(), tags=MAY_WAIT)
def _weight_gradient(weight: Tensor, hidden: Tensor, ids: Tensor, grad: Tensor, backend: str) -> Tensor:
    """Sorted by row, so that it repeats bit for bit. Padding sorts to the end, and is in no row's list."""
    rows, order = _picks(ids, weight).flatten().sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(len(weight) + 1, dtype=torch.int32, device=ids.device))
    terms = Terms((order // ids.shape[1]).int(), grad.flatten()[order], starts[:-1], starts[1:])
    return _sums(weight, hidden, terms, backend)


for _operator in (_hidden_gradient, _weight_gradient):
    _operator.register_fake(lambda like, *_: like.new_empty(like.shape))


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, str], output: Tensor) -> None:
    hidden, weight, ids, ctx.backend = inputs
    ctx.save_for_backward(hidden, weight, ids)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    hidden, weight, ids = ctx.saved_tensors
    grad_hidden = _hidden_gradient(hidden, weight, ids, grad, ctx.backend) if ctx.needs_input_grad[0] else None
    grad_weight = _weight_gradient(weight, hidden, ids, grad, ctx.backend) if ctx.needs_input_grad[1] else None
    return grad_hidden, grad_weight, None, None


picked_products.register_autograd(_differentiate, setup_context=_save)
