"""Warp instructions of a sampled step on 512 tokens of SmolLM2, on the emulated H100: `python -m benchmarks.h100`."""

import torch
from ptxsim.project import lambertloss_device

import lambertloss as ll
from benchmarks.support.smollm2 import sampled_head


def main() -> None:
    hidden, weight, targets = sampled_head()
    leaves = [hidden[:512].bfloat16().requires_grad_(), weight.bfloat16().requires_grad_()]
    for logits in ("exact", "screened"):
        torch.manual_seed(0)
        with lambertloss_device(90) as gpu:
            stats = ll.token_logprobs(
                leaves[0], leaves[1], targets[:512], gradient="sampled", logits=logits, backend="triton"
            )
            torch.autograd.grad(stats.logprobs, leaves, torch.randn(512))
        millions = {kernel: counters.instructions / 1e6 for kernel, counters in gpu.totals().items()}
        print(f"\n| {logits} logits | million instructions |\n|---|---|")
        for kernel, count in (millions | {"all": sum(millions.values())}).items():
            print(f"| {kernel} | {count:.1f} |", flush=True)


if __name__ == "__main__":
    main()
