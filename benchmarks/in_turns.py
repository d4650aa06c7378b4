"""Ratios from one process, in which the contenders take turns call by call: `python -m benchmarks.in_turns`.

Each call then follows other large work, as in a training step, and a machine whose speed drifts slows them all alike.
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections import defaultdict

import torch
from torch import Tensor

from benchmarks.__main__ import CAP_NAMES, CAPS, PEAKED, REAL, float32_is_faster
from benchmarks.contenders import CONTENDERS, OURS
from benchmarks.inputs import DEVICE, make_inputs
from benchmarks.measure import now
from lambertloss.tools.device_check.peers import Logprobs

FROZEN = ", frozen"
# The heads, and the pairs of contenders whose times are divided.
SUITES = {
    "exact": (
        PEAKED,
        [
            ("torch.compile", "exact"),
            ("torch.compile", "held"),
            ("exact", "held"),
            ("torch.compile" + FROZEN, "exact" + FROZEN),
            ("exact", "exact" + FROZEN),
            ("torch.compile", "both-auto"),
        ],
    ),
    "real": (REAL, [("torch.compile", "both-auto")]),
}


def seconds_of(function: Logprobs, inputs: list[Tensor], *, frozen: bool, upcast: bool) -> float:
    hidden, weight, targets, upstream = inputs
    leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_(not frozen)]
    start = now()
    hidden, weight = (leaf.float() if upcast else leaf for leaf in leaves)
    logprobs = function(hidden, weight, targets)
    torch.autograd.grad(logprobs, leaves[:1] if frozen else leaves, upstream.to(logprobs.dtype))
    return now() - start


def run(suite: str, rounds: int, upcast: bool) -> None:
    cases, pairs = SUITES[suite]
    for case in cases:
        torch.compiler.reset()
        inputs = [tensor.to(DEVICE) for tensor in make_inputs(case)]
        functions = {name: CONTENDERS[name.removesuffix(FROZEN)]() for pair in pairs for name in pair}
        times: dict[str, list[float]] = defaultdict(list)
        for _ in range(1 + rounds):
            for name, function in functions.items():
                is_cast = upcast and name.removesuffix(FROZEN) not in OURS
                times[name].append(seconds_of(function, inputs, frozen=name.endswith(FROZEN), upcast=is_cast))
        print(f"\n| {case.logits}, N={case.tokens}, H={case.hidden_size} | seconds | times as fast |\n|---|---|---|")
        for slower, ours in pairs:  # the first round compiles
            ratios = sorted(a / b for a, b in zip(times[slower][1:], times[ours][1:], strict=True))
            spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
            print(f"| {ours} against {slower} | {statistics.median(times[ours][1:]):.2f} | {spread} |", flush=True)


def hold_to(cap: str | None, module: str) -> None:
    """The libraries read their caps as they load, so this may run the module again, and exit."""
    caps = dict(zip(CAP_NAMES, CAPS[cap], strict=True)) if cap else {}
    if not caps.items() <= os.environ.items():
        caps["TORCHINDUCTOR_CACHE_DIR"] = os.path.abspath(f"build/inductor-{cap}")
        sys.exit(subprocess.call([sys.executable, "-m", module, *sys.argv[1:]], env=os.environ | caps))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.in_turns", description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cap", choices=CAPS, help="hold both sides to these instructions")
    options = parser.parse_args()
    hold_to(options.cap, "benchmarks.in_turns")
    run(options.suite, options.rounds, upcast=bool(options.cap) or float32_is_faster())


if __name__ == "__main__":
    main()
