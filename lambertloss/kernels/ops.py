"""The back ends as torch.library operators, so that autograd, torch.compile and fake tensors can see them."""

from typing import Any

import torch
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels import choice, load_backend, sampling, without_autocast
from lambertloss.kernels.interface import Columns, Head, Needs, Sample, blank_outputs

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


def _head(hidden: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor, scale: Tensor, *rest: float) -> Head:
    bias = None if bias is None else bias.contiguous()
    return Head(hidden, weight, bias, targets.contiguous(), scale.contiguous(), *rest)


@torch.library.custom_op("lambertloss::survey", mutates_args=(), tags=MAY_WAIT)
def survey(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    inverse_temperature: Tensor,
    logit_scale: float,
    softcap: float,
    backend: str,
) -> Tensor:
    """See `sampling.survey`. It has no gradient."""
    if not (hidden.shape[0] and weight.shape[0]):
        return blank_outputs(hidden, 0)[0]
    head = _head(hidden, weight, bias, targets, inverse_temperature, logit_scale, softcap)
    with without_autocast(hidden.device):
        return sampling.survey(load_backend(backend), head)


@survey.register_fake
def _(hidden: Tensor, *_: Any) -> Tensor:
    return blank_outputs(hidden, 0)[0]


def _blank(hidden: Tensor, weight: Tensor, capacity: int, with_columns: bool) -> tuple[Tensor, Sample, Columns]:
    return blank_outputs(hidden, capacity, weight.shape[0] if with_columns else 0)


@torch.library.custom_op("lambertloss::head_stats", mutates_args=(), tags=MAY_WAIT)
def head_stats(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    inverse_temperature: Tensor,
    logit_scale: float,
    softcap: float,
    backend: str,
    seed: Tensor | None,
    surveyed: Tensor | None,
    capacity: int,
    with_columns: bool,
    auto: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """`stats`; whether the gradient is to be sampled, on the CPU; then the fields of the `Sample` and the `Columns`."""
    stats, sample, columns = _blank(hidden, weight, capacity, with_columns)
    sampled = False
    if hidden.shape[0] and weight.shape[0]:
        head = _head(hidden, weight, bias, targets, inverse_temperature, logit_scale, softcap)
        module, rule = load_backend(backend), choice.Rule(backend, head, sample, columns) if auto else None
        with without_autocast(hidden.device):
            if seed is not None and surveyed is not None and (rule is None or rule.may_hold(module, surveyed)):
                sampling.draw(module, head, stats, sample, columns, seed, surveyed)
                sampled = rule is None or rule.held()
            else:
                stats = sampling.exact_stats(module, head)
    return (stats, torch.tensor(sampled, device="cpu"), *sample, *columns)


@head_stats.register_fake
def _(hidden: Tensor, weight: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    stats, sample, columns = _blank(hidden, weight, *arguments[-3:-1])
    return (stats, torch.empty((), dtype=torch.bool, device="cpu"), *sample, *columns)


def _asked_for(needs: list[bool], hidden: Tensor, weight: Tensor, bias: Tensor | None) -> list[Tensor]:
    return [
        tensor for tensor, needed in zip((hidden, weight, bias), needs, strict=True) if needed and tensor is not None
    ]


@torch.library.custom_op("lambertloss::head_gradients", mutates_args=(), tags=MAY_WAIT)
def head_gradients(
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
    """Those of the gradients by hidden, weight and bias that `needs` asks for, from `head_stats`'s outputs."""
    if not (hidden.shape[0] and weight.shape[0]):
        return [tensor.new_zeros(tensor.shape) for tensor in _asked_for(needs, hidden, weight, bias)]
    head = _head(hidden, weight, bias, targets, inverse_temperature, logit_scale, softcap)
    stats, sampled, *fields = (tensor.contiguous() for tensor in outputs)
    sample, columns = (Sample(*fields[:4]), Columns(*fields[4:])) if sampled else blank_outputs(hidden, 0)[1:]
    choice.backward_passes["sampled" if sampled else "exact"] += 1
    with without_autocast(hidden.device):
        grads = load_backend(backend).backward(head, stats, grad_stats.contiguous(), sample, columns, Needs(*needs))
    return [grad for grad in grads if grad is not None]


@head_gradients.register_fake
def _(hidden: Tensor, weight: Tensor, bias: Tensor | None, *arguments: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in _asked_for(arguments[-1], hidden, weight, bias)]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:5], *output)
    ctx.settings = inputs[5:8]
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)  # zeros for the sample would be as large as the sample


def _differentiate(ctx: Any, grad_stats: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    if grad_stats is None:
        return (None,) * 13
    saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:3])
    grads = iter(head_gradients(*saved[:5], *ctx.settings, list(saved[5:]), grad_stats, needs))
    return (*(next(grads) if needed else None for needed in needs), *(None,) * 10)


head_stats.register_autograd(_differentiate, setup_context=_save)
