"""Launch configurations by architecture.

They are fixed, not autotuned: another tile shape sums in another order, and results must repeat bit for bit.
"""

import functools
from typing import NamedTuple

import torch


class MatmulConfig(NamedTuple):
    BLOCK_N: int  # tokens
    BLOCK_V: int
    BLOCK_H: int
    num_warps: int
    num_stages: int


HALF_PRECISION = {
    "sm_80": MatmulConfig(128, 128, 64, 8, 3),
    "sm_90": MatmulConfig(128, 256, 64, 8, 3),
    "sm_100": MatmulConfig(128, 128, 64, 8, 4),
    "gfx942": MatmulConfig(128, 128, 64, 8, 2),
    "other": MatmulConfig(128, 128, 32, 8, 2),  # within the 64 KiB of shared memory that every GPU has
}
FLOAT32 = MatmulConfig(64, 64, 32, 4, 2)

# Programs that run together cover this many token blocks, so that they share both operands in L2.
TOKEN_BLOCKS_PER_GROUP = 16
SLAB_BYTES = 128 << 20
SAMPLER = {"BLOCK": 1024, "num_warps": 4}
SPARSE_ENTRIES = {"BLOCK": 256, "num_warps": 4}
# One slice of 128 columns is finished before the next begins: of Qwen3's bfloat16 head, that is 37 MiB.
SPARSE_HIDDEN = {"BLOCK_R": 1, "BLOCK_E": 32, "BLOCK_H": 128, "num_warps": 4}
SPARSE_WEIGHT = {"BLOCK_R": 2, "BLOCK_E": 8, "BLOCK_H": 256, "num_warps": 4}
SORTED_ENTRIES = 1 << 22  # sorted at a time, which bounds the sort's scratch memory
REGRESSION = {"BLOCK": 1024, "num_warps": 4}


@functools.cache
def architecture(device: torch.device) -> str:
    if device.type != "cuda":
        return "other"
    properties = torch.cuda.get_device_properties(device)
    if torch.version.hip:
        name = properties.gcnArchName.split(":")[0]
    else:
        name = "sm_100" if properties.major == 10 else f"sm_{properties.major}{properties.minor}"
    return name if name in HALF_PRECISION else "other"


def matmul_config(arch: str, hidden_dtype: torch.dtype, weight_dtype: torch.dtype, light: bool) -> MatmulConfig:
    """`light`: no bias and no softcap, so that the epilogue needs few registers beside the accumulators."""
    if hidden_dtype == torch.float32:
        return FLOAT32
    config = HALF_PRECISION["other" if weight_dtype == torch.float32 else arch]  # float32 tiles take twice the room
    return config if light else config._replace(BLOCK_V=64 if config is HALF_PRECISION["other"] else 128)
