"""The back ends as torch.library operators, so that autograd, torch.compile and fake tensors can see them."""

import warnings
from typing import Any

import torch
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels import auto_rule, load_backend, without_autocast
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Head, Needs, Sample, Samples, blank_stats

# `auto` and the torch back end read the device's results and act on them, which a CUDA graph cannot replay.
MAY_WAIT = (torch.Tag.cudagraph_unsafe,)


def require(holds: Tensor, message: str, values: Tensor | None = None) -> None:
    """Raise unless all of `holds` is true. On a GPU this is a device-side assertion, so that the host never waits."""
    if kernels.is_asynchronous(holds.device):
        torch._assert_async(holds.all(), message)
    elif not holds.all():
        raise ValueError(message if values is None else f"{message}; got {values[~holds][0].item()}")


@torch.library.custom_op("lambertloss::checked", mutates_args=())
def checked(values: Tensor, holds: Tensor, message: str) -> Tensor:
    """A copy of `values`, after `require`. Using the copy keeps the check in a compiled graph."""
    require(holds, message, values if values.shape == holds.shape else None)
    return values.clone(memory_format=torch.contiguous_format)


@checked.register_fake
def _(values: Tensor, holds: Tensor, message: str) -> Tensor:
    return values.new_empty(values.shape)


@torch.library.custom_op("lambertloss::draw_seed", mutates_args=(), tags=(torch.Tag.nondeterministic_seeded,))
def draw_seed(like: Tensor) -> Tensor:
    """An operator of its own, because the compiler would swap a bare randint for another generator."""
    return torch.randint(2**62, (1,), device=like.device)


@draw_seed.register_fake
def _(like: Tensor) -> Tensor:
    return like.new_empty(1, dtype=torch.int64)


def head_stats(head: Head, method: Method, seed: Tensor | None = None, floor: Tensor | None = None) -> Tensor:
    """Differentiable `stats`. With no seed, a screen makes the same draws at every call."""
    head = head._replace(
        bias=None if head.bias is None else head.bias.contiguous(),
        targets=head.targets.contiguous(),
        inverse_temperature=head.inverse_temperature.contiguous(),
    )
    return _head_stats(*head, *method, seed, floor)[0]


# An operator takes no tuples, so this has the fields of a `Head` first, and then those of a `Method`.
@torch.library.custom_op("lambertloss::head_stats", mutates_args=(), tags=MAY_WAIT)
def _head_stats(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    inverse_temperature: Tensor,
    logit_scale: float,
    softcap: float,
    backend: str,
    logits: str,
    gradient: str,
    capacity: int,
    trains_head: bool,
    seed: Tensor | None,
    floor: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """`stats`; whether the gradient is to be sampled, on the CPU; and the fields of both samples."""
    head = Head(hidden, weight, bias, targets, inverse_temperature, logit_scale, softcap)
    if backend == "torch" and logits == "screened":
        warnings.warn("the torch back end has no 8-bit matmul, so its logits are exact and no faster", stacklevel=1)
        logits = "exact"
    method = Method(backend, logits, gradient, capacity, trains_head)
    samples = blank_samples(hidden, weight, method)
    if not (len(hidden) and len(weight)):
        return (blank_stats(hidden), torch.tensor(False, device="cpu"), *samples.by_token, *samples.by_row)
    forward = ForwardPass(head, method, samples, seed=targets.new_zeros(1) if seed is None else seed, floor=floor)
    with without_autocast(hidden.device):
        stats = forward.run()
    auto_rule.forward_passes["screened" if forward.method.screens else "exact"] += 1
    return (stats, torch.tensor(forward.method.samples, device="cpu"), *samples.by_token, *samples.by_row)


def _unflatten(inputs: tuple[Any, ...]) -> tuple[Head, Method]:
    of_head, of_method = len(Head._fields), len(Method._fields)
    return Head(*inputs[:of_head]), Method(*inputs[of_head : of_head + of_method])


@_head_stats.register_fake
def _(*inputs: Any) -> tuple[Tensor, ...]:
    head, method = _unflatten(inputs)
    samples = blank_samples(head.hidden, head.weight, method)
    sampled = torch.empty((), dtype=torch.bool, device="cpu")
    return (blank_stats(head.hidden), sampled, *samples.by_token, *samples.by_row)


def _asked_for(head: Head, needs: list[bool]) -> list[Tensor]:
    inputs = (head.hidden, head.weight, head.bias)
    return [tensor for tensor, needed in zip(inputs, needs, strict=True) if needed and tensor is not None]


@torch.library.custom_op("lambertloss::head_gradients", mutates_args=(), tags=MAY_WAIT)
def _head_gradients(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    inverse_temperature: Tensor,
    logit_scale: float,
    softcap: float,
    backend: str,
    outputs: list[Tensor],
    grad_stats: Tensor,
    needs: list[bool],
) -> list[Tensor]:
    """Those of the gradients by hidden, weight and bias that `needs` asks for, from `_head_stats`'s outputs."""
    head = Head(hidden, weight, bias, targets, inverse_temperature, logit_scale, softcap)
    if not (len(hidden) and len(weight)):
        return [tensor.new_zeros(tensor.shape) for tensor in _asked_for(head, needs)]
    stats, sampled_on_host, *fields = (tensor.contiguous() for tensor in outputs)
    samples = Samples(by_token=Sample(*fields[:3]), by_row=Sample(*fields[3:])) if sampled_on_host else None
    auto_rule.backward_passes["exact" if samples is None else "sampled"] += 1
    with without_autocast(hidden.device):
        grads = load_backend(backend).backward(head, stats, grad_stats.contiguous(), samples, Needs(*needs))
    return [grad for grad in grads if grad is not None]


@_head_gradients.register_fake
def _(*inputs: Any) -> list[Tensor]:
    head, needs = Head(*inputs[: len(Head._fields)]), inputs[-1]
    return [tensor.new_empty(tensor.shape) for tensor in _asked_for(head, needs)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    head, ctx.method = _unflatten(inputs)
    ctx.save_for_backward(head.hidden, head.weight, head.bias, head.targets, head.inverse_temperature, *output)
    ctx.logit_scale = head.logit_scale
    ctx.softcap = head.softcap
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)  # zeros for the samples would be as large as the samples


def _differentiate(ctx: Any, grad_stats: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    if grad_stats is None:
        return tuple(None for _ in ctx.needs_input_grad)
    hidden, weight, bias, targets, inverse_temperature, *outputs = ctx.saved_tensors
    head = Head(hidden, weight, bias, targets, inverse_temperature, ctx.logit_scale, ctx.softcap)
    needs = list(ctx.needs_input_grad[: len(Needs._fields)])
    grads = iter(_head_gradients(*head, ctx.method.backend, outputs, grad_stats, needs))
    wanted = [next(grads) if needed else None for needed in needs]
    return (*wanted, *(None for _ in ctx.needs_input_grad[len(needs) :]))


_head_stats.register_autograd(_differentiate, setup_context=_save)
