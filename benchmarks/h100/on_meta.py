"""The real host code at the real shape, on tensors with no data: its launches, torch's traffic, and its memory."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.jit import JITFunction

from benchmarks.h100.executed import Shape, stage_of
from lambertloss import kernels
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Head, Needs
from lambertloss.kernels.triton import configs
from lambertloss.tools.plan import _LiveBytes

IN_PART = ("index", "searchsorted", "scatter")  # these touch only some of their first operand


@dataclass
class Launches:
    count: int = 0
    operand_bytes: int = 0


@dataclass
class Call:
    launches: dict[str, Launches] = field(default_factory=lambda: defaultdict(Launches))
    count: int = 0  # of all launches, torch's too
    blas_flops: int = 0
    torch_bytes: int = 0
    extra_bytes: int = 0  # the peak beyond the inputs; in the backward pass, beyond the returned gradients too


def _bytes(*values: Any) -> int:
    tensors = (leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor))
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class _Operators(TorchDispatchMode):
    def __init__(self, call: Call) -> None:
        super().__init__()
        self.call = call

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator.name()
        if "addmm" in name:
            self.call.count += 1
            self.call.blas_flops += 2 * args[1].numel() * args[2].shape[1]
            return args[0]
        result = operator(*args, **kwargs or {})
        if operator.is_view or "empty" in name:
            return result
        self.call.count += 1
        if any(word in name for word in IN_PART):
            self.call.torch_bytes += 2 * _bytes(args[1:], () if operator._schema.is_mutable else result)
        else:
            self.call.torch_bytes += _bytes(() if "new_" in name else args, result)
        return result


def trace(shape: Shape, gradient: str, logits: str) -> Call:
    call = Call()

    def launch(kernel: Any, *arguments: Any, **keywords: Any) -> None:
        out = keywords.get("out_ptr")
        launches = call.launches[stage_of(kernel.__name__, by_row=out is not None and len(out) == shape.vocab)]
        launches.count += 1
        written = {"picks_ptr", "logs_ptr"} if "sampler" in kernel.__name__ else {"out_ptr", "products_ptr"}
        launches.operand_bytes += _bytes(arguments, [keywords[key] for key in keywords.keys() - written])
        call.count += 1

    with torch.device("meta"):
        hidden = torch.empty(shape.tokens, shape.hidden_size, dtype=torch.bfloat16)
        weight = torch.empty(shape.vocab, shape.hidden_size, dtype=torch.bfloat16)
        head = Head(hidden, weight, None, torch.empty(shape.tokens).long(), torch.empty(shape.tokens), 1.0, 0.0)
    method = Method("triton", logits, gradient, capacity=2048, trains_head=True)
    with (
        mock.patch.object(JITFunction, "run", launch),
        mock.patch.object(kernels, "is_asynchronous", lambda device: True),
        mock.patch.object(configs, "architecture", lambda device: "sm_90"),
        _LiveBytes([hidden, weight]) as memory,
        _Operators(call),
    ):
        samples = blank_samples(hidden, weight, method)
        stats = ForwardPass(head, method, samples, seed=head.targets[:1], floor=None).run()
        forward_peak, memory.peak = memory.peak, 0
        kept = samples if method.samples else None
        grads = kernels.load_backend("triton").backward(head, stats, stats, kept, Needs(True, True, False))
    call.extra_bytes = max(forward_peak, memory.peak - _bytes(grads))
    return call
