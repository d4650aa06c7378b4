"""The real host code at the real shape, on tensors with no data: its launches in order, and its memory."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lambertloss import kernels
from lambertloss.kernels.backward_pass import BackwardPass
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Head, Needs
from lambertloss.kernels.triton import configs, projection
from lambertloss.tools.plan.activations import LiveBytes

IN_PART = ("index", "searchsorted", "scatter")  # these touch only some of their first operand
WAIT = "wait"


class Shape(NamedTuple):
    tokens: int
    hidden_size: int
    vocab: int


class Mode(NamedTuple):
    gradient: str = "exact"
    logits: str = "exact"
    frozen: bool = False
    held: bool = False
    dtype: torch.dtype = torch.bfloat16
    weight_dtype: torch.dtype | None = None


class Launch(NamedTuple):
    name: str  # a Triton kernel's stage, or torch's operator
    bytes: int = 0  # of its operands
    flops: int = 0  # of a BLAS product
    is_triton: bool = False


@dataclass
class Call:
    events: list[Launch] = field(default_factory=list)  # with the host's waits
    extra_bytes: int = 0  # the peak beyond the inputs; in the backward pass, beyond the returned gradients too

    @property
    def launches(self) -> list[Launch]:
        return [event for event in self.events if event.name != WAIT]


def stage_of(kernel: str, by_row: bool) -> str:
    name = kernel.removesuffix("_kernel")
    return name + (", dW" if by_row else ", dH") if name == "sum_rows" else name


def _bytes(*values: Any) -> int:
    tensors = (leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor))
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class _Operators(TorchDispatchMode):
    def __init__(self, call: Call) -> None:
        super().__init__()
        self.events = call.events

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator.name()
        if "addmm" in name:
            self.events.append(Launch(name, _bytes(args[0], args[:3]), flops=2 * args[1].numel() * args[2].shape[1]))
            return args[0]
        result = operator(*args, **kwargs or {})
        if operator.is_view or "empty" in name or "_unsafe_view" in name:
            return result
        if any(word in name for word in IN_PART):
            moved = 2 * _bytes(args[1:], () if operator._schema.is_mutable else result)
        elif "new_" in name or "fill_" in name:  # which only write
            moved = _bytes(result)
        else:
            moved = _bytes(args[1:] if name == "aten::copy_" else args, result)
        self.events.append(Launch(name, moved))
        return result


def trace(shape: Shape, mode: Mode, common_rows: int) -> Call:
    call = Call()

    def launch(kernel: Any, *arguments: Any, **keywords: Any) -> None:
        out, name = keywords.get("out_ptr"), kernel.fn.__name__
        written = {"picks_ptr", "logs_ptr"} if "picker" in name else {"out_ptr", "products_ptr"}
        moved = _bytes(arguments, [keywords[key] for key in keywords.keys() - written])
        call.events.append(Launch(stage_of(name, out is not None and len(out) == shape.vocab), moved, is_triton=True))

    def read(*numbers: Tensor) -> list[int]:
        """No token is masked, and the entropy has no gradient."""
        torch.stack(numbers)
        call.events.append(Launch(WAIT))
        return [common_rows if mode.gradient == "sampled" else 0, 0][-len(numbers) :]

    with torch.device("meta"):
        hidden = torch.empty(shape.tokens, shape.hidden_size, dtype=mode.dtype)
        weight = torch.empty(shape.vocab, shape.hidden_size, dtype=mode.weight_dtype or mode.dtype)
        head = Head(hidden, weight, None, torch.empty(shape.tokens).long(), torch.empty(shape.tokens), 1.0, 0.0)
    method = Method("triton", mode.logits, mode.gradient, 2048, not mode.frozen, mode.frozen, mode.held << 60)
    with (
        mock.patch.object(type(projection.projection_kernel), "run", launch),
        mock.patch.object(kernels, "is_asynchronous", lambda device: True),
        mock.patch.object(kernels, "read", read),
        mock.patch.object(configs, "architecture", lambda device: "sm_90"),
        LiveBytes([hidden, weight]) as memory,
        _Operators(call),
    ):
        forward = ForwardPass(head, method, blank_samples(hidden, weight, method), seed=0, floor=None)
        stats, kept = forward.run(), forward.kept
        del forward
        forward_peak, memory.peak = memory.peak, 0
        grads = BackwardPass(head, "triton", stats, stats, Needs(True, not mode.frozen, False)).run(kept)
    call.extra_bytes = max(forward_peak, memory.peak - _bytes(grads))
    return call
