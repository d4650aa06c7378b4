"""One contender on one input, in a process of its own. Prints one line of JSON."""

import argparse
import json
import statistics
import time
from typing import Any

import torch
from torch import Tensor

from benchmarks.contenders import CONTENDERS
from benchmarks.inputs import CHECKED_TOKENS, CHECKED_VOCAB, DEVICE, relative_error
from lambertloss.memory import peak_memory, reset_peak_memory

ENOUGH_SECONDS = 3  # calls are repeated until they have taken this long
OTHER_BYTES = 1 << 30


def now() -> float:
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def bare_matmul(hidden: Tensor, weight: Tensor) -> float:
    """Seconds for one `torch.mm`, into memory that has been touched."""
    out = hidden.new_zeros(len(hidden), len(weight))
    torch.mm(hidden[:64], weight[:1024].T)
    times: list[float] = []
    while sum(times) < ENOUGH_SECONDS / 3:
        start = now()
        torch.mm(hidden, weight.T, out=out)
        times.append(now() - start)
    return statistics.median(times)


def other_large_work() -> None:
    """As a model's body would between two calls of its head: it fills the caches, and takes and frees much memory."""
    torch.ones(OTHER_BYTES, dtype=torch.uint8, device=DEVICE)


def measure(
    name: str, upcast: bool, inputs: list[Tensor], truth: list[Tensor] | None, *, frozen: bool = False
) -> dict[str, Any]:
    hidden, weight, targets, upstream = (tensor.to(DEVICE) for tensor in inputs)
    if name == "torch.mm":
        return {"seconds": bare_matmul(*((hidden.float(), weight.float()) if upcast else (hidden, weight)))}
    function = CONTENDERS[name]()

    def forward(hidden: Tensor, weight: Tensor, ids: Tensor) -> Tensor:
        if upcast:
            hidden, weight = hidden.float(), weight.float()
        if name == "torch.compile" and DEVICE == "cpu":
            for tensor in (hidden, ids):
                torch._dynamo.mark_dynamic(tensor, 0, hint_override=len(targets))
        return function(hidden, weight, ids)

    def train(weight: Tensor, rows: slice) -> tuple[list[Tensor], float, float, int]:
        leaves = [hidden[rows].detach().requires_grad_(), weight.detach().requires_grad_(not frozen)]
        other_large_work()
        before = reset_peak_memory(hidden.device)
        start = now()
        logprobs = forward(leaves[0], leaves[1], targets[rows])
        middle, forward_peak = now(), peak_memory(hidden.device)
        grads = torch.autograd.grad(logprobs, leaves[:1] if frozen else leaves, upstream[rows].to(logprobs.dtype))
        end, peak = now(), peak_memory(hidden.device) - sum(grad.nbytes for grad in grads)
        return [logprobs.detach(), *grads], middle - start, end - start, max(forward_peak, peak) - before

    @torch.no_grad()
    def score(weight: Tensor, rows: slice) -> float:
        reset_peak_memory(hidden.device)  # which hands freed memory back, as it does before a training call
        start = now()
        forward(hidden[rows].detach(), weight.detach(), targets[rows])
        return now() - start

    # On a CPU a whole call takes many seconds, and a few tokens are enough to compile and load everything.
    for warm_up in (train, score):
        if DEVICE == "cuda":
            warm_up(weight, slice(None))
        else:
            warm_up(weight if name == "torch.compile" else weight[: int(targets[:4].max()) + 1], slice(4))
    runs: list[list[float]] = []
    scoring: list[float] = []
    with torch.compiler.set_stance("fail_on_recompile"):
        while sum(run[1] for run in runs) < ENOUGH_SECONDS:
            outputs = None
            outputs, *figures = train(weight, slice(None))
            runs.append(figures)
        while sum(scoring) < ENOUGH_SECONDS / 2:
            scoring.append(score(weight, slice(None)))
    forward_seconds, seconds, memory = map(statistics.median, zip(*runs, strict=True))
    result = {"forward_seconds": forward_seconds, "seconds": seconds, "extra_mib": memory / 2**20}
    result["scoring_seconds"] = statistics.median(scoring)
    if truth is not None and outputs is not None:
        result["logprob_error"] = (outputs[0].cpu() - truth[0]).square().mean().sqrt().item()
        result["dh_error"] = relative_error(outputs[1][:CHECKED_TOKENS].cpu(), truth[1])
        if not frozen:
            result["dw_error"] = relative_error(outputs[2][:CHECKED_VOCAB].cpu(), truth[2])
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("file")
    parser.add_argument("--upcast", action="store_true")
    parser.add_argument("--frozen", action="store_true", help="the weight gets no gradient")
    options = parser.parse_args()
    if options.name != "torch.mm":
        CONTENDERS[options.name]()  # one that cannot run fails before the inputs are read
    print(json.dumps(measure(options.name, options.upcast, *torch.load(options.file), frozen=options.frozen)))
