"""A call of a fused head: a request goes in, what the model did after its head is checked, and a result comes out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from lambertloss import kernels
from lambertloss.fusing import probe
from lambertloss.fusing.head_run import OWN_CALL, HeadRequest, HeadRun, UnsupportedModelError, head_of
from lambertloss.fusing.probe import Through, Transform
from lambertloss.fusing.settings import settings_of


class HeadResult(NamedTuple):
    scores: tuple[Tensor, ...]  # in the request's order
    transform: Transform  # that the model applied after its head
    setup: list[Any] | None  # under which the next call may be settled


def make_request(model: Any, targets: Tensor, options: dict[str, Any], kwargs: Any, **fields: Any) -> HeadRequest:
    """With what the model remembers of its last call. `kwargs` are this call's, and `fields` the request's others."""
    settings, temperature = settings_of(model), options.get("temperature")
    if getattr(model, "_is_fsdp_managed_module", False) and torch.is_tensor(temperature) and temperature.itemsize == 2:
        remedy = "pass a number, or set cast_forward_inputs=False in the MixedPrecisionPolicy"
        raise UnsupportedModelError(model, f"FSDP has rounded temperature to {temperature.dtype}; {remedy}")
    setup = None
    if kernels.is_asynchronous(targets.device):
        setup = probe.setup_of(model, head_of(model), kwargs | {"labels": kwargs.get("labels") is not None})
    is_settled = setup is not None and setup == settings.setup
    return HeadRequest(targets, options, transform=settings.transform, setup=setup, is_settled=is_settled, **fields)


@torch.compiler.disable  # or each new count would compile it again
def remember(model: Any, result: HeadResult) -> None:
    settings = settings_of(model)
    settings.transform = result.transform
    settings.setup = result.setup
    settings.trained_calls += result.scores[0].requires_grad


def confirm(run: HeadRun, holds: Tensor) -> bool:
    """In a settled call this is a device-side assertion, so that the host need not wait."""
    if not run.request.is_settled:
        return bool(holds)
    name = type(run.model).__name__
    torch._assert_async(holds, f"{name} changed its logits or its loss after the head: call fuse_head again first")
    return True


def _read(run: HeadRun, logits: Any, vocab: int, expected: Transform) -> Transform | None:
    if run.request.is_settled and probe.has_known_shape(logits, vocab) and confirm(run, probe.shows(logits, expected)):
        return expected
    return probe.read_transform(logits, vocab)


def observed_transform(run: HeadRun, logits: Any) -> Transform:
    """What the model made of the known logits. On a GPU this waits for the device, unless the call is settled."""
    if run.projection is None:
        raise run.refusal(f"its logits do not come from one F.linear in a call of its head; {OWN_CALL}")
    if isinstance(logits, FakeTensor):
        return run.request.transform
    vocab = run.projection.vocab
    if run.before_lora is not None and _read(run, run.before_lora, vocab, Transform()) != Transform():
        raise run.refusal("something changes the output of lm_head's base layer before LoRA is added to it")
    if (transform := _read(run, logits, vocab, run.request.transform)) is None:
        raise run.refusal(f"after its head, it or a hook changes them by more than a scale and a softcap; {OWN_CALL}")
    if not probe.depends_only_on(logits, run.projection.node):
        raise run.refusal(f"after its head, it or a hook detaches them or mixes in trained values; {OWN_CALL}")
    return transform


def _check_gradient(refusal: UnsupportedModelError, transform: Transform, grads: tuple[Tensor | None, ...]) -> None:
    """A hook on the known logits' node, which the known gradient reaches."""
    if (arrived := grads[0]) is None or isinstance(arrived, FakeTensor):
        return
    holds = probe.shows_in_gradient(arrived, transform)
    if kernels.is_asynchronous(holds.device):
        torch._assert_async(holds, str(refusal))
    elif not holds:
        raise refusal


def _run_head_again(run: HeadRun, request: HeadRequest) -> tuple[HeadRun, Tensor]:
    """As a module, so that FSDP gathers it."""
    assert run.arguments is not None
    again = HeadRun(run.model, dataclasses.replace(request, logits_type=Tensor), run.arguments)
    return again, again.run(again.outer_head, *run.arguments[0], **run.arguments[1])


@torch.compiler.disable
def conclude(run: HeadRun, logits: Any, other_targets: Tensor | None = None) -> HeadResult:
    """The result of a pass that ended in `logits`. `other_targets`: those that the model used, if not the request's."""
    request, transform = run.request, observed_transform(run, logits)
    assert run.projection is not None
    if run.projection.node is not None:
        refusal = run.refusal(f"after its head, it or a hook changes their gradient; {OWN_CALL}")
        run.projection.node.register_prehook(functools.partial(_check_gradient, refusal, transform))

    scores = run.projection.scores
    if transform != request.transform or other_targets is not None:  # the scores were made on a wrong forecast
        targets = request.targets if other_targets is None else other_targets
        again, head_output = _run_head_again(run, dataclasses.replace(request, transform=transform, targets=targets))
        assert again.projection is not None
        scores = Through.apply(again.projection.scores, head_output)

    # Cloned, because on a view an in-place op would drop FSDP's hook.
    columns = tuple(values.clone() for values in Through.apply(scores, logits))
    return HeadResult(columns, transform, setup=request.setup if other_targets is None else None)


def call_head(
    model: Any, request: HeadRequest, forward: Callable[..., Any], args: Any, kwargs: dict[str, Any]
) -> tuple[tuple[Tensor, ...], Tensor | None]:
    """The scores, and the model's auxiliary loss."""
    run = HeadRun(model, request)
    output = run.run(forward, *args, **{"use_cache": False, **kwargs, "return_dict": True})
    result = conclude(run, getattr(output, "logits", None))
    remember(model, result)
    aux_loss = getattr(output, "aux_loss", None)
    return result.scores, None if aux_loss is None else torch.as_tensor(aux_loss, device=result.scores[0].device)
