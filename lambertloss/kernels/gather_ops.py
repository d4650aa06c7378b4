"""Each token's products with a few rows of the head, as torch.library operators. Nothing is as large as [N, K, H]."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.kernels import load_backend, without_autocast
from lambertloss.kernels.interface import Terms
from lambertloss.kernels.ops import MAY_WAIT
from lambertloss.kernels.traits import TRAITS

PIECE = 256  # terms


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


def _by_row(rows: Tensor, tokens: Tensor, factors: Tensor, vocab: int) -> tuple[Tensor, Terms]:
    """Sorted, so that it repeats bit for bit. Padding sorts to the end, and is in no row's list."""
    rows, order = rows.sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(vocab + 1, dtype=torch.int32, device=rows.device))
    return rows, Terms(tokens[order], factors[order], starts[:-1], starts[1:])


def _shortened(rows: Tensor, terms: Terms, hidden: Tensor, backend: str) -> tuple[Terms, Tensor]:
    """The same sums, and their new source. Each whole piece of one row's list is summed first, and becomes one term.

    A GPU walks a list in one program, and a frequent word is in every token's support.
    """
    vocab, begins = len(terms.begins), torch.arange(len(rows) // PIECE, device=rows.device) * PIECE
    is_whole = (rows[begins] == rows[begins + PIECE - 1]) & (rows[begins] < vocab)
    source = hidden.new_empty((len(hidden) + len(begins), hidden.shape[1]), dtype=torch.float32)
    source[: len(hidden)] = hidden
    pieces = terms._replace(begins=begins, ends=begins + PIECE * is_whole)
    load_backend(backend).sum_rows(source[len(hidden) :], hidden, pieces)

    is_summed = F.pad(is_whole.repeat_interleave(PIECE), (0, len(rows) % PIECE))
    _, shorter = _by_row(
        rows=torch.cat([torch.where(is_summed, vocab, rows), torch.where(is_whole, rows[begins], vocab)]),
        tokens=torch.cat([terms.picks, (len(hidden) + begins // PIECE).int()]),
        factors=F.pad(terms.factors, (0, len(begins)), value=1),
        vocab=vocab,
    )
    return shorter, source


@torch.library.custom_op("lambertloss::picked_weight_gradient", mutates_args=(), tags=MAY_WAIT)
def _weight_gradient(weight: Tensor, hidden: Tensor, ids: Tensor, grad: Tensor, backend: str) -> Tensor:
    tokens = torch.arange(len(ids), dtype=torch.int32, device=ids.device).repeat_interleave(ids.shape[1])
    rows, terms = _by_row(_picks(ids, weight).flatten(), tokens, grad.flatten(), len(weight))
    if TRAITS[backend].is_for_gpus and len(ids) > 2 * PIECE and len(rows):
        terms, hidden = _shortened(rows, terms, hidden, backend)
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
