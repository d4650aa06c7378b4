"""The head of a supervised step of the real model, beside fused cross-entropies: `python -m benchmarks.supervised`.

These peers get a mean loss, which lets them form the gradient in the forward pass, with three matmuls.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import lambertloss as ll
from benchmarks.contenders import CONTENDERS
from benchmarks.inputs import DEVICE
from benchmarks.measure import now
from benchmarks.support.smollm2 import model_folder, text_windows
from lambertloss.integrations.hf import fuse_head

SEQUENCES, LENGTH, TURNS = 8, 256, 3
Loss = Callable[[Tensor, Tensor, Tensor], Tensor]


def heads() -> dict[str, Loss]:
    from liger_kernel.transformers.functional import liger_fused_linear_cross_entropy

    def pytorch(size: int, *head: Tensor) -> Tensor:
        options = torch.nn.LinearCrossEntropyOptions(batch_chunk_size=size, chunking_method=None)
        return F.linear_cross_entropy(*head, options=options)

    def ours(mode: str, hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
        return -ll.token_logprobs(hidden, weight, targets, gradient=mode).logprobs.mean()

    liger = CONTENDERS["liger"]()  # Liger's mean-loss kernel is Triton alone; this one also runs on a CPU
    return {
        **{mode: functools.partial(ours, mode) for mode in ("auto", "exact")},
        **{f"PyTorch, chunks of {size}": functools.partial(pytorch, size) for size in (128, 512, 2048)},
        "Liger": liger_fused_linear_cross_entropy if DEVICE == "cuda" else lambda *head: -liger(*head).mean(),
    }


def best_seconds(losses: dict[str, Callable[[], Tensor]], turns: int) -> dict[str, float]:
    def seconds(loss: Callable[[], Tensor]) -> float:
        start = now()
        loss().backward()
        return now() - start

    rounds = [{name: seconds(loss) for name, loss in losses.items()} for _ in range(turns)]
    return {name: min(turn[name] for turn in rounds) for name in losses}


def main() -> None:
    dtype = torch.bfloat16 if DEVICE == "cuda" else torch.float32
    model = AutoModelForCausalLM.from_pretrained(model_folder(), dtype=dtype).to(DEVICE)
    ids = text_windows(AutoTokenizer.from_pretrained(model_folder()), LENGTH)[:SEQUENCES].to(DEVICE)
    with torch.no_grad():
        hidden = model.model(ids[:, :-1]).last_hidden_state.flatten(0, 1)
    head = (hidden.requires_grad_(), model.lm_head.weight, ids[:, 1:].flatten())
    times = best_seconds({name: functools.partial(loss, *head) for name, loss in heads().items()}, TURNS)

    def step(model: Any) -> Tensor:
        return model(input_ids=ids, labels=ids, use_cache=False).loss

    models = {
        "whole step, auto": fuse_head(copy.deepcopy(model), labels=True, gradient="auto", logits="auto"),
        "whole step, unfused": model,
    }
    times |= best_seconds({name: functools.partial(step, one) for name, one in models.items()}, 2)
    print("| | seconds |\n|---|---|", *(f"| {name} | {value:.2f} |" for name, value in times.items()), sep="\n")
    print(ll.gradient_counts())


if __name__ == "__main__":
    main()
