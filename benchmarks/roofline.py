"""A model, not a measurement: the time that an H100 SXM would take. `python -m benchmarks.roofline`

Each compiled kernel runs on the emulator for a part of the real work, and its counts are scaled to the whole. A kernel
then takes as long as the slowest of: issuing its instructions, its loads and stores at the rate of L2, reading its
operands once from HBM, and its longest program. A matmul takes the longer of its tensor cores' time and its tiles' way
from L2, and then its epilogue's. The host makes the launches in their real order, and the device can only follow.
"""

import argparse
from collections import defaultdict
from typing import NamedTuple

from benchmarks.h100 import executed, on_meta
from benchmarks.h100.executed import Counts
from benchmarks.h100.on_meta import Launch, Mode, Shape
from lambertloss.kernels.auto_rule import COSTS, Evidence, Rule

TENSOR_FLOPS = 690e12  # that cuBLAS reaches in bfloat16, of a nominal 989e12. int8 is twice as fast
HBM_BYTES, L2_BYTES = 3.35e12, 5.5e12  # a second
TILE_BYTES = TENSOR_FLOPS * (
    1 / 128 + 1 / 256
)  # what L2 must give a 128 x 256 tile at that rate, and no tile gets more
CLOCK = 1.83e9  # a warp issues one instruction a cycle at most, and an SM four
ISSUES = 132 * 4 * CLOCK
TRITON_LAUNCH, TORCH_LAUNCH, SHORTEST_KERNEL = 35e-6, 8e-6, 2e-6  # seconds: of the host, and the last of the device
MODES = {
    "exact": Mode(),
    "all logits held": Mode(held=True),
    "frozen head": Mode(frozen=True),
    "sampled": Mode(gradient="sampled"),
    "sampled, screened": Mode(gradient="sampled", logits="screened"),
}


class Peer(NamedTuple):
    """Counted from its algorithm. Its matmuls run at the full rate, and its launches are free."""

    matmuls: int
    logit_bytes: int  # that each logit moves to and from HBM, outside its matmuls
    frozen_matmuls: int

    def seconds(self, shape: Shape, matmuls: int) -> float:
        return (
            shape.tokens * shape.vocab * (matmuls * 2 * shape.hidden_size / TENSOR_FLOPS + self.logit_bytes / HBM_BYTES)
        )


PEERS = {
    "torch.compile": Peer(3, 6, 2),  # it reads the logits for the softmax, and again to write their gradient
    "Liger, per token": Peer(4, 0, 3),
    "TRL": Peer(4, 6, 3),
    "Cut Cross-Entropy, with no tile skipped": Peer(4, 0, 3),
}


def stage_seconds(counts: Counts, launches: list[Launch]) -> float:
    issuing = counts.instructions / ISSUES
    if counts.flops:  # no second program is there to overlap with the epilogue
        seconds = max(counts.flops / TENSOR_FLOPS, counts.tile_bytes / TILE_BYTES) + issuing
    else:
        first_reads = min(counts.bytes_read, counts.distinct_bytes, sum(launch.bytes for launch in launches))
        from_l2 = (counts.bytes_read + counts.bytes_written) / L2_BYTES
        seconds = max(issuing, from_l2, (first_reads + counts.bytes_written) / HBM_BYTES)
    return max(seconds, len(launches) * counts.longest_cycles / CLOCK)


def timeline(counted: dict[str, Counts], call: on_meta.Call) -> dict[str, float]:
    """The device's seconds in each stage, and those in which it has nothing to do."""
    each = {}
    for name in {launch.name for launch in call.launches if launch.is_triton}:
        own = [launch for launch in call.launches if launch.name == name]
        each[name] = stage_seconds(counted[name], own) / len(own)
    stages: dict[str, float] = defaultdict(float)
    host = device = 0.0
    for event in call.events:
        if event.name == on_meta.WAIT:
            host = max(host, device)
            continue
        host += TRITON_LAUNCH if event.is_triton else TORCH_LAUNCH
        name = event.name if event.is_triton else "BLAS" if event.flops else "torch's own operators"
        seconds = max(each.get(name) or max(event.flops / TENSOR_FLOPS, event.bytes / HBM_BYTES), SHORTEST_KERNEL)
        stages["waiting for the host"] += max(0, host - device)
        stages[name] += seconds
        device = max(host, device) + seconds
    return stages


def chosen_by_auto(shape: Shape, entries: float) -> str:
    rule = Rule(COSTS["gpu"], shape.vocab, shape.hidden_size, capacity=2048, trains_head=True)
    seen = Evidence(shape.tokens, entries)
    if not rule.favours_sampling(seen):
        return "exact, screened" if rule.favours_screening(seen, samples=False) else "exact"
    return "sampled, screened" if rule.favours_screening(seen, samples=True) else "sampled"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.roofline", description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=(16_384, 4096, 151_936), metavar=("N", "H", "V"))
    shape = Shape(*parser.parse_args().shape)
    workload = executed.Workload(shape)
    unit = 2 * shape.tokens * shape.hidden_size * shape.vocab / TENSOR_FLOPS
    print(f"Modelled, not measured. One matmul takes {unit * 1e3:.1f} ms. {workload}")
    summary = []
    for name, mode in MODES.items():
        call = on_meta.trace(shape, mode, workload.common_rows)
        stages = timeline(workload.count(mode), call)
        print(f"\n| {name} | ms |\n|---|---|")
        print("\n".join(f"| {stage} | {seconds * 1e3:.2f} |" for stage, seconds in stages.items()), flush=True)
        summary.append(
            f"| {name} | {sum(stages.values()) * 1e3:.1f} | {call.extra_bytes / 2**20:,.0f} | {len(call.launches)} |"
        )
    for name, peer in PEERS.items():
        trained, frozen = (peer.seconds(shape, matmuls) * 1e3 for matmuls in (peer.matmuls, peer.frozen_matmuls))
        summary.append(f"| {name} | {trained:.1f}; frozen {frozen:.1f} | | |")
    print("\n| | ms | extra MiB | launches |\n|---|---|---|---|", *summary, sep="\n")
    print(f"\nauto chooses: {chosen_by_auto(shape, workload.samples.by_token.counts.float().mean().item())}")


if __name__ == "__main__":
    main()
