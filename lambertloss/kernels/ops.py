"""The back ends as torch.library operators, so that autograd, torch.compile and fake tensors can see them."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from lambertloss import kernels
from lambertloss.kernels import auto_rule, without_autocast
from lambertloss.kernels.backward_pass import BackwardPass, Kept
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_held, blank_samples
from lambertloss.kernels.interface import Head, Held, Needs, Sample, Samples, blank_stats
from lambertloss.kernels.seeds import next_seed
from lambertloss.kernels.traits import TRAITS

# These operators read the device's results and act on them, which a CUDA graph cannot replay.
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


@torch.library.custom_op("lambertloss::draw_seed", mutates_args=(), tags=(torch.Tag.nondeterministic_seeded, *MAY_WAIT))
def draw_seed(like: Tensor) -> Tensor:
    """On the CPU. `like` only ties it to its place in a compiled graph."""
    return torch.tensor([next_seed()], device="cpu")


@draw_seed.register_fake
def _(like: Tensor) -> Tensor:
    return torch.empty(1, dtype=torch.int64, device="cpu")


def head_stats(head: Head, method: Method, seed: Tensor | None = None, floor: Tensor | None = None) -> Tensor:
    """Differentiable `stats`. With no seed, a screen makes the same draws at every call."""
    head = head._replace(
        bias=None if head.bias is None else head.bias.contiguous(),
        targets=head.targets.contiguous(),
        inverse_temperature=head.inverse_temperature.contiguous(),
    )
    return _head_stats(*head, *method, seed, floor)[0]


def _flatten_kept(kept: Kept, head: Head, method: Method) -> list[Tensor]:
    """With blanks for all else that it might have kept: a compiled graph fixes the shapes before `auto` chooses."""
    samples = kept.samples or blank_samples(head.hidden, head.weight, method)
    rest_gradient = kept.rest_gradient
    if rest_gradient is None:
        shape = head.hidden.shape if method.is_frozen and method.may_be_exact else (0,)
        rest_gradient = head.hidden.new_empty(shape, dtype=torch.float32)
    return [*samples.by_token, *samples.by_row, *(kept.held or blank_held(head, method)), rest_gradient]


_FIELD_OF_KEPT = (0, 0, 0, 0, 0, 0, 1, 1, 2)  # for each of those tensors


def _unflatten_kept(is_filled: list[bool], tensors: list[Tensor]) -> Kept:
    return Kept(
        samples=Samples(Sample(*tensors[:3]), Sample(*tensors[3:6])) if is_filled[0] else None,
        held=Held(*tensors[6:8]) if is_filled[1] else None,
        rest_gradient=tensors[8] if is_filled[2] else None,
    )


def within_reach(method: Method) -> Method:
    """Exact logits, for a back end that cannot screen. It keeps no more than the screen would have."""
    if TRAITS[method.backend].screens or method.logits != "screened":
        return method
    warnings.warn(
        f"the {method.backend} back end has no 8-bit matmul, so its logits are exact and no faster", stacklevel=1
    )
    return method._replace(logits="exact", is_frozen=False, hold_bytes=0)


def _run_forward(head: Head, method: Method, seed: int, floor: Tensor | None) -> tuple[Tensor, Kept]:
    if not (len(head.hidden) and len(head.weight)):
        return blank_stats(head.hidden), Kept()
    forward = ForwardPass(head, method, blank_samples(head.hidden, head.weight, method), seed=seed, floor=floor)
    with without_autocast(head.hidden.device):
        stats = forward.run()
    auto_rule.forward_passes["screened" if forward.method.screens else "exact"] += 1
    return stats, forward.kept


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
    is_frozen: bool,
    hold_bytes: int,
    seed_on_host: Tensor | None,
    floor: Tensor | None,
) -> list[Tensor]:
    """`stats`; on the CPU, which fields of `Kept` are filled; and the tensors of them all."""
    head = Head(hidden, weight, bias, targets, inverse_temperature, logit_scale, softcap)
    method = Method(backend, logits, gradient, capacity, trains_head, is_frozen, hold_bytes)
    seed = 0 if seed_on_host is None else int(seed_on_host)
    stats, kept = _run_forward(head, within_reach(method), seed, floor)
    is_filled = torch.tensor([field is not None for field in kept], device="cpu")
    return [stats, is_filled, *_flatten_kept(kept, head, method)]


def _unflatten(inputs: tuple[Any, ...]) -> tuple[Head, Method]:
    of_head, of_method = len(Head._fields), len(Method._fields)
    return Head(*inputs[:of_head]), Method(*inputs[of_head : of_head + of_method])


@_head_stats.register_fake
def _(*inputs: Any) -> list[Tensor]:
    head, method = _unflatten(inputs)
    is_filled = torch.empty(len(Kept._fields), dtype=torch.bool, device="cpu")
    return [blank_stats(head.hidden), is_filled, *_flatten_kept(Kept(), head, method)]


def asked_for(inputs: tuple[Tensor | None, ...], needs: list[bool]) -> list[Tensor]:
    """Of the hidden states, the weight and the bias."""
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
        return [tensor.new_zeros(tensor.shape) for tensor in asked_for((hidden, weight, bias), needs)]
    stats, filled_on_host, *tensors = (tensor.contiguous() for tensor in outputs)
    kept = _unflatten_kept(filled_on_host.tolist(), tensors)
    auto_rule.backward_passes["exact" if kept.samples is None else "sampled"] += 1
    with without_autocast(hidden.device):
        grads = BackwardPass(head, backend, stats, grad_stats.contiguous(), Needs(*needs)).run(kept)
    return [grad for grad in grads if grad is not None]


@_head_gradients.register_fake
def _(*inputs: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in asked_for(inputs[:3], inputs[-1])]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    head, ctx.method = _unflatten(inputs)
    stats, filled_on_host, *tensors = output
    if not is_fake(filled_on_host):  # outside a compiled graph, the blanks can go at once
        is_filled = [bool(flag_on_host) for flag_on_host in filled_on_host]
        tensors = [t if is_filled[field] else t.new_empty(0) for t, field in zip(tensors, _FIELD_OF_KEPT, strict=True)]
    inputs = (head.hidden, head.weight, head.bias, head.targets, head.inverse_temperature)
    ctx.save_for_backward(*inputs, stats, filled_on_host, *tensors)
    ctx.logit_scale = head.logit_scale
    ctx.softcap = head.softcap
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)  # zeros for the samples would be as large as the samples


def _differentiate(ctx: Any, upstream: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    if (grad_stats := upstream[0]) is None:
        return tuple(None for _ in ctx.needs_input_grad)
    hidden, weight, bias, targets, inverse_temperature, *outputs = ctx.saved_tensors
    head = Head(hidden, weight, bias, targets, inverse_temperature, ctx.logit_scale, ctx.softcap)
    needs = list(ctx.needs_input_grad[: len(Needs._fields)])
    grads = iter(_head_gradients(*head, ctx.method.backend, outputs, grad_stats, needs))
    wanted = [next(grads) if needed else None for needed in needs]
    return (*wanted, *(None for _ in ctx.needs_input_grad[len(needs) :]))


_head_stats.register_autograd(_differentiate, setup_context=_save)
