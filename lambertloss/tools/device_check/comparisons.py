"""Every back end against float64, on odd shapes and with every option."""

import contextlib
import functools
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lambertloss import reference
from lambertloss.head.divergence import token_divergence
from lambertloss.head.logprobs import token_logprobs
from lambertloss.kernels import BACKENDS, choose_backend, native
from lambertloss.kernels.divergence.interface import KINDS
from lambertloss.losses import fused_regression_loss

VALUE_TOLERANCE = 5e-4  # in nats, up to a hidden size of 512
GRADIENT_TOLERANCE = {torch.float32: 5e-4, torch.float16: 2e-3, torch.bfloat16: 1e-2}  # relative L2
SAMPLING_NOISE = 0.03
_SCREENING_NOISE = 0.02  # in nats, on the worst logprob or entropy
# Each is a `gradient` and its `logits`.
MODES = (("exact", "exact"), ("sampled", "exact"), ("sampled", "screened"), ("auto", "auto"))


class Case(NamedTuple):
    tokens: int  # of each of two sequences
    hidden_size: int
    vocab: int
    options: bool = False
    transposed: bool = False


# The last is large enough for auto to sample on a CPU. Triton compiles anew for each hidden size, rounded up to 16.
CASES = (Case(1, 3, 7), Case(14, 67, 2049, options=True), Case(33, 515, 257, transposed=True), Case(131, 128, 9001))
GPU_CASES = (Case(2200, 128, 40_001),)  # several chunks of tokens, and enough of them for auto to sample


class Comparison(NamedTuple):
    backend: str
    dtype: str
    gradient: str
    value_error: float
    gradient_error: float
    failure: str  # empty if it passed
    logits: str = "exact"


def random_head(tokens: int, hidden_size: int, vocab: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """As peaked as a trained one, and as skewed: a few rows matter to most tokens, and are most of the targets."""
    hidden = torch.randn(tokens, hidden_size, device=device).to(dtype)
    weight = torch.empty(vocab, hidden_size, device=device, dtype=dtype).normal_(0, 4 / hidden_size**0.5)
    by_rank = torch.randperm(vocab, device=device)
    hidden[:, 0] = 4
    weight[by_rank, 0] = (2 - 0.375 * torch.arange(1, vocab + 1, device=device).log()).to(dtype)
    ranks = (vocab ** torch.rand(tokens, device=device)).long().clamp(max=vocab)
    return [hidden, weight, by_rank[ranks - 1]]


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

    def run(
        function: Any, inputs: list[Tensor], trained: int, **method: Any
    ) -> tuple[list[Tensor], tuple[Tensor, ...]]:
        """`trained`: how many of the inputs. With the hidden states alone, the entropy gets no gradient."""
        inputs = [leaf.detach().requires_grad_(number < trained) for number, leaf in enumerate(inputs)]
        bias = inputs[2] if case.options else None
        out = function(*inputs[:2], targets.view(shape), old, advantages, beta=1e-3, bias=bias, **options, **method)
        total = out.loss + (out.logprobs * upstream[0] + out.entropy * upstream[1] * (trained > 1)).sum()
        return [out.logprobs, out.entropy, out.log_ratio / case.tokens], torch.autograd.grad(total, inputs[:trained])

    wide = [leaf.double() for leaf in leaves]
    values, grads = run(fused_regression_loss, leaves, 3, **method)
    true_values, true_grads = run(reference.fused_regression_loss, wide, 3)
    if method["gradient"] == "exact":  # which has two more ways: with logits held, and with a frozen head
        grads += run(fused_regression_loss, leaves, 3, hold_mib=math.inf, **method)[1]
        grads += run(fused_regression_loss, leaves, 1, **method)[1]
        true_grads += true_grads + run(reference.fused_regression_loss, wide, 1)[1]
    value_errors = [(a - b).abs().max() for a, b in zip(values, true_values, strict=True)]
    grad_errors = [(a - b).norm() / b.norm() for a, b in zip(grads, true_grads, strict=True)]
    return torch.stack(value_errors).max().item(), torch.stack(grad_errors).max().item()


def _divergence_errors(case: Case, kind: str, device: torch.device, **method: str) -> tuple[float, float]:
    """In bfloat16. The teacher is wider, and its logits are the student's plus some noise."""
    torch.manual_seed(0)
    hidden, weight, _ = random_head(2 * case.tokens, case.hidden_size, case.vocab, torch.bfloat16, torch.device("cpu"))
    teacher = [torch.cat([part, torch.randn(len(part), 16).to(part) / 2], 1).to(device) for part in (hidden, weight)]
    upstream, options = torch.randn(2, len(hidden)).to(device), dict[str, Any](kind=kind)
    if case.options:
        options |= {"softcap": 30.0, "teacher_logit_scale": 0.8, "teacher_bias": torch.randn(case.vocab).to(device)}
        options |= {"temperature": 0.9, "mask": torch.rand(len(hidden)).to(device) > 0.2}

    def run(function: Any, dtype: torch.dtype, **method: str) -> tuple[Tensor, ...]:
        leaves = [part.to(device, dtype).detach().requires_grad_() for part in (hidden, weight)]
        values = torch.stack(function(*leaves, *(part.to(dtype) for part in teacher), **options, **method))
        return values, *torch.autograd.grad(values, leaves, upstream.to(values.dtype))

    values, *grads = run(token_divergence, torch.bfloat16, **method)
    true_values, *true_grads = run(reference.token_divergence, torch.float64)
    grad_errors = [(a - b).norm() / b.norm() for a, b in zip(grads, true_grads, strict=True)]
    return (values - true_values).abs().max().item(), torch.stack(grad_errors).max().item()


@contextlib.contextmanager
def _instruction_set(name: str) -> Iterator[None]:
    before = os.environ.get("LAMBERTLOSS_CPU_ISA", "")
    os.environ["LAMBERTLOSS_CPU_ISA"] = name
    try:
        yield
    finally:
        os.environ["LAMBERTLOSS_CPU_ISA"] = before


def _errors_of_some_rows(head: list[Tensor], **method: Any) -> tuple[float, float]:
    """Of a head too large for float64: only 64 tokens, the first and the last among them, send back a gradient."""
    hidden, weight, targets = head
    tokens = torch.linspace(0, len(hidden) - 1, 64, device=hidden.device).long().unique()
    upstream = torch.randn(2, len(tokens), device=hidden.device)
    leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_()]
    values = torch.stack(token_logprobs(leaves[0], leaves[1], targets, **method))[:, tokens]
    grad_hidden, grad_weight = torch.autograd.grad(values, leaves, upstream)

    rows, slabs = hidden[tokens].double(), weight.split(8192)
    logits = torch.cat([rows @ slab.double().T for slab in slabs], 1).requires_grad_()
    log_p = logits.log_softmax(1)
    true_values = torch.stack([log_p.gather(1, targets[tokens, None])[:, 0], -(log_p.exp() * log_p).sum(1)])
    (grad_logits,) = torch.autograd.grad(true_values, logits, upstream.double())
    true_hidden, misses, sizes = torch.zeros_like(rows), [], []
    for slab, grad, ours in zip(slabs, grad_logits.split(8192, 1), grad_weight.split(8192), strict=True):
        true_hidden += grad @ slab.double()
        true_weight = grad.T @ rows
        misses.append((ours - true_weight).norm())
        sizes.append(true_weight.norm())
    hidden_error = (grad_hidden[tokens] - true_hidden).norm() / true_hidden.norm()
    weight_error = torch.stack(misses).norm() / torch.stack(sizes).norm()
    return (values - true_values).abs().max().item(), torch.maximum(hidden_error, weight_error).item()


class _Trial(NamedTuple):
    name: str
    hidden_size: int
    errors: Callable[..., tuple[float, float]]  # given the back end and the modes


def _judge(label: str, dtype: torch.dtype, gradient: str, logits: str, trials: list[_Trial]) -> Comparison:
    backend, _, instruction_set = label.partition(" ")
    gradient_limit = GRADIENT_TOLERANCE[dtype] + SAMPLING_NOISE * ((gradient, logits) != ("exact", "exact"))
    worst, failure = (0.0, 0.0), ""
    for trial in trials:
        # Tensor cores cut their sums short rather than round, so their error grows in step with the sum's length.
        value_limit = VALUE_TOLERANCE * max(1, trial.hidden_size / 512) + _SCREENING_NOISE * (logits != "exact")
        try:
            with _instruction_set(instruction_set), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, in Triton's interpreter
                errors = trial.errors(backend=backend, gradient=gradient, logits=logits)
        except Exception as error:  # what a user's report should hold
            errors, failure = (math.inf, math.inf), failure or f"{trial.name}: {' '.join(repr(error).split())[:300]}"
        if not (errors[0] <= value_limit and errors[1] <= gradient_limit):
            failure = failure or f"{trial.name}: the limits are {value_limit:g} and {gradient_limit:g}"
        worst = (max(worst[0], errors[0]), max(worst[1], errors[1]))
    return Comparison(label, str(dtype).removeprefix("torch."), gradient, *worst, failure, logits)


def compare(label: str, dtype: torch.dtype, gradient: str, device: torch.device, logits: str = "exact") -> Comparison:
    """The worst errors over the cases. `label` is a back end, or "native" and an instruction set."""
    cases = CASES + GPU_CASES * (device.type == "cuda")
    if label == "triton" and dtype != torch.bfloat16:  # each further case and dtype would compile every kernel again
        cases = tuple(case for case in cases if case.options)
    trials = [_Trial(str(case), case.hidden_size, functools.partial(_errors, case, dtype, device)) for case in cases]
    return _judge(label, dtype, gradient, logits, trials)


def compare_divergence(label: str, gradient: str, device: torch.device, logits: str) -> Comparison:
    """Likewise for `token_divergence`, whose kinds take turns."""
    cases = zip(CASES + GPU_CASES * (device.type == "cuda"), itertools.cycle(KINDS))
    trials = [
        _Trial(f"{kind}, {case}", case.hidden_size, functools.partial(_divergence_errors, case, kind, device))
        for case, kind in cases
    ]
    return _judge(label, torch.bfloat16, gradient, logits, trials)


def compare_at_size(head: list[Tensor], gradient: str, logits: str) -> Comparison:
    """With the back end that will be timed, and a few more tokens: at a GPU's largest size they begin a second span."""
    hidden, weight, targets = head
    longer = [torch.cat([hidden, hidden[:300]]), weight, torch.cat([targets, targets[:300].flip(0)])]
    trial = _Trial("the timed shape", hidden.shape[1], functools.partial(_errors_of_some_rows, longer))
    return _judge(choose_backend("auto", str(hidden.device)), hidden.dtype, gradient, logits, [trial])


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
