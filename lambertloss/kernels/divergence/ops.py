"""The divergence as torch.library operators. An operator takes no tuples, so lists carry each head's parts."""

from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from lambertloss import kernels
from lambertloss.kernels import auto_rule
from lambertloss.kernels.divergence.backward_pass import BackwardPass
from lambertloss.kernels.divergence.forward_pass import ForwardPass, Kept, Outcome, blank_kept
from lambertloss.kernels.divergence.interface import Formula, Pair
from lambertloss.kernels.forward_pass import Method
from lambertloss.kernels.interface import Head, Needs, Sample, Samples
from lambertloss.kernels.ops import MAY_WAIT, asked_for, within_reach

_OF_PAIR = 11  # inputs, with which both operators begin


def pair_stats(pair: Pair, method: Method, seed: Tensor | None) -> Tensor:
    """`[2, N]`: the divergences and the student's entropies. The longer head is cut to the shorter."""
    student, teacher = pair.student, pair.teacher
    return _pair_stats(
        student.hidden,
        student.weight,
        None if student.bias is None else student.bias.contiguous(),
        teacher.hidden.detach(),
        teacher.weight.detach(),
        None if teacher.bias is None else teacher.bias.detach().contiguous(),
        student.targets >= 0,
        student.inverse_temperature.contiguous(),
        [student.logit_scale, student.softcap, teacher.logit_scale, teacher.softcap],
        *pair.formula,
        *method,
        seed,
    )[0]


def _pair_of(inputs: tuple[Any, ...]) -> Pair:
    """The cut is made inside the operators: outside, autograd would copy dW into a longer one."""
    (counts, inverse_temperature, transforms), formula = inputs[6:9], Formula(*inputs[9:_OF_PAIR])
    vocab = min(inputs[1].shape[0], inputs[4].shape[0])
    targets = torch.where(counts, vocab, -1)
    student = Head(inputs[0], inputs[1], inputs[2], targets, inverse_temperature, transforms[0], transforms[1])
    teacher = Head(inputs[3], inputs[4], inputs[5], targets, inverse_temperature, transforms[2], transforms[3])
    return Pair(student, teacher, formula).some_rows(slice(vocab))


def _flatten(kept: Kept) -> list[Tensor]:
    return [kept.order, kept.centres, kept.means, kept.formed, kept.held, *kept.samples.by_token, *kept.samples.by_row]


def _unflatten(tensors: list[Tensor]) -> Kept:
    order, centres, means, formed, held, *samples = tensors
    return Kept(order, centres, means, formed, held, Samples(Sample(*samples[:3]), Sample(*samples[3:])))


def _outcome_of(outcome_on_host: Tensor) -> Outcome:
    counting, is_sampled, is_formed, held = outcome_on_host.tolist()
    return Outcome(counting, bool(is_sampled), bool(is_formed), held)


@torch.library.custom_op("lambertloss::pair_stats", mutates_args=(), tags=MAY_WAIT)
def _pair_stats(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    teacher_hidden: Tensor,
    teacher_weight: Tensor,
    teacher_bias: Tensor | None,
    counts: Tensor,
    inverse_temperature: Tensor,
    transforms: list[float],
    kind: str,
    teacher_share: float,
    backend: str,
    logits: str,
    gradient: str,
    capacity: int,
    trains_head: bool,
    is_frozen: bool,
    hold_bytes: int,
    seed_on_host: Tensor | None,
) -> list[Tensor]:
    """The results; on the CPU, the `Outcome`; and the tensors of `Kept`."""
    if kernels.is_capturing(hidden.device):
        raise RuntimeError("a CUDA graph cannot record token_divergence, which counts its tokens; call it outside one")
    heads = (hidden, weight, bias, teacher_hidden, teacher_weight, teacher_bias)
    pair = _pair_of((*heads, counts, inverse_temperature, transforms, kind, teacher_share))
    method = Method(backend, logits, gradient, capacity, trains_head, is_frozen, hold_bytes)
    seed = 0 if seed_on_host is None else int(seed_on_host)
    forward = ForwardPass(pair, within_reach(method), blank_kept(pair, method), seed)
    with kernels.without_autocast(hidden.device):
        results, outcome = forward.run()
    auto_rule.forward_passes["screened" if forward.method.screens else "exact"] += 1
    return [results, torch.tensor(outcome, dtype=torch.int64, device="cpu"), *_flatten(forward.kept)]


@_pair_stats.register_fake
def _(*inputs: Any) -> list[Tensor]:
    kept = blank_kept(_pair_of(inputs), Method(*inputs[_OF_PAIR:-1]))
    outcome = torch.empty(len(Outcome._fields), dtype=torch.int64, device="cpu")
    return [kept.centres.new_empty((2, inputs[0].shape[0])), outcome, *_flatten(kept)]


@torch.library.custom_op("lambertloss::pair_gradients", mutates_args=(), tags=MAY_WAIT)
def _pair_gradients(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    teacher_hidden: Tensor,
    teacher_weight: Tensor,
    teacher_bias: Tensor | None,
    counts: Tensor,
    inverse_temperature: Tensor,
    transforms: list[float],
    kind: str,
    teacher_share: float,
    backend: str,
    outputs: list[Tensor],
    upstream: Tensor,
    needs: list[bool],
) -> list[Tensor]:
    """Those of the gradients by hidden, weight and bias that `needs` asks for, from `_pair_stats`'s later outputs."""
    outcome, kept = _outcome_of(outputs[0]), _unflatten([tensor.contiguous() for tensor in outputs[1:]])
    if not outcome.counting:
        return [tensor.new_zeros(tensor.shape) for tensor in asked_for((hidden, weight, bias), needs)]
    heads = (hidden, weight, bias, teacher_hidden, teacher_weight, teacher_bias)
    pair = _pair_of((*heads, counts, inverse_temperature, transforms, kind, teacher_share))
    auto_rule.backward_passes["sampled" if outcome.is_sampled else "exact"] += 1
    with kernels.without_autocast(hidden.device):
        grads = BackwardPass(pair, backend, kept, outcome, upstream).run(Needs(*needs), rows=len(weight))
    return [grad for grad in grads if grad is not None]


@_pair_gradients.register_fake
def _(*inputs: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in asked_for(inputs[:3], inputs[-1])]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    outcome_on_host, kept = output[1], _unflatten(output[2:])
    if not is_fake(outcome_on_host):  # outside a compiled graph, what `auto` did not use can go at once
        outcome, nothing = _outcome_of(outcome_on_host), kept.order.new_empty(0)
        kept = kept._replace(
            formed=kept.formed if outcome.is_formed else nothing,
            held=kept.held if outcome.held else nothing,
            samples=kept.samples if outcome.is_sampled else Samples(*[Sample(nothing, nothing, nothing)] * 2),
        )
    ctx.save_for_backward(*inputs[:8], outcome_on_host, *_flatten(kept))
    ctx.constants = inputs[8 : _OF_PAIR + 1]  # up to the back end
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)  # zeros for the samples would be as large as the samples


def _differentiate(ctx: Any, upstream: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    if upstream[0] is None:
        return tuple(None for _ in ctx.needs_input_grad)
    saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[: len(Needs._fields)])
    grads = iter(_pair_gradients(*saved[:8], *ctx.constants, list(saved[8:]), upstream[0], needs))
    wanted = [next(grads) if needed else None for needed in needs]
    return (*wanted, *(None for _ in ctx.needs_input_grad[len(needs) :]))


_pair_stats.register_autograd(_differentiate, setup_context=_save)
