"""A model, not a measurement: the least time an H100 SXM could take. `python -m benchmarks.roofline`

Each stage takes as long as its tensor-core work, its HBM traffic or its other instructions, whichever binds. A matmul's
epilogue is added to it, since at 128 x 256 no second program is there to overlap with. L2 is taken to be free.
"""

import functools
import math
from typing import NamedTuple

import torch

from lambertloss.kernels import sampling
from lambertloss.kernels.interface import COLUMN_SLOTS
from lambertloss.kernels.triton import configs, projection

TENSOR_FLOPS, HBM_BYTES = 989e12, 3.35e12  # a second: dense bfloat16, from the data sheet
ISSUES = 132 * 4 * 1.83e9  # warp instructions a second: four schedulers an SM, at the clock that gives those FLOPs
H, V, CAPACITY = 4096, 151_936, 2048

# Warp instructions, counted between the branches of the default kernels' sm_90 machine code (nvdisasm; Triton 3.9).
EPILOGUE, STORING_EPILOGUE, GRADIENT_EPILOGUE = (8 * count / (128 * 256) for count in (2900, 3220, 2780))  # a logit
SKIPPED_TILE, SCANNED_TILE, THINNED_BLOCK, SAMPLER_SET_UP = 50, 444, 616, 300
COLUMN_BLOCK, COLUMN_INSERTION = 314, 395  # for 64 tokens by 8 rows of the head
HIDDEN_STEP, HIDDEN_SET_UP = 4 * 170, 4 * 230  # for 32 entries by 128 columns
WEIGHT_STEP, WEIGHT_SET_UP = 2 * 334, 2 * 266  # for 4 entries by 1,024 columns


class Stage(NamedTuple):
    flops: float = 0
    traffic: float = 0
    instructions: float = 0

    @property
    def seconds(self) -> float:
        return max(self.flops / TENSOR_FLOPS + self.instructions / ISSUES, self.traffic / HBM_BYTES)


@functools.cache
def insertions(tokens: int) -> float:
    """Rounds of the column sampler's inner loop: in each block, the most that any of 8 rows takes in."""
    torch.manual_seed(0)
    chances = COLUMN_SLOTS / torch.arange(2.0, tokens // 64 + 1)
    return COLUMN_SLOTS + torch.poisson(chances.expand(100, 8, -1)).amax(1).sum(1).mean().item()


def stages(mode: str, n: int, entries: float = 180, cached: bool = True) -> list[Stage]:
    """`cached`: a row that many entries gather is read from HBM once."""
    unit, hidden, weight, logits = 2.0 * n * H * V, 2.0 * n * H, 2.0 * V * H, 1.0 * n * V
    forward = weight * n / (128 * configs.TOKEN_BLOCKS_PER_GROUP) + hidden
    if mode == "eager":
        # Rounded logits, their float32 copy and log-softmax, and the same three for the gradient.
        return [Stage(unit, hidden + weight + 2 * logits)] * 3 + [Stage(0, (6 + 8 + 4 + 12 + 6) * logits)]
    if mode == "exact":
        width = configs.SLAB_BYTES // (4 * H)
        slabs, chunks = V / width, math.ceil(2 * n * width / configs.SLAB_BYTES)
        operands = chunks * weight + 2 * logits + slabs * hidden
        return [
            Stage(unit, forward, EPILOGUE * logits),
            Stage(unit, operands, GRADIENT_EPILOGUE * logits),
            Stage(unit, operands + 3 * slabs * hidden),
            Stage(unit, operands + 3 * chunks * weight),
            Stage(0, 3 * weight),  # rounding dW
        ]
    slabs, surveyed, kept = V / projection.SLAB, sampling.SURVEYED_TOKENS / V, n * entries
    scanned = min(V / 256, 1.5 * entries)  # some of what is kept on the way is thinned out later
    thinning = slabs * (SAMPLER_SET_UP + THINNED_BLOCK * math.ceil(entries / 256))
    by_row = kept + COLUMN_SLOTS * V  # at most: an entry counts in one sample only
    return [
        Stage(surveyed * unit, surveyed * forward, surveyed * EPILOGUE * logits),
        Stage(unit, forward + 4 * logits, STORING_EPILOGUE * logits),
        Stage(
            0, 1024 * n * scanned + 16 * kept * slabs, n * (SKIPPED_TILE * V / 256 + SCANNED_TILE * scanned + thinning)
        ),
        Stage(0, 4 * logits, V / 8 * (COLUMN_BLOCK * n / 64 + COLUMN_INSERTION * insertions(n))),
        Stage(0, n * (CAPACITY + 1) * (16 + 4 * 24 + 100)),  # listing, sorting and placing every slot
        Stage(
            traffic=weight + hidden + kept * (8 * H / 128 + (0 if cached else 2 * H)),
            instructions=n * H / 128 * (HIDDEN_SET_UP + HIDDEN_STEP * math.ceil(entries / 32)),
        ),
        Stage(
            traffic=weight + hidden + by_row * (8 * H / 1024 + (0 if cached else 2 * H)),
            instructions=H / 1024 * (WEIGHT_SET_UP * V + WEIGHT_STEP * by_row) / 4,
        ),
    ]


def main() -> None:
    rows = {
        "eager": functools.partial(stages, "eager"),
        "exact": functools.partial(stages, "exact"),
        "auto, 180 entries a token, gathers hit L2": functools.partial(stages, "sampled"),
        "auto, 180 entries, every gather from HBM": functools.partial(stages, "sampled", cached=False),
    }
    print("| mode | HBM GB | ms | matmuls | matmuls at 131,072 tokens |\n|---|---|---|---|---|")
    for label, model in rows.items():
        seconds = {n: sum(stage.seconds for stage in model(n)) for n in (16_384, 131_072)}
        matmuls = " | ".join(f"{value / Stage(2 * n * H * V).seconds:.2f}" for n, value in seconds.items())
        traffic = sum(stage.traffic for stage in model(16_384))
        print(f"| {label} | {traffic / 1e9:.0f} | {seconds[16_384] * 1e3:.0f} | {matmuls} |")


if __name__ == "__main__":
    main()
