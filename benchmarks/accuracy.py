"""Errors against float64: `python -m benchmarks.accuracy`."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import lambertloss as ll
from benchmarks.inputs import DEVICE, REAL_HEADS, relative_error, synthetic_head
from benchmarks.support.smollm2 import sampled_head
from lambertloss.head.logprobs import DEFAULT_EPS
from lambertloss.kernels import choose_backend
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Head

Function = Callable[..., ll.TokenStats]


def _eager(hidden: Tensor, weight: Tensor, targets: Tensor, temperature: float = 1) -> ll.TokenStats:
    """A bfloat16 matmul sums in float32 and rounds once. PyTorch's own is very slow on a CPU with no bfloat16."""
    logits = (hidden.float() @ weight.float().T).bfloat16()
    log_softmax = (logits.float() / temperature).log_softmax(1)
    logprobs = log_softmax.gather(1, targets[:, None]).squeeze(1)
    return ll.TokenStats(logprobs, -(log_softmax.exp() * log_softmax).sum(1))


METHODS: dict[str, Function] = {
    "eager": _eager,
    "exact": ll.token_logprobs,
    "sampled": partial(ll.token_logprobs, gradient="sampled"),
    "sampled, screened": partial(ll.token_logprobs, gradient="sampled", logits="screened"),
}


def gradients(
    function: Function, hidden: Tensor, weight: Tensor, targets: Tensor, of: str = "logprobs"
) -> list[Tensor]:
    leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_()]
    upstream = torch.randn(len(targets), generator=torch.Generator().manual_seed(0)).to(DEVICE)
    return list(torch.autograd.grad((getattr(function(*leaves, targets), of) * upstream).sum(), leaves))


def mean_entries(hidden: Tensor, weight: Tensor, targets: Tensor, eps: float) -> float:
    head = Head(hidden, weight, None, targets, torch.ones(len(targets), device=DEVICE), 1.0, 0.0)
    method = Method(choose_backend("auto", DEVICE), "exact", "sampled", capacity=round(1 / eps), trains_head=False)
    samples = blank_samples(hidden, weight, method)
    ForwardPass(head, method, samples, seed=0, floor=None).run()
    return samples.by_token.counts.float().mean().item()


def real_head(name: str, steps: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """In bfloat16, with 2,048 tokens of text a step."""
    hidden, weight, targets = (tensor.to(DEVICE) for tensor in REAL_HEADS[name](steps, 2048, 256))
    return hidden.flatten(0, 1).bfloat16(), weight.bfloat16(), targets.flatten()


def true_stats(hidden: Tensor, weight: Tensor, targets: Tensor, temperature: float = 1) -> Tensor:
    wide, blocks = weight.double(), zip(hidden.split(512), targets.split(512), strict=True)
    parts = (ll.reference.token_logprobs(rows.double(), wide, ids, temperature=temperature) for rows, ids in blocks)
    return torch.cat([torch.stack(part) for part in parts], 1)


def gradient_errors() -> None:
    hidden, weight, targets = (tensor.to(DEVICE) for tensor in sampled_head())
    hidden, weight = hidden.bfloat16(), weight.bfloat16()
    confident = ll.token_logprobs(hidden, weight, targets).logprobs.exp() > 0.99
    flat = tuple(tensor.to(DEVICE) for tensor in synthetic_head(512, weight.shape[1], len(weight), 1, torch.bfloat16))
    cases = {
        "SmolLM2's samples": (hidden, weight, targets),
        "those with p > 0.99": (hidden[confident], weight, targets[confident]),
        "GPT-2 on text": real_head("GPT-2"),
        "flat softmax": (flat[0], flat[1], flat[2]),
    }
    print("| tokens | gradient of | method | dH | dW |\n|---|---|---|---|---|")
    for name, head in cases.items():
        title = f"{name}: {len(head[2]):,}, with {mean_entries(*head, DEFAULT_EPS):,.0f} entries each"
        methods = METHODS.copy()
        for eps in (DEFAULT_EPS * 2, DEFAULT_EPS / 2) if head[0] is hidden else ():
            methods[f"sampled, eps 1/{round(1 / eps)}"] = partial(METHODS["sampled"], eps=eps)
        for of in ("logprobs", "entropy"):
            truth = gradients(ll.reference.token_logprobs, head[0].double(), head[1].double(), head[2], of)
            for method, function in methods.items():
                errors = map(relative_error, gradients(function, *head, of), truth)
                print(f"| {title} | {of} | {method} | {' | '.join(f'{error:.2%}' for error in errors)} |", flush=True)


def value_errors() -> None:
    """In nats: the root mean square, and the worst."""
    print("\n| head | temperature | method | logprob | worst | entropy | worst |\n" + "|---" * 7 + "|")
    for name in REAL_HEADS:
        head = real_head(name)
        for temperature in (1, 0.6, 0.3):
            truth, before = true_stats(*head, temperature), ll.logits_counts()["screened"]
            ll.token_logprobs(*head, temperature=temperature, logits="auto")
            choice = "which auto takes" if ll.logits_counts()["screened"] > before else "which auto declines"
            methods = {"eager": METHODS["eager"], f"screened, {choice}": METHODS["sampled, screened"]}
            for method, function in methods.items():
                errors = (torch.stack(function(*head, temperature=temperature)) - truth).abs()
                cells = " | ".join(f"{row.square().mean().sqrt():.1e} | {row.max():.1e}" for row in errors)
                print(f"| {name} | {temperature} | {method} | {cells} |", flush=True)


def log_ratio_error() -> None:
    """The root mean square over twelve sequences, each of whose logprobs are summed."""
    print("\n| head | method | error of a 4,096-token log-ratio |\n|---|---|---|")
    for name in REAL_HEADS:
        hidden, weight, targets = real_head(name, steps=24)
        sequences = [(rows, weight, ids) for rows, ids in zip(hidden.split(4096), targets.split(4096), strict=True)]
        truths = [true_stats(*sequence)[0] for sequence in sequences]
        for method in ("eager", "exact", "sampled, screened"):
            sums = [
                (METHODS[method](*each).logprobs - truth).sum() for each, truth in zip(sequences, truths, strict=True)
            ]
            print(f"| {name} | {method.split()[-1]} | {torch.stack(sums).square().mean().sqrt():.1e} |", flush=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    value_errors()
    log_ratio_error()
    gradient_errors()
