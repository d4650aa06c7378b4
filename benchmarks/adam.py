"""Whether Adam moves a real head's rows alike under the exact and the sampled gradient: `python -m benchmarks.adam`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import lambertloss as ll
from benchmarks.inputs import DEVICE, REAL_HEADS

STEPS, TOKENS, LENGTH = 24, 2048, 256


def adam_steps(
    function: Callable[..., ll.TokenStats],
    batches: list[tuple[Tensor, Tensor, Tensor]],
    weight: Tensor,
    dtype: torch.dtype = torch.float32,
    **options: Any,
) -> Tensor:
    """The sum of Adam's steps over batches of hidden states, targets and upstream values, with the head held still."""
    weight, total = weight.detach().to(dtype).requires_grad_(), torch.zeros_like(weight, dtype=dtype)
    optimizer = torch.optim.Adam([total], lr=1, eps=1e-8)
    for hidden, targets, upstream in batches:
        logprobs = function(hidden.to(dtype), weight, targets, **options).logprobs
        (total.grad,) = torch.autograd.grad(logprobs, weight, upstream.to(logprobs.dtype))
        optimizer.step()
    return total


def compare_by_thirds(steps: Tensor, exact: Tensor, commonness: Tensor) -> list[tuple[float, float]]:
    """The cosine and the ratio of distances, from the rarest third of the rows to the commonest."""
    pairs = ((steps[rows].flatten().double(), exact[rows].flatten().double()) for rows in commonness.argsort().chunk(3))
    return [(torch.cosine_similarity(a, b, 0).item(), (a.norm() / b.norm()).item()) for a, b in pairs]


def main() -> None:
    print("| head | seed | logits | rarest third | middle | commonest |\n" + "|---" * 6 + "|")
    for name, read in REAL_HEADS.items():
        hidden, weight, targets = (tensor.to(DEVICE) for tensor in read(STEPS, TOKENS, LENGTH))
        commonness = (hidden[:, ::16].flatten(0, 1) @ weight.T).softmax(1).sum(0)
        for seed in range(2):
            torch.manual_seed(seed)
            upstream = torch.randn(STEPS, TOKENS // LENGTH, device=DEVICE).repeat_interleave(LENGTH, 1)
            batches = list(zip(hidden, targets, upstream, strict=True))
            exact = adam_steps(ll.token_logprobs, batches, weight)
            for logits in ("exact", "screened"):
                steps = adam_steps(ll.token_logprobs, batches, weight, gradient="sampled", logits=logits)
                cells = (f"{cosine:.3f}, {ratio:.2f}" for cosine, ratio in compare_by_thirds(steps, exact, commonness))
                print(f"| {name} | {seed} | {logits} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
