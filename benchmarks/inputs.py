"""The heads that are measured, and what float64 makes of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.support import gpt2, smollm2

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
QWEN3_VOCAB = 151_936
SPREADS = {"peaked": 8.0, "flat": 1.0}  # the logits' standard deviation
REAL_HEADS = {"SmolLM2": smollm2.read_text_head, "GPT-2": gpt2.read_text_head}
CHECKED_TOKENS, CHECKED_VOCAB = 256, 16_384  # errors are taken on these first rows of dH and dW


class Case(NamedTuple):
    suite: str
    logits: str  # a key of SPREADS or of REAL_HEADS
    tokens: int
    hidden_size: int
    dtype: str = "bfloat16"
    vocab: int = QWEN3_VOCAB


def relative_error(actual: Tensor, expected: Tensor) -> float:
    return ((actual.double() - expected).norm() / expected.norm()).item()


def synthetic_head(tokens: int, hidden_size: int, vocab: int, spread: float, dtype: torch.dtype) -> tuple[Tensor, ...]:
    generator = torch.Generator().manual_seed(0)
    hidden = torch.randn(tokens, hidden_size, generator=generator).to(dtype)
    weight = torch.empty(vocab, hidden_size).normal_(0, spread / hidden_size**0.5, generator=generator).to(dtype)
    return hidden, weight, torch.randint(vocab, (tokens,), generator=generator)


def make_inputs(case: Case) -> list[Tensor]:
    """Hidden states, weight, targets, and a different upstream gradient for each token."""
    dtype = getattr(torch, case.dtype)
    if case.logits in REAL_HEADS:
        (hidden,), weight, (targets,) = REAL_HEADS[case.logits](steps=1, tokens=case.tokens, length=256)
    else:
        hidden, weight, targets = synthetic_head(case.tokens, case.hidden_size, case.vocab, SPREADS[case.logits], dtype)
    upstream = torch.randn(len(targets), generator=torch.Generator().manual_seed(1))
    return [hidden.to(dtype), weight.to(dtype), targets, upstream]


def float64_truth(hidden: Tensor, weight: Tensor, targets: Tensor, upstream: Tensor) -> list[Tensor]:
    """All logprobs, and the checked rows of dH and dW."""
    weight = weight.to(DEVICE).double()
    logprobs, grad_hidden, grad_weight = [], [], torch.zeros_like(weight[:CHECKED_VOCAB])
    for block in zip(*(tensor.to(DEVICE).split(CHECKED_TOKENS) for tensor in (hidden, targets, upstream)), strict=True):
        rows, cells = block[0].double(), (torch.arange(len(block[1])), block[1])
        log_softmax = (rows @ weight.T).log_softmax(1)
        logprobs.append(log_softmax[cells])
        grad = log_softmax.exp_().neg_()
        grad[cells] += 1
        grad *= block[2][:, None]
        grad_weight.addmm_(grad[:, :CHECKED_VOCAB].T, rows)
        if len(logprobs) == 1:
            grad_hidden.append(grad @ weight)
    return [tensor.cpu() for tensor in (torch.cat(logprobs), grad_hidden[0], grad_weight)]
