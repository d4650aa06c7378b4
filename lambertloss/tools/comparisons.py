"""Every back end against float64, on odd shapes and with every option."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lambertloss import reference
from lambertloss.kernels import BACKENDS, choose_backend, native
from lambertloss.losses import fused_regression_loss

VALUE_TOLERANCE = 5e-4  # in nats, at logits up to about 40; tensor cores cut their sums short rather than round
GRADIENT_TOLERANCE = {torch.float32: 5e-4, torch.float16: 2e-3, torch.bfloat16: 1e-2}  # relative L2
SAMPLING_NOISE = 0.03


class Case(NamedTuple):
    tokens: int  # of each of two sequences
    hidden_size: int
    vocab: int
    options: bool = False
    transposed: bool = False


# The last is large enough for several slabs, and for auto to sample on a CPU.
CASES = (Case(1, 3, 7), Case(14, 67, 2049, options=True), Case(33, 515, 257, transposed=True), Case(131, 128, 9001))
GPU_CASES = (Case(2200, 256, 40_001),)  # several chunks of tokens, and enough of them for auto to sample


class Comparison(NamedTuple):
    backend: str
    dtype: str
    gradient: str
    value_error: float
    gradient_error: float
    failure: str  # empty if it passed


def random_head(tokens: int, hidden_size: int, vocab: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """As peaked as a trained one."""
    hidden = torch.randn(tokens, hidden_size, device=device).to(dtype)
    weight = torch.empty(vocab, hidden_size, device=device, dtype=dtype).normal_(0, 8 / hidden_size**0.5)
    return [hidden, weight, torch.randint(vocab, (tokens,), device=device)]


def _errors(case: Case, dtype: torch.dtype, device: torch.device, **method: str) -> tuple[float, float]:
    torch.manual_seed(0)  # and drawn on the CPU, so that every device gets the same numbers
    head = random_head(2 * case.tokens, case.hidden_size, case.vocab, dtype, torch.device("cpu"))
    hidden, weight, targets = (part.to(device) for part in head)
    shape, options = (2, case.tokens), dict[str, Any]()
    leaves = [hidden.view(*shape, -1), weight.T.contiguous().T if case.transposed else weight]
    if case.options:
        options = {"logit_scale": 0.5, "softcap": 30.0, "temperature": torch.rand(shape).to(device) + 0.5}
        options["mask"] = torch.rand(shape).to(device) > 0.2
        leaves.append(torch.randn(case.vocab).to(device))
    old, advantages, *upstream = (torch.randn(size).to(device) for size in (shape, 2, shape, shape))

    def run(function: Any, inputs: list[Tensor], **method: str) -> tuple[list[Tensor], tuple[Tensor, ...]]:
        inputs = [leaf.detach().requires_grad_() for leaf in inputs]
        bias = inputs[2] if case.options else None
        out = function(*inputs[:2], targets.view(shape), old, advantages, beta=1e-3, bias=bias, **options, **method)
        total = out.loss + (out.logprobs * upstream[0] + out.entropy * upstream[1]).sum()
        return [out.logprobs, out.entropy, out.log_ratio / case.tokens], torch.autograd.grad(total, inputs)

    values, grads = run(fused_regression_loss, leaves, **method)
    true_values, true_grads = run(reference.fused_regression_loss, [leaf.double() for leaf in leaves])
    value_errors = [(a - b).abs().max() for a, b in zip(values, true_values, strict=True)]
    grad_errors = [(a - b).norm() / b.norm() for a, b in zip(grads, true_grads, strict=True)]
    return torch.stack(value_errors).max().item(), torch.stack(grad_errors).max().item()


@contextlib.contextmanager
def _instruction_set(name: str) -> Iterator[None]:
    before = os.environ.get("LAMBERTLOSS_CPU_ISA", "")
    os.environ["LAMBERTLOSS_CPU_ISA"] = name
    try:
        yield
    finally:
        os.environ["LAMBERTLOSS_CPU_ISA"] = before


def compare(label: str, dtype: torch.dtype, gradient: str, device: torch.device) -> Comparison:
    """The worst errors over all cases. `label` is a back end, or "native" and an instruction set."""
    backend, _, instruction_set = label.partition(" ")
    tolerance, worst, failure = GRADIENT_TOLERANCE[dtype] + SAMPLING_NOISE * (gradient != "exact"), (0.0, 0.0), ""
    for case in CASES + GPU_CASES * (device.type == "cuda"):
        try:
            with _instruction_set(instruction_set), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, in Triton's interpreter
                errors = _errors(case, dtype, device, backend=backend, gradient=gradient)
        except Exception as error:  # what a user's report should hold
            errors, failure = (math.inf, math.inf), failure or f"{case}: {' '.join(repr(error).split())[:300]}"
        if not (errors[0] <= VALUE_TOLERANCE and errors[1] <= tolerance):
            failure = failure or f"{case}: the limits are {VALUE_TOLERANCE:g} and {tolerance:g}"
        worst = (max(worst[0], errors[0]), max(worst[1], errors[1]))
    return Comparison(label, str(dtype).removeprefix("torch."), gradient, *worst, failure)


def usable_backends(device: torch.device) -> tuple[list[str], list[str]]:
    """The labels of those that can run here, and why the others cannot."""
    labels, obstacles = [], []
    for backend in BACKENDS[1:]:
        try:
            choose_backend(backend, str(device))
            labels += [f"native {name}" for name in native.instruction_sets()] if backend == "native" else [backend]
        except RuntimeError as error:
            obstacles.append(str(error).removesuffix(" Or pass backend='auto'."))
    return labels, obstacles
