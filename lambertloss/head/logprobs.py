"""From hidden states to each token's logprob and entropy: the primitive under every objective."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.arguments import (
    FLOAT_DTYPES,
    INDEX_DTYPES,
    KERNEL_DTYPES,
    check_choice,
    check_not_negative,
    check_positive,
    check_tensor,
)
from lambertloss.head import vocab_parallel
from lambertloss.kernels import BACKENDS, choose_backend
from lambertloss.kernels.auto_rule import SMALLEST_VOCABULARY
from lambertloss.kernels.forward_pass import Method
from lambertloss.kernels.interface import Head
from lambertloss.kernels.ops import checked, draw_seed, head_stats
from lambertloss.kernels.traits import TRAITS

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

GRADIENTS = ("exact", "sampled", "auto")
LOGITS = ("exact", "screened", "auto")
DEFAULT_EPS = 2.0**-11
SMALLEST_EPS = 2.0**-14


class TokenStats(NamedTuple):
    logprobs: Tensor
    entropy: Tensor

    @property
    def aux_loss(self) -> Tensor | None:
        """A mixture of experts' load-balancing loss, where these come from a fused model that was asked for it."""
        return None


class Options(NamedTuple):
    """Those of `token_logprobs`."""

    mask: Tensor | None = None
    bias: Tensor | None = None
    logit_scale: float = 1.0
    softcap: float | None = None
    temperature: float | Tensor = 1.0
    ignore_index: int = -100
    gradient: str = "exact"
    eps: float = DEFAULT_EPS
    backend: str = "auto"
    process_group: "ProcessGroup | None" = None
    sum_hidden_gradient: bool = True
    logits: str = "exact"
    hold_mib: float = 0


class Call(NamedTuple):
    """Checked inputs, with the tokens in one dimension and this rank's part of the head."""

    hidden: Tensor
    weight: Tensor
    targets: Tensor  # in the whole vocabulary; -1 where a position does not count
    counts: Tensor  # shaped like the caller's targets
    inverse_temperature: Tensor
    first: int | Tensor  # the id of the weight's first row
    vocab: int | Tensor
    options: Options


def as_mask(mask: Tensor, like: Tensor) -> Tensor:
    check_tensor("mask", mask, shape=like.shape, meaning="one value a token", device=like.device)
    if mask.dtype == torch.bool:
        return mask
    message = "mask must be bool or hold only 0 and 1 (to weight tokens, multiply the logprobs)"
    return checked(mask.detach(), (mask == 0) | (mask == 1), message) != 0


def counting_positions(targets: Tensor, mask: Tensor | None, ignore_index: int) -> Tensor:
    counts = targets != ignore_index
    return counts if mask is None else counts & as_mask(mask, targets)


def check_head(hidden: Tensor, weight: Tensor, bias: Tensor | None, prefix: str = "") -> None:
    """`prefix`: of the three arguments' names."""
    check_tensor(f"{prefix}hidden", hidden, dtypes=KERNEL_DTYPES)
    check_tensor(f"{prefix}weight", weight, dtypes=KERNEL_DTYPES, device=hidden.device)
    if hidden.ndim < 1 or hidden.shape[-1] < 1:
        raise ValueError(f"{prefix}hidden must have shape [..., H] with H >= 1; got {tuple(hidden.shape)}")
    if weight.ndim != 2 or weight.shape[1] != hidden.shape[-1]:
        raise ValueError(
            f"{prefix}weight must have shape [V, {hidden.shape[-1]}] to match {prefix}hidden; got {tuple(weight.shape)}"
        )
    if bias is not None:
        shape, meaning = weight.shape[:1], f"one value a row of {prefix}weight"
        check_tensor(f"{prefix}bias", bias, dtypes=KERNEL_DTYPES, shape=shape, meaning=meaning, device=hidden.device)


def _inverse_temperature(temperature: float | Tensor, counts: Tensor) -> Tensor:
    if not isinstance(temperature, Tensor):
        return torch.ones_like(counts, dtype=torch.float32) / temperature
    shape = counts.shape if temperature.ndim else ()
    check_tensor(
        "temperature", temperature, dtypes=FLOAT_DTYPES, shape=shape, meaning="one value a token", device=counts.device
    )
    if temperature.requires_grad and torch.is_grad_enabled():
        raise ValueError("temperature gets no gradient; pass temperature.detach()")
    values = torch.where(counts, temperature.detach().float(), 1.0)
    return 1 / checked(values, (values > 0) & values.isfinite(), "temperature must be positive and finite")


def check_options(options: Options) -> None:
    """Those that need no tensor to judge them by."""
    check_choice("gradient", options.gradient, GRADIENTS)
    check_choice("logits", options.logits, LOGITS)
    check_choice("backend", options.backend, BACKENDS)
    check_positive("logit_scale", options.logit_scale)
    if options.softcap is not None:
        check_positive("softcap", options.softcap)
    if not isinstance(options.temperature, Tensor):
        check_positive("temperature", options.temperature)
    check_not_negative("hold_mib", options.hold_mib)
    check_positive("eps", options.eps)
    if not SMALLEST_EPS <= options.eps <= 1:
        raise ValueError(f"eps must lie between 2**-14 and 1 (below that, use gradient='exact'); got {options.eps}")


def prepare(hidden: Tensor, weight: Tensor, targets: Tensor, options: Options, name: str = "targets") -> Call:
    hidden, weight, bias, group = vocab_parallel.local_parts(hidden, weight, options.bias, options.process_group)
    check_head(hidden, weight, bias)
    meaning = "that of hidden without its last dimension"
    check_tensor(
        "targets", targets, dtypes=INDEX_DTYPES, shape=hidden.shape[:-1], meaning=meaning, device=hidden.device
    )
    check_options(options)
    backend = choose_backend(options.backend, str(hidden.device))
    if TRAITS[backend].is_for_gpus and torch.is_autocast_enabled(hidden.device.type):
        hidden = hidden.to(torch.get_autocast_dtype(hidden.device.type))  # for the tensor cores

    counts = counting_positions(targets, options.mask, options.ignore_index)
    inverse_temperature = _inverse_temperature(options.temperature, counts).reshape(-1)
    rows, ids = hidden.reshape(-1, hidden.shape[-1]), torch.where(counts, targets.long(), -1).reshape(-1)
    first, vocab = (0, weight.shape[0]) if group is None else vocab_parallel.locate_shard(rows, weight, ids, group)
    if group is not None and options.sum_hidden_gradient:
        rows = vocab_parallel.sum_gradient(rows, group)
    options = options._replace(bias=None if bias is None else bias.float(), backend=backend, process_group=group)
    ids = checked_ids(name, ids, counts.reshape(-1), vocab)
    return Call(rows, weight, ids, counts, inverse_temperature, first, vocab, options)


def checked_ids(name: str, ids: Tensor, counts: Tensor, vocab: int | Tensor) -> Tensor:
    message = f"{name} must lie in [0, V), with V the rows of weight, or be ignore_index or masked"
    return checked(ids, ~counts | ((ids >= 0) & (ids < vocab)), message)


def local_head(call: Call) -> Head:
    ids, size = call.targets - call.first, call.weight.shape[0]
    return Head(
        hidden=call.hidden,
        weight=call.weight,
        bias=call.options.bias,
        targets=torch.where(call.targets < 0, -1, torch.where((ids < 0) | (ids >= size), size, ids)),
        inverse_temperature=call.inverse_temperature,
        logit_scale=float(call.options.logit_scale),
        softcap=float(call.options.softcap or 0),
    )


def _over_ranks(call: Call, stats: Tensor) -> Tensor:
    group = call.options.process_group
    return stats if group is None else vocab_parallel.merge_stats(stats, group)


def _trains_head(call: Call) -> bool:
    return call.weight.requires_grad or (call.options.bias is not None and call.options.bias.requires_grad)


def may_sample(call: Call) -> bool:
    small = call.options.process_group is None and call.weight.shape[0] < SMALLEST_VOCABULARY
    wanted = call.options.gradient == "sampled" or (call.options.gradient == "auto" and not small)
    return wanted and (call.hidden.requires_grad or _trains_head(call)) and torch.is_grad_enabled()


def survey_stats(call: Call) -> Tensor:
    """`logit_stats` of the first 1,024 rows of the head, or of each of its shards, with no gradient."""
    bias = None if call.options.bias is None else call.options.bias[:1024]
    options = call.options._replace(bias=bias, logits="exact")
    with torch.no_grad():
        return logit_stats(call._replace(weight=call.weight[:1024], options=options))


def logit_stats(call: Call, surveyed: Tensor | None = None) -> Tensor:
    """`[3, N]`: the target's logit, and the logsumexp and entropy of the rest.

    `surveyed` are these stats for some rows of a larger head that this one is part of. They make its sample smaller.
    """
    return all_stats(call, surveyed)[:3]


def method_of(call: Call) -> Method:
    options, samples = call.options, may_sample(call)
    eps = options.eps if samples else DEFAULT_EPS
    if options.logits != "exact":
        eps = min(eps, DEFAULT_EPS)  # the same sample corrects the logprobs
    trains_head = torch.is_grad_enabled() and _trains_head(call)
    is_frozen = torch.is_grad_enabled() and call.hidden.requires_grad and not trains_head
    return Method(
        backend=options.backend,
        logits=options.logits,
        gradient=options.gradient if samples else "exact",
        capacity=math.ceil(1 / eps),
        trains_head=trains_head,
        is_frozen=is_frozen,
        hold_bytes=int(min(options.hold_mib, 2**40) * 2**20) if trains_head or is_frozen else 0,
    )


def all_stats(call: Call, surveyed: Tensor | None = None) -> Tensor:
    """`logit_stats`, and then the largest logit of the rest."""
    options, method = call.options, method_of(call)
    rank = 0 if options.process_group is None else options.process_group.rank()
    seed = draw_seed(call.targets) + rank if method.samples else None
    if method.samples and surveyed is None and options.process_group is not None:
        surveyed = survey_stats(call)  # a shard of rare rows is flat by itself, and would keep far too many
    floor = None if surveyed is None else surveyed[1].detach()
    return _over_ranks(call, head_stats(local_head(call), method, seed=seed, floor=floor))


def finish(call: Call, stats: Tensor) -> TokenStats:
    """The softmax as a choice between the target and the rest, then a choice within the rest."""
    target_logit, rest_logsumexp, rest_entropy = stats[:3].unbind()
    margin = target_logit - rest_logsumexp
    finite_margin = margin.clamp(-1e4, 1e4)  # keeps 0 * inf out of the entropy
    log_target, log_rest = F.logsigmoid(finite_margin), F.logsigmoid(-finite_margin)
    entropy = log_rest.exp() * (rest_entropy - log_rest) - log_target.exp() * log_target
    shaped = (values.view(call.counts.shape) for values in (F.logsigmoid(margin), entropy))
    return TokenStats(*(torch.where(call.counts, values, 0) for values in shaped))


def token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    *,
    mask: Tensor | None = None,
    bias: Tensor | None = None,
    logit_scale: float = 1.0,
    softcap: float | None = None,
    temperature: float | Tensor = 1.0,
    ignore_index: int = -100,
    gradient: str = "exact",
    logits: str = "exact",
    eps: float = DEFAULT_EPS,
    backend: str = "auto",
    process_group: "ProcessGroup | None" = None,
    sum_hidden_gradient: bool = True,
    hold_mib: float = 0,
) -> TokenStats:
    """Each target's logprob and each position's entropy, without the full logits.

    Args:
        hidden: `[..., H]`, float32, bfloat16 or float16, with any strides.
        weight: `[V, H]`; or this rank's rows of it, as a DTensor or with `process_group`.
        targets: `[...]`, the token that follows each position. Nothing is shifted here.
        mask: `[...]`, bool or 0/1. A position counts if its mask is set and its target is not `ignore_index`.
        bias, logit_scale, softcap, temperature: applied to the logits in this order. The temperature is a
            number or a tensor shaped like `targets`.
        gradient: "exact"; "sampled" for an unbiased estimate that needs no dense matmul; or "auto" for that estimate
            where it is accurate and faster.
        logits: "exact"; "screened" for every logit in 8 bits and those that matter again in full; or "auto" for that
            where it is accurate and faster.
        eps: the sampled gradient keeps at most `ceil(1 / eps)` entries a token beside the target.
        backend: "auto", "triton", "native" or "torch".
        process_group: the ranks that hold the rows of `weight`, in order, and all pass the same tokens.
        sum_hidden_gradient: over those ranks. Turn it off if your own backward pass does, as with sequence parallelism.
        hold_mib: memory in which an exact gradient may keep logits for the backward pass, which then saves a matmul.

    Returns:
        Float32 tensors shaped like `targets`, 0 where a position does not count, both differentiable.
    """
    options = Options(
        mask=mask,
        bias=bias,
        logit_scale=logit_scale,
        softcap=softcap,
        temperature=temperature,
        ignore_index=ignore_index,
        gradient=gradient,
        logits=logits,
        eps=eps,
        backend=backend,
        process_group=process_group,
        sum_hidden_gradient=sum_hidden_gradient,
        hold_mib=hold_mib,
    )
    call = prepare(hidden, weight, targets, options)
    return finish(call, logit_stats(call))
