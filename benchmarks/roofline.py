"""A model, not a measurement: the least time that an H100 SXM could take. `python -m benchmarks.roofline`

Each compiled kernel runs on the emulator for a part of the real work, and its counts are scaled to the whole. A kernel
then takes as long as the slowest of: issuing its instructions, its loads and stores at the rate of L2, reading its
operands once from HBM, and its longest program. A matmul takes its tensor-core time plus its epilogue's instructions.
"""

import argparse
from typing import NamedTuple

from benchmarks.h100 import executed, on_meta
from benchmarks.h100.executed import Counts, Shape

TENSOR_FLOPS, HBM_BYTES, L2_BYTES = 989e12, 3.35e12, 5.5e12  # a second. The first is dense bfloat16, half of int8
CLOCK = 1.83e9  # that gives those FLOPs. A warp issues one instruction a cycle at most, and an SM four
ISSUES = 132 * 4 * CLOCK
MODES = {"exact": ("exact", "exact"), "sampled": ("sampled", "exact"), "sampled, screened": ("sampled", "screened")}


class Bound(NamedTuple):
    seconds: float
    cause: str


def bound(counts: Counts, launches: on_meta.Launches) -> Bound:
    issuing = counts.instructions / ISSUES
    if counts.flops:  # at 128 x 256 no second program is there to overlap with the epilogue
        seconds = {"tensor cores": counts.flops / TENSOR_FLOPS + issuing}
    else:
        seconds = {"instructions": issuing, "L2": (counts.bytes_read + counts.bytes_written) / L2_BYTES}
        first_reads = min(counts.bytes_read, counts.distinct_bytes, launches.operand_bytes)
        seconds["HBM"] = (first_reads + counts.bytes_written) / HBM_BYTES
    seconds["longest program"] = launches.count * counts.longest_cycles / CLOCK
    cause = max(seconds, key=seconds.__getitem__)
    return Bound(seconds[cause], cause)


def stages(counted: dict[str, Counts], call: on_meta.Call) -> dict[str, Bound]:
    bounds = {name: bound(counts, call.launches[name]) for name, counts in counted.items()}
    if call.blas_flops:
        bounds["BLAS"] = Bound(call.blas_flops / TENSOR_FLOPS, "tensor cores")
    return bounds | {"torch's own operators": Bound(call.torch_bytes / HBM_BYTES, "HBM")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.roofline", description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=(16_384, 4096, 151_936), metavar=("N", "H", "V"))
    shape = Shape(*parser.parse_args().shape)
    unit = 2 * shape.tokens * shape.hidden_size * shape.vocab / TENSOR_FLOPS
    workload = executed.Workload(shape)
    print(f"Modelled, not measured. One matmul takes {unit * 1e3:.1f} ms. {workload}")
    summary = {}
    for name, (gradient, logits) in MODES.items():
        call = on_meta.trace(shape, gradient, logits)
        bounds = stages(workload.count(gradient, logits), call)
        print(f"\n| {name} | matmuls | bound by |\n|---|---|---|")
        for stage, (seconds, cause) in bounds.items():
            print(f"| {stage} | {seconds / unit:.3f} | {cause} |", flush=True)
        total = sum(stage.seconds for stage in bounds.values())
        summary[name] = [
            f"{total * 1e3:.0f}",
            f"{total / unit:.2f}",
            f"{call.extra_bytes / 2**20:,.0f}",
            str(call.count),
        ]
    print("\n| mode | ms | matmuls | extra MiB | launches |\n|---|---|---|---|---|")
    for name, cells in summary.items():
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
