"""A head whose rows are spread over ranks. Only per-token statistics and the hidden gradient cross them."""

import sys
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from lambertloss.kernels.interface import merge_parts
from lambertloss.kernels.ops import require

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def is_dtensor(value: object) -> bool:
    # Whoever holds a DTensor has imported its module; nobody else should pay for that import.
    if type(value) in (Tensor, torch.nn.Parameter, type(None)):
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def local_parts(
    hidden: Any, weight: Any, bias: Any, group: "ProcessGroup | None"
) -> tuple[Tensor, Tensor, Tensor | None, "ProcessGroup | None"]:
    """Plain tensors, and the group that shares the vocabulary, if there is one."""
    if is_dtensor(hidden):
        if not all(placement.is_replicate() for placement in hidden.placements):
            raise ValueError(f"hidden must be replicated; got {hidden.placements}. Redistribute it first.")
        hidden = hidden.to_local()
    if not is_dtensor(weight):
        return hidden, weight, bias, group
    if group is not None:
        raise ValueError("weight is a DTensor, which brings its own ranks; leave process_group out")
    if weight.device_mesh.ndim != 1 or not weight.placements[0].is_shard(0):
        raise ValueError(f"a DTensor weight must be Shard(0) on a one-dimensional mesh; got {weight.placements}")
    if bias is not None:
        if not is_dtensor(bias) or bias.placements != weight.placements:
            raise ValueError("bias must be a DTensor sharded like weight")
        bias = bias.to_local()
    return hidden, weight.to_local(), bias, weight.device_mesh.get_group()


def _gather(local: Tensor, group: "ProcessGroup") -> list[Tensor]:
    parts = [torch.empty_like(local) for _ in range(group.size())]
    dist.all_gather(parts, local.detach().contiguous(), group=group)
    return parts


def locate_shard(hidden: Tensor, weight: Tensor, targets: Tensor, group: "ProcessGroup") -> tuple[Tensor, Tensor]:
    """This rank's first vocabulary row and the size of the whole, as tensors, so that the host need not wait."""
    # An FSDP parameter looks just like a vocabulary shard, but its ranks hold different tokens.
    first_feature = torch.where(targets >= 0, hidden.detach()[:, 0].float(), 0).view(torch.int32)
    positions = torch.arange(1, len(targets) + 1, device=targets.device)
    fingerprint = ((targets + 2) * positions).sum() + first_feature.sum()
    sizes, fingerprints = torch.stack(_gather(torch.stack([fingerprint * 0 + len(weight), fingerprint]), group)).T
    require(
        fingerprints == fingerprint,
        "a sharded weight needs the same hidden and targets on every rank. "
        "Under FSDP, call the head as a module instead: see lambertloss.integrations.hf.fuse_head",
    )
    return sizes[: group.rank()].sum(), sizes.sum()


class _SumGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, group: "ProcessGroup") -> Tensor:
        ctx.group = group
        return hidden.view_as(hidden)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        total = grad.to(torch.float32, copy=True)
        dist.all_reduce(total, group=ctx.group)
        return total.to(grad.dtype), None


def sum_gradient(hidden: Tensor, group: "ProcessGroup") -> Tensor:
    """`hidden` itself, with a gradient that is summed over the shards."""
    return _SumGradient.apply(hidden, group)


def gather_parts(local: Tensor, group: "ProcessGroup") -> Tensor:
    """Along dimension 1. Every rank goes on to compute the same loss, so each differentiates only its own part."""
    parts = _gather(local, group)
    parts[group.rank()] = local
    return torch.stack(parts, 1)


def merge_stats(stats: Tensor, group: "ProcessGroup") -> Tensor:
    return merge_parts(gather_parts(stats, group))
