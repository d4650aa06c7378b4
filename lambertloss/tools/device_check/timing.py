"""Time and memory at a real head's shape: ours beside others', and one launch configuration beside another."""

import functools
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lambertloss.head.logprobs import token_logprobs
from lambertloss.kernels import native
from lambertloss.memory import peak_memory, reset_peak_memory
from lambertloss.tools.device_check import comparisons, peers

log = logging.getLogger(__name__)
VOCAB = 151_936  # Qwen3's
CPU_SHAPE = (256, 1024, VOCAB)


def scaled_head(device: torch.device, *, quick: bool = False) -> list[Tensor]:
    """In the dtype that suits PyTorch best here, and small enough for its logits."""
    if device.type != "cuda":
        fast_bfloat16 = {"avx512bf16", "amx"} & set(native.instruction_sets())
        tokens, hidden_size, vocab = CPU_SHAPE
        dtype = torch.bfloat16 if fast_bfloat16 else torch.float32
        return comparisons.random_head(tokens, hidden_size, vocab // 4 if quick else vocab, dtype, device)
    torch.cuda.empty_cache()
    free, native_bfloat16 = torch.cuda.mem_get_info(device)[0], torch.cuda.is_bf16_supported(including_emulation=False)
    tokens = min(16_384, max(256, 2 ** int(math.log2(free / (32 * VOCAB)))))
    hidden_size = 4096 if free > 20 << 30 else 1024
    return comparisons.random_head(
        tokens, hidden_size, VOCAB, torch.bfloat16 if native_bfloat16 else torch.float16, device
    )


def seconds_of(function: Callable[..., Tensor], hidden: Tensor, weight: Tensor, targets: Tensor) -> float:
    """Forward and backward: the best of two calls or more, so that compiling does not count."""
    leaves, upstream = [hidden.detach().requires_grad_(), weight.detach().requires_grad_()], torch.randn(len(targets))
    upstream, times = upstream.to(hidden.device), list[float]()
    while len(times) < 2 or sum(times[1:]) < 0.3:
        start = time.perf_counter()
        torch.autograd.grad(function(*leaves, targets), leaves, upstream)
        if hidden.is_cuda:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def eager_logprobs(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    return -F.cross_entropy(F.linear(hidden, weight).float(), targets, reduction="none")


def _ours(*head: Tensor, **method: Any) -> Tensor:
    return token_logprobs(*head, **method).logprobs


class Measured(NamedTuple):
    seconds: float
    extra_mib: float  # the peak beyond the inputs and the returned gradients


def _extra_mib_of(function: Callable[..., Tensor], hidden: Tensor, weight: Tensor, targets: Tensor) -> float:
    leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_()]
    before = reset_peak_memory(hidden.device)
    logprobs = function(*leaves, targets)
    forward_peak = peak_memory(hidden.device)
    returned = sum(grad.nbytes for grad in torch.autograd.grad(logprobs, leaves, torch.ones_like(logprobs)))
    return (max(forward_peak, peak_memory(hidden.device) - returned) - before) / 2**20


def measure_contenders(head: list[Tensor], *, quick: bool = False) -> dict[str, Measured | str]:
    """A text says why there is no figure. `quick` leaves out those that must be imported or compiled first."""

    def ours(**method: Any) -> Callable[[torch.device], Callable[..., Tensor]]:
        return lambda device: functools.partial(_ours, **method)

    contenders: dict[str, Callable[[torch.device], Callable[..., Tensor]]] = {
        "lambertloss auto, with logits auto": ours(gradient="auto", logits="auto"),
        "lambertloss auto": ours(gradient="auto"),
        "lambertloss exact": ours(),
        "lambertloss exact, with all logits held": ours(hold_mib=math.inf),
        "eager PyTorch": lambda device: eager_logprobs,
    }
    if not quick:
        contenders |= {"torch.compile": lambda device: torch.compile(eager_logprobs, fullgraph=True)}
        contenders |= peers.installed()
    results: dict[str, Measured | str] = {}
    for name, load in contenders.items():
        log.info("timing %s", name)
        try:
            function = load(head[0].device)
            results[name] = Measured(seconds_of(function, *head), _extra_mib_of(function, *head))
        except Exception as error:  # no compiler, no memory, or another version of a peer
            results[name] = f"failed: {' '.join(repr(error).split())[:200]}"
    return results


def seconds_in(results: dict[str, Measured | str]) -> dict[str, float | str]:
    return {name: result if isinstance(result, str) else result.seconds for name, result in results.items()}


def time_contenders(head: list[Tensor]) -> dict[str, float | str]:
    """Seconds, or why there are none."""
    return seconds_in(measure_contenders(head))


def tune(device: torch.device) -> dict[str, Any]:
    """Kernel by kernel, the fastest candidate that passes the comparison. Saves them unless a kernel has none."""
    from lambertloss.kernels.triton import configs

    head, in_use = scaled_head(device), configs.tuned(device)
    in_use.clear()
    try:
        for kernel, candidates in configs.candidates(device).items():
            mode, times = "exact" if kernel in ("projection", "logit_gradient") else "sampled", {}
            for number, in_use[kernel] in enumerate(candidates):
                results = (
                    comparisons.compare("triton", dtype, mode, device) for dtype in (torch.bfloat16, torch.float16)
                )
                if not (failure := next((result.failure for result in results if result.failure), "")):
                    times[number] = seconds_of(functools.partial(_ours, gradient=mode, backend="triton"), *head)
                log.info("%s %s: %s", kernel, in_use[kernel], failure or f"{1000 * times[number]:.1f} ms")
            if not times:
                return {"failure": f"no configuration of {kernel} passed the comparison, so nothing was saved"}
            in_use[kernel] = candidates[min(times, key=times.__getitem__)]
        return {"kernels": dict(in_use), "file": str(configs.save_tuning(device, in_use))}
    finally:
        configs.tuned.cache_clear()
