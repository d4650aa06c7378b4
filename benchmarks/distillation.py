"""`token_divergence` beside torch.compile, Liger and TRL: `python -m benchmarks.distillation`.

Each peer first tries its settings, and keeps the fastest. Then all take turns in one process.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import lambertloss as ll
from benchmarks.__main__ import CAPS, float32_is_faster
from benchmarks.adam import LENGTH, STEPS, TOKENS, adam_steps, compare_by_thirds
from benchmarks.in_turns import hold_to
from benchmarks.inputs import DEVICE, QWEN3_VOCAB, SPREADS, relative_error, synthetic_head
from benchmarks.measure import now
from benchmarks.support import gpt2
from lambertloss.memory import peak_memory, reset_peak_memory

Loss = Callable[..., Tensor]  # the sum of the tokens' divergences, from both heads
TRL_BETAS = {"reverse_kl": 1.0, "forward_kl": 0.0, "jsd": 0.5}
CHECKED_TOKENS = 256


def qwen3_pair(tokens: int) -> list[Tensor]:
    """Widths 1024 and 4096. The teacher's logits are the student's, plus noise with a deviation of 1.5."""
    hidden, weight, _ = synthetic_head(tokens, 1024, QWEN3_VOCAB, SPREADS["peaked"], torch.bfloat16)
    more_hidden, more_weight, _ = synthetic_head(tokens, 3072, QWEN3_VOCAB, 1.5, torch.bfloat16)
    return [hidden, weight, torch.cat([hidden / 2, more_hidden], 1), torch.cat([2 * weight, more_weight], 1)]


def gpt2_pair(tokens: int) -> list[Tensor]:
    heads = (gpt2.read_text_head(1, tokens, 256, name) for name in (gpt2.DISTILLED, gpt2.NAME))
    return [tensor.bfloat16() for (hidden,), weight, _ in heads for tensor in (hidden, weight)]


def near_pair(tokens: int) -> list[Tensor]:
    """distilgpt2, taught by itself with a little noise in its hidden states."""
    hidden, weight, *_ = gpt2_pair(tokens)
    noise = 0.005 * torch.randn(hidden.shape, generator=torch.Generator().manual_seed(0))
    return [hidden, weight, (hidden + noise).bfloat16(), weight]


PAIRS = {"qwen3": qwen3_pair, "gpt2": gpt2_pair, "near": near_pair}


def ours(kind: str, **options: Any) -> Loss:
    return lambda *heads: ll.token_divergence(*heads, kind=kind, **options).divergence.sum()


def eager(kind: str) -> Loss:
    def loss(hidden: Tensor, weight: Tensor, teacher_hidden: Tensor, teacher_weight: Tensor) -> Tensor:
        log_s, log_t = (
            (h @ w.T).float().log_softmax(1) for h, w in ((hidden, weight), (teacher_hidden, teacher_weight))
        )
        if kind == "jsd":
            log_m = torch.logaddexp(log_s, log_t) - math.log(2)
            return (log_s.exp() * (log_s - log_m) + log_t.exp() * (log_t - log_m)).sum() / 2
        return (log_s.exp() * (log_s - log_t) if kind == "reverse_kl" else log_t.exp() * (log_t - log_s)).sum()

    return loss


def liger(kind: str, **options: Any) -> Loss:
    from liger_kernel.chunked_loss import LigerFusedLinearJSDLoss

    loss = LigerFusedLinearJSDLoss(weight_hard_loss=0.0, weight_soft_loss=1.0, beta=TRL_BETAS[kind], **options)
    return lambda *heads: loss(*heads, heads[0].new_zeros(len(heads[0]), dtype=torch.int64)) * len(heads[0])


def trl(kind: str, rows: int) -> Loss:
    from trl.kernels import chunked_divergence

    def loss(hidden: Tensor, weight: Tensor, teacher_hidden: Tensor, teacher_weight: Tensor) -> Tensor:
        heads = (hidden, weight, None, teacher_hidden, teacher_weight, None)
        mock.patch.object(chunked_divergence, "VOCAB_CHUNK_SIZE", rows).start()  # its backward pass reads it too
        transforms = (1.0, 1.0, None, 1.0, None)  # the temperature, and each head's scale and softcap
        divergence, _ = chunked_divergence.ChunkedDivergenceFunction.apply(*heads, TRL_BETAS[kind], *transforms)
        return divergence.sum()

    return loss


PEERS: dict[str, list[Callable[[str], Loss]]] = {
    "torch.compile": [lambda kind: torch.compile(eager(kind), fullgraph=True)],
    "Liger": [partial(liger, chunk_size=256), partial(liger, chunk_size=1024)],
    "TRL": [partial(trl, rows=rows) for rows in ((1024, 4096) if DEVICE == "cpu" else (8192, 32_768))],
}
OURS: dict[str, dict[str, Any]] = {
    "both on auto": {"gradient": "auto", "logits": "auto"},
    "sampled": {"gradient": "sampled"},
    "exact": {},
    "exact, held": {"hold_mib": math.inf},
}


class Call(NamedTuple):
    seconds: float
    extra_mib: float  # beyond the inputs and the gradients
    grad_hidden: Tensor


def call(loss: Loss, heads: list[Tensor], *, frozen: bool, upcast: bool = False) -> Call:
    """The teacher is widened beforehand, since it never changes."""
    leaves = [heads[0].detach().requires_grad_(), heads[1].detach().requires_grad_(not frozen)]
    teacher = [tensor.float() if upcast else tensor for tensor in heads[2:]]
    before, start = reset_peak_memory(leaves[0].device), now()
    value = loss(*(leaf.float() if upcast else leaf for leaf in leaves), *teacher)
    forward_peak = peak_memory(value.device)
    grads = torch.autograd.grad(value, leaves[:1] if frozen else leaves)
    seconds, peak = now() - start, peak_memory(value.device) - sum(grad.nbytes for grad in grads)
    return Call(seconds, (max(forward_peak, peak) - before) / 2**20, grads[0][:CHECKED_TOKENS])


def race(heads: list[Tensor], options: argparse.Namespace, upcast: bool) -> None:
    kind, timed = options.kind, partial(call, heads=heads, frozen=options.frozen)
    contenders = {name: partial(timed, ours(kind, **OURS[name])) for name in options.ours}
    for name in options.peers:
        settings = [partial(timed, make(kind), upcast=upcast) for make in PEERS[name]]
        calls = 1 if name == "TRL" else 2  # the others compile in their first
        contenders[name] = min(settings, key=lambda setting: min(setting().seconds for _ in range(calls)))
    rounds = [{name: contender() for name, contender in contenders.items()} for _ in range(options.rounds)]

    few = [tensor.double() if number % 2 else tensor[:CHECKED_TOKENS].double() for number, tensor in enumerate(heads)]
    truth = call(lambda *all_: ll.reference.token_divergence(*all_, kind=kind)[0].sum(), few, frozen=True).grad_hidden
    print("| | seconds | times as fast as the fastest peer | extra MiB | error of dH |\n" + "|---" * 5 + "|")
    for name in contenders:
        own = [turn[name] for turn in rounds]
        ratios = sorted(min((t[p].seconds for p in options.peers), default=math.nan) / t[name].seconds for t in rounds)
        spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        seconds, memory = statistics.median(c.seconds for c in own), statistics.median(c.extra_mib for c in own)
        print(
            f"| {name} | {seconds:.2f} | {spread} | {memory:.0f} | {relative_error(own[-1].grad_hidden, truth):.2%} |"
        )


def errors(heads: list[Tensor]) -> None:
    """Against float64. "Eager" rounds the logits to bfloat16."""

    def run(function: Callable[..., Any], dtype: torch.dtype, **options: Any) -> list[Tensor]:
        leaves = [tensor.detach().to(dtype).requires_grad_() for tensor in heads[:2]]
        divergence, _ = function(*leaves, *(tensor.to(dtype) for tensor in heads[2:]), **options)
        return [divergence.detach(), *torch.autograd.grad(divergence.sum(), leaves)]

    print("| kind | its mean | mode | value, root mean square | dH | dW |\n" + "|---" * 6 + "|")
    for kind in TRL_BETAS:
        truth = run(ll.reference.token_divergence, torch.float64, kind=kind)
        modes = {name: partial(ll.token_divergence, **OURS[name]) for name in ("exact", "both on auto")}
        for name, function in (modes | {"eager": ll.reference.token_divergence}).items():
            value, *grads = run(function, torch.bfloat16, kind=kind)
            cells = [f"{(value - truth[0]).square().mean().sqrt():.1e}"]
            cells += [f"{relative_error(grad, true):.2%}" for grad, true in zip(grads, truth[1:], strict=True)]
            print(f"| {kind} | {truth[0].mean():.2g} | {name} | {' | '.join(cells)} |", flush=True)


def adam(kind: str) -> None:
    """As `benchmarks.adam`, for distilgpt2's head as gpt2 teaches it."""
    (hidden, weight, _), (teacher_hidden, teacher_weight, _) = (
        [tensor.to(DEVICE) for tensor in gpt2.read_text_head(STEPS, TOKENS, LENGTH, name)]
        for name in (gpt2.DISTILLED, gpt2.NAME)
    )

    def divergence(hidden: Tensor, weight: Tensor, teacher_hidden: Tensor, **options: Any) -> ll.TokenStats:
        return ll.TokenStats(*ll.token_divergence(hidden, weight, teacher_hidden, teacher_weight, kind=kind, **options))

    batches = [
        (own, theirs, own.new_full((TOKENS,), 1 / TOKENS)) for own, theirs in zip(hidden, teacher_hidden, strict=True)
    ]
    commonness = (hidden[:, ::16].flatten(0, 1) @ weight.T).softmax(1).sum(0)
    exact = adam_steps(divergence, batches, weight)
    print("| logits | rarest third | middle | commonest |\n" + "|---" * 4 + "|")
    for logits in ("exact", "screened"):
        steps = adam_steps(divergence, batches, weight, gradient="sampled", logits=logits)
        cells = (f"{cosine:.3f}, {ratio:.2f}" for cosine, ratio in compare_by_thirds(steps, exact, commonness))
        print(f"| {logits} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distillation", description=__doc__)
    parser.add_argument("pair", choices=PAIRS)
    parser.add_argument("--errors", action="store_true", help="measure errors and no times")
    parser.add_argument("--adam", action="store_true", help="compare Adam's steps under both gradients, for gpt2")
    parser.add_argument("--kind", choices=TRL_BETAS, default="reverse_kl")
    parser.add_argument("--tokens", type=int, default=2048)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--frozen", action="store_true", help="the student's weight gets no gradient")
    parser.add_argument("--ours", nargs="*", choices=OURS, default=list(OURS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--cap", choices=CAPS, help="hold both sides to these instructions")
    options = parser.parse_args()
    hold_to(options.cap, "benchmarks.distillation")
    if options.adam and options.pair != "gpt2":
        parser.error("--adam needs real text, so it takes the pair gpt2")
    if options.adam:
        adam(options.kind)
        return
    heads = [tensor.to(DEVICE) for tensor in PAIRS[options.pair](options.tokens)]
    if options.errors:
        errors(heads)
    else:
        race(heads, options, upcast=bool(options.cap) or float32_is_faster())


if __name__ == "__main__":
    main()
