"""bfloat16 products in float32, for processors without bfloat16 instructions, where torch's own are very slow."""

import contextlib
import platform
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

aten = torch.ops.aten
TILE = 1024  # so that no whole weight is ever held in float32
FEW_ROWS = 8  # up to here a layer's forward product is bound by memory, and torch's own is the faster
_ATTENTION = (
    aten._scaled_dot_product_flash_attention_for_cpu.default,
    aten._scaled_dot_product_flash_attention_for_cpu_backward.default,
)


def has_bfloat16_instructions() -> bool:
    if not (torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()):
        return False
    return platform.machine() != "x86_64" or torch.cpu._is_avx512_bf16_supported()  # plain AVX-512 emulates them


def _product(left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    result = left.new_empty(len(left), right.shape[1])
    for top in range(0, len(left), TILE):
        rows = slice(top, top + TILE)
        wide = left[rows].float()
        for first in range(0, right.shape[1], TILE):
            columns = slice(first, first + TILE)
            total = wide.new_zeros(result[rows, columns].shape)
            for start in range(0, len(right), TILE):
                total.addmm_(wide[:, start : start + TILE], right[start : start + TILE, columns].float())
            result[rows, columns] = total if bias is None else total + bias.expand_as(result)[rows, columns]
    return result


def _is_worth_widening(left: Tensor, right: Tensor) -> bool:
    return len(left) > FEW_ROWS or right.stride(0) != 1


def _attention(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Tensor, ...]:
    """For one head of the keys at a time. Every tensor here has its heads in the second dimension."""
    is_forward = operator is _ATTENTION[0]
    key_heads = args[1 if is_forward else 2].shape[1]
    parts = []
    for head in range(key_heads):

        def own(tensor: Tensor, head: int = head) -> Tensor:
            is_shared = tensor.dim() < 3 or tensor.shape[1] == 1  # a mask may be
            return (tensor if is_shared else tensor.chunk(key_heads, dim=1)[head]).float()

        results = operator(*tree_map_only(Tensor, own, args), **tree_map_only(Tensor, own, kwargs))
        parts.append((results[0].bfloat16(), results[1]) if is_forward else [part.bfloat16() for part in results])
    # In the kernel's own layout, with the heads after the tokens.
    joined = (torch.cat([part.transpose(1, 2) for part in same], dim=2) for same in zip(*parts, strict=True))
    return tuple(tensor.transpose(1, 2) for tensor in joined)


class Widening(TorchDispatchMode):
    """Inputs and results stay in bfloat16, so autograd keeps no more than it would have."""

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if types or not (args and isinstance(args[0], Tensor) and args[0].dtype == torch.bfloat16):
            return operator(*args, **kwargs)
        if operator is aten.mm.default and _is_worth_widening(*args):
            return _product(*args)
        if operator is aten.addmm.default and not kwargs and _is_worth_widening(args[1], args[2]):
            return _product(args[1], args[2], bias=args[0])
        if operator in _ATTENTION:
            return _attention(operator, args, kwargs)
        if operator.name() == "bitsandbytes::gemm_4bit":  # its own product is out of this mode's sight
            args, kwargs = tree_map_only(Tensor, lambda t: t.float() if t.is_floating_point() else t, (args, kwargs))
            return operator(*args, **kwargs).bfloat16()
        return operator(*args, **kwargs)


def widened_products(device: torch.device, dtype: torch.dtype) -> contextlib.AbstractContextManager[Any]:
    """It does nothing where bfloat16 is fast, or is not the compute dtype."""
    is_slow = device.type == "cpu" and dtype == torch.bfloat16 and not has_bfloat16_instructions()
    return Widening() if is_slow else contextlib.nullcontext()
