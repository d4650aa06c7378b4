"""Errors against float64: `python -m benchmarks.accuracy`."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import lambertloss as ll
from benchmarks.inputs import DEVICE, relative_error, synthetic_head
from benchmarks.support.smollm2 import sampled_head
from lambertloss.kernels import choose_backend
from lambertloss.kernels.ops import head_stats, survey
from lambertloss.logprobs import DEFAULT_EPS


def gradients(function: Callable[..., ll.TokenStats], hidden: Tensor, weight: Tensor, targets: Tensor) -> list[Tensor]:
    leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_()]
    upstream = torch.randn(len(targets), generator=torch.Generator().manual_seed(0)).to(DEVICE)
    return list(torch.autograd.grad((function(*leaves, targets).logprobs * upstream).sum(), leaves))


def mean_entries(hidden: Tensor, weight: Tensor, targets: Tensor, eps: float) -> float:
    ones, backend = torch.ones(len(targets), device=DEVICE), choose_backend("auto", DEVICE)
    head = (hidden, weight, None, targets, ones, 1.0, 0.0, backend)
    counts = head_stats(*head, targets[:1], survey(*head), round(1 / eps), False, False)[4]
    return counts.float().mean().item()


def gradient_errors() -> None:
    hidden, weight, targets = (tensor.to(DEVICE) for tensor in sampled_head())
    hidden, weight = hidden.bfloat16(), weight.bfloat16()
    confident = ll.token_logprobs(hidden, weight, targets).logprobs.exp() > 0.99
    flat = tuple(tensor.to(DEVICE) for tensor in synthetic_head(512, weight.shape[1], len(weight), 1, torch.bfloat16))
    cases = {
        "SmolLM2's samples": (hidden, weight, targets),
        "those with p > 0.99": (hidden[confident], weight, targets[confident]),
        "flat softmax": flat,
    }
    print("| tokens | method | entries a token | dH | dW |\n|---|---|---|---|---|")
    for name, head in cases.items():
        truth = gradients(ll.reference.token_logprobs, head[0].double(), head[1].double(), head[2])
        methods: dict[str, Callable[..., ll.TokenStats]] = {
            "eager": ll.reference.token_logprobs,
            "exact": ll.token_logprobs,
        }
        entries = dict.fromkeys(methods, float(len(weight)))
        for eps in (DEFAULT_EPS * 2, DEFAULT_EPS, DEFAULT_EPS / 2) if head[0] is hidden else (DEFAULT_EPS,):
            method = f"sampled, eps 1/{round(1 / eps)}"
            methods[method] = partial(ll.token_logprobs, gradient="sampled", eps=eps)
            entries[method] = mean_entries(head[0], head[1], head[2], eps)
        for method, function in methods.items():
            errors = " | ".join(f"{error:.2%}" for error in map(relative_error, gradients(function, *head), truth))
            print(f"| {name} ({len(head[2]):,}) | {method} | {entries[method]:,.0f} | {errors} |", flush=True)


def log_ratio_error() -> None:
    hidden, weight, targets = (tensor.to(DEVICE) for tensor in synthetic_head(4096, 1024, 151_936, 8, torch.bfloat16))
    wide, blocks = weight.double(), zip(hidden.split(512), targets.split(512), strict=True)
    old = torch.cat([-F.cross_entropy(rows.double() @ wide.T, ids, reduction="none") for rows, ids in blocks])
    out = ll.fused_regression_loss(hidden[None], weight, targets[None], old[None], old[:1], beta=1)
    print(f"A 4,096-token log-ratio at H=1024 is off by {out.log_ratio.abs().item():.1e} nats")


if __name__ == "__main__":
    torch.manual_seed(0)
    gradient_errors()
    log_ratio_error()
